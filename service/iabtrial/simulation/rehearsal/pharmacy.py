"""The pharmacy of a rehearsed double-blind trial, which alone knows what each kit holds."""

import threading
from collections import defaultdict
from collections.abc import Callable

from iabtrial.client import Client
from iabtrial.errors import Conflict
from iabtrial.messages.participants import Assignment
from iabtrial.stats.data import OFF_PROTOCOL

KITS_TO_AN_ORDER = 50
"""Of each arm."""


class Pharmacy:
    """It restocks a site whenever enrolment there is refused, so the rehearsal meets that refusal too."""

    def __init__(self, client: Client, trial_id: str) -> None:
        self._client, self._trial_id = client, trial_id
        self._arms = {kit.code: kit.arm for kit in client.kits(trial_id)}
        self._spares: dict[tuple[str, str], list[str]] = defaultdict(list)
        self._ordering = threading.Lock()

    def assign(self, site: str, request: Callable[[], Assignment]) -> tuple[str, str]:
        """The kit that the request was given, and its arm."""
        while True:
            try:
                code = str(request().kit)
            except Conflict as refusal:
                if "out_of_stock" not in refusal.details:
                    raise
                self._order(site)
            else:
                with self._ordering:
                    return code, self._arms[code]

    def kit_taken(self, site: str, own_kit: str, treatment: str | None) -> str | None:
        """What staff would report. Someone who takes another arm's treatment does so from a spare kit of it."""
        if treatment in (None, OFF_PROTOCOL):
            return treatment
        if treatment == self._arms[own_kit]:
            return own_kit
        return self._spare(site, str(treatment))

    def _order(self, site: str) -> None:
        with self._ordering:
            kits = self._client.generate_kits(self._trial_id, KITS_TO_AN_ORDER, sites=[site], in_stock=True)
            self._arms.update((kit.code, kit.arm) for kit in kits)

    def _spare(self, site: str, arm: str) -> str:
        """Spares stay on order, so that none is dispensed before its taking is reported."""
        with self._ordering:
            if not self._spares[site, arm]:
                for kit in self._client.generate_kits(self._trial_id, KITS_TO_AN_ORDER, sites=[site]):
                    self._spares[site, kit.arm].append(kit.code)
            if not self._spares[site, arm]:
                raise Conflict(
                    f"The arm {arm!r} is closed, so no kit of it can be made for those who cross over to it."
                )
            return self._spares[site, arm].pop()
