"""Rebuilds a trial from its ledger alone, applying each event as the service did."""

from collections.abc import Mapping
from typing import Any

from iabtrial.domain.events import participant_in, read_event
from iabtrial.domain.events.analyses import StoppingRuleMet
from iabtrial.domain.events.base import Event, TrialEvent, require_same
from iabtrial.domain.events.conduct import TrialCreated
from iabtrial.domain.events.disclosure import UnblindedRead
from iabtrial.domain.events.recording import ParticipantChange
from iabtrial.domain.events.redcap import Link, RedcapEvent
from iabtrial.domain.participants.participant import Participant
from iabtrial.domain.roles import SERVICE
from iabtrial.errors import VerificationFailed
from iabtrial.verification.looks import PlannedLooks, RunOfChanges

Entry = Mapping[str, Any]


class Replay:
    def __init__(self, first: Entry, secret: str) -> None:
        event = read_event(first["kind"], first["data"])
        if not isinstance(event, TrialCreated):
            raise VerificationFailed("a ledger must start with the trial's creation")
        self.trial = event.begin(secret, first["at"])
        require_same("trial", self.trial.id, first["chain"])
        self.redcap: Link | None = None
        self.mentions: list[tuple[int, int]] = []
        """A participant's sequence number, and the position of an entry about them."""
        self._owed: TrialEvent | None = None
        self._run: RunOfChanges | None = None
        self._looks = PlannedLooks()

    @property
    def participants(self) -> list[Participant]:
        """Everyone, in order of enrolment."""
        return list(self.trial.roster.changed.values())

    def apply(self, entry: Entry) -> None:
        event = read_event(entry["kind"], entry["data"])
        if isinstance(event, TrialCreated):
            raise VerificationFailed("the trial already exists")
        self._check_place(event, entry["actor_id"])
        if isinstance(event, TrialEvent):
            outcomes_before = self.trial.sums.outcomes()
            event.apply(self.trial, entry["at"])
            self._owed = event.sequel(self.trial)
            if self._run is not None:
                self._run.follow(self.trial, outcomes_before)
        elif isinstance(event, RedcapEvent):
            self.redcap = event.follow(self.redcap)
        elif isinstance(event, UnblindedRead) and event.participant_id is not None:
            self.trial.roster.assigned(event.participant_id)
        sequence = participant_in(event, self.trial.roster)
        if sequence is not None:
            self.mentions.append((sequence, entry["position"]))

    def finish(self) -> None:
        """Check that the ledger does not end before an entry that the service would have made."""
        if self._owed is not None:
            raise VerificationFailed(f"it should end with an entry of the kind {self._owed.kind}")
        if self._run is not None:
            self._run.end_without_crossing()
        self._looks.require_none_due(self.trial)

    def _check_place(self, event: Event, actor_id: str) -> None:
        """Check that the entries which the service makes by itself stand exactly where it would make them."""
        if self._owed is not None:
            require_same("event", event, self._owed)
            require_same("actor", actor_id, SERVICE.id)
            return
        self._looks.check(self.trial, event, actor_id)
        run, self._run = self._run, None
        is_change = isinstance(event, ParticipantChange)
        if isinstance(event, StoppingRuleMet):
            require_same("actor", actor_id, SERVICE.id)
            if run is None or not run.look_fell_due:
                raise VerificationFailed("no check of the stopping rules was due")
        elif run is not None and is_change and run.actor_id == actor_id:
            self._run = run
        else:
            if run is not None:
                run.end_without_crossing()
            if is_change:
                self._run = RunOfChanges(actor_id)
