"""Rebuilds a trial from its ledger alone, applying each event as the service did.

It also checks that planned analyses and stopping rules are recorded exactly where the service would have put them.
"""

import math
from collections.abc import Mapping
from typing import Any

from iabtrial.domain.events import participant_in, read_event
from iabtrial.domain.events.analyses import LookTaken, NoAnalysisMade, StoppingRuleMet, due_analysis
from iabtrial.domain.events.base import Event, TrialEvent, require_same
from iabtrial.domain.events.conduct import TrialCreated
from iabtrial.domain.events.disclosure import UnblindedRead
from iabtrial.domain.events.recording import ParticipantChange
from iabtrial.domain.events.redcap import Link, RedcapEvent
from iabtrial.domain.participants.participant import Participant
from iabtrial.domain.roles import SERVICE
from iabtrial.domain.trial.analysis_data import trial_data
from iabtrial.domain.trial.look import ReviewedLook
from iabtrial.domain.trial.state import Trial
from iabtrial.domain.trial.stopping_rules import check_is_due, must_be_recorded
from iabtrial.errors import VerificationFailed
from iabtrial.results.document import FinalResult
from iabtrial.results.final import conclusion, present_fit
from iabtrial.results.settings import AnalysisSettings
from iabtrial.trials.looks import next_analysis

MAX_CHECKS = 200
"""The most times to check the stopping rules in one run of changes, so that a large import verifies quickly. Past
this, the ledger may say either that a rule was met or that none was."""

TOLERANCE = 1e-6
"""For an analysis's figures, whose last bits differ between machines. Counts and decisions must be exact."""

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

    def final_result(self) -> FinalResult | None:
        """The final result of a group-sequential trial that has concluded, from the ledger alone."""
        trial = self.trial
        settings = AnalysisSettings.of_trial(trial, self._looks.redone)
        if settings.plan is None or not settings.looks:
            return None
        concluded = conclusion(settings.plan, present_fit(trial_data(trial), settings), settings)
        return None if concluded is None else concluded.result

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
        if isinstance(event, NoAnalysisMade):
            raise VerificationFailed("no meeting had asked for an analysis that could not be made")
        self._looks.check(self.trial, event, actor_id)
        run, self._run = self._run, None
        is_change = isinstance(event, ParticipantChange)
        if isinstance(event, StoppingRuleMet):
            require_same("actor", actor_id, SERVICE.id)
            if run is None or not run.check_fell_due:
                raise VerificationFailed("no check of the stopping rules was due")
        elif run is not None and is_change and run.actor_id == actor_id:
            self._run = run
        else:
            if run is not None:
                run.end_without_crossing()
            if is_change:
                self._run = RunOfChanges(actor_id)


class PlannedLooks:
    """Checks that each interim or final analysis was made as its transaction ended, and before any further assignment.

    The ledger does not show where a transaction ends. One that records outcomes may go on with more of the same
    actor's, so the analysis may follow any of those. Nothing else may come before it.
    """

    def __init__(self) -> None:
        self._recording: str | None = None
        """The actor whose transaction may still be going on."""
        self.redone: list[ReviewedLook] = []

    def check(self, trial: Trial, event: Event, actor_id: str) -> None:
        """Check that the event may come here. Call this before it is applied."""
        if isinstance(event, LookTaken):
            require_same("actor", actor_id, SERVICE.id)
            expected = next_analysis(trial)
            if expected is None:
                raise VerificationFailed("no interim or final analysis was due")
            entry = LookTaken.of(trial, expected)
            require_same("fields", sorted(event.model_fields_set), sorted(entry.model_fields_set))
            _require_close("analysis", event.data(), entry.data())
            self.redone.append(expected)
            return
        is_change = isinstance(event, ParticipantChange)
        may_go_on = actor_id == self._recording and (is_change or not isinstance(event, TrialEvent))
        if not may_go_on:
            self.require_none_due(trial)
            self._recording = actor_id if is_change else None

    @staticmethod
    def require_none_due(trial: Trial) -> None:
        if due_analysis(trial) is not None:
            raise VerificationFailed("an interim or final analysis was due just before, and no entry records it")


def _require_close(what: str, recorded: object, redone: object) -> None:
    if isinstance(recorded, dict) and isinstance(redone, dict):
        for name in redone:
            _require_close(name.replace("_", " "), recorded[name], redone[name])
    elif isinstance(recorded, list | tuple) and isinstance(redone, list | tuple) and len(recorded) == len(redone):
        for pair in zip(recorded, redone, strict=True):
            _require_close(what, *pair)
    elif isinstance(recorded, float) and isinstance(redone, float):
        if not math.isclose(recorded, redone, rel_tol=TOLERANCE, abs_tol=1e-12):
            require_same(what, recorded, redone)
    else:
        require_same(what, recorded, redone)


class RunOfChanges:
    """Consecutive changes to participants by one actor, after which the stopping rules may have been checked.

    The service checks them at the end of a transaction, and the ledger does not show where transactions end. So a check
    that falls due in a run may have come after any later change in it. If a rule is met after every one of those, the
    check must have found it.
    """

    def __init__(self, actor_id: str) -> None:
        self.actor_id = actor_id
        self.check_fell_due = False
        self._count_fell = False
        self._must_find = False
        self._checks = 0

    def follow(self, trial: Trial, outcomes_before: int) -> None:
        """Note one change."""
        due = check_is_due(trial, outcomes_before)
        self.check_fell_due |= due
        # Within one transaction, a rise and a fall cancel out.
        self._count_fell |= trial.sums.outcomes() < outcomes_before
        if self._count_fell or self._checks >= MAX_CHECKS:
            self._must_find = False
        elif due or self._must_find:
            self._must_find = must_be_recorded(trial)
            self._checks += self._must_find

    def end_without_crossing(self) -> None:
        if self._must_find:
            raise VerificationFailed("a stopping rule was met just before, and no entry says so")
