"""Rebuilds tokens, people and roles from the ledger alone, applying each event as the service did."""

from itertools import zip_longest

from iabtrial.domain.access.state import Access
from iabtrial.domain.events import EVENTS, read_event
from iabtrial.domain.events.access import AccessEvent, EveryoneEvent, PersonEvent, RoleEvent, TokenIssued
from iabtrial.domain.events.base import require_same
from iabtrial.errors import VerificationFailed
from iabtrial.verification.failure import checking
from iabtrial.verification.rows import StoredRow


class AccessReplay:
    """What one chain says of access: a trial's or, with None, the service's."""

    def __init__(self, trial_id: str | None) -> None:
        self.trial_id = trial_id
        self.access = Access()
        self.role_events: list[tuple[int, RoleEvent]] = []
        """Each with its position in the chain."""

    def apply(self, entry: StoredRow) -> None:
        if self.trial_id is not None and _is_about_the_trial(entry["kind"]):
            return
        event = read_event(entry["kind"], entry["data"])
        if not isinstance(event, AccessEvent):
            raise VerificationFailed("an entry of that kind belongs in a trial's chain")
        if isinstance(event, TokenIssued):
            require_same("trial", event.trial_id, self.trial_id)
        if isinstance(event, RoleEvent):
            self.role_events.append((entry["position"], event))

        if self.trial_id is None or not isinstance(event, PersonEvent | EveryoneEvent):
            self.access.apply(event, entry["at"])
        elif isinstance(event, RoleEvent):
            require_same("trial", event.trial_id, self.trial_id)
            self.access.change_trial_role(event, self.trial_id)
        else:
            raise VerificationFailed("an entry of that kind belongs in the service's chain")


def compare_role_entries(service: AccessReplay, trial: AccessReplay) -> None:
    """A trial's chain repeats each entry of the service's about a role in that trial, in the same order."""
    originals = [(position, event) for position, event in service.role_events if event.trial_id == trial.trial_id]
    for original, repeat in zip_longest(originals, trial.role_events):
        if repeat is None:
            position, event = original
            with checking(f"The service's ledger entry {position} ({event.kind})"):
                raise VerificationFailed(f"the chain of {trial.trial_id!r} does not repeat it")
        position, event = repeat
        with checking(f"In {trial.trial_id!r}, ledger entry {position} ({event.kind})"):
            if original is None:
                raise VerificationFailed("the service's chain has no such entry")
            _require_repeat(event, *original)


def _require_repeat(repeat: RoleEvent, position: int, original: RoleEvent) -> None:
    expected = {"kind": original.kind, **original.data()}
    for name, value in {"kind": repeat.kind, **repeat.data()}.items():
        if value != expected[name]:
            raise VerificationFailed(
                f"its {name} is {value!r}, but the service's entry {position} has {expected[name]!r}"
            )


def _is_about_the_trial(kind: str) -> bool:
    """The trial's own replay reads such an entry, and refuses an unknown kind."""
    return kind not in EVENTS or not issubclass(EVENTS[kind], AccessEvent)
