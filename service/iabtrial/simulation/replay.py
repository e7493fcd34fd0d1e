"""Replays volunteers against a running service, over HTTP, as trial sites would."""

import math
import secrets
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from iabtrial.client import Client
from iabtrial.errors import Conflict, InvalidInput
from iabtrial.messages.trials import Estimates, TrialView
from iabtrial.results.analysis import Analysis
from iabtrial.simulation.events.volunteers import Calendar, EventVolunteers
from iabtrial.simulation.participant_ids import participant_id
from iabtrial.simulation.pharmacy import Pharmacy
from iabtrial.simulation.populations.baseline import design_fields
from iabtrial.simulation.volunteers import Volunteers
from iabtrial.stats.survival import is_complete
from iabtrial.text import fold


@dataclass(frozen=True)
class Conditions:
    delay: int = 0
    """An outcome is reported once this many later participants have been assigned."""
    dropout: float = 0
    """The chance that an outcome is never known."""
    sites: int = 1
    """Sites that enrol at the same time. With more than one, the order of events differs from run to run."""
    seed: int = 0


@dataclass(frozen=True)
class Replayed:
    trial: TrialView
    volunteers: Volunteers
    participants: int
    regrets: dict[str, float | None]
    estimates: Estimates
    analysis: Analysis
    notes: list[str]
    duration: float | None = None
    """For a time to an event: from the first entry to the last report."""

    def document(self) -> dict[str, Any]:
        return {
            "trial_id": self.trial.id,
            "population": self.volunteers.name,
            "policy": self.trial.policy,
            "seed": self.trial.seed,
            "participants": self.participants,
            **self.regrets,
            "true_effects": dict(zip(self.trial.arms[1:], self.volunteers.contrasts, strict=True)),
            "estimates": self.estimates.model_dump(),
            "analysis": self.analysis.model_dump(),
            "notes": self.notes,
            **({} if self.duration is None else {"duration": self.duration}),
        }


def simulation_design(volunteers: Volunteers, document: dict[str, Any], seed: int) -> dict[str, Any]:
    """`document` as the design of a simulated trial, with what it leaves out taken from the volunteers.

    No committee reads a rehearsal's looks, so a planned one pauses by itself when a look says to stop.
    """
    if document.get("plan") is not None:
        size = document.get("max_participants") or volunteers.size
        stopping = document.get("stopping", {}) | {"auto_pause": True}
        document = document | {"max_participants": size, "stopping": stopping}
    defaults = {"id": f"simulation-{secrets.token_hex(4)}", "arms": list(volunteers.arms)} | design_fields(
        volunteers.facts
    )
    outcome = {"kind": "binary" if volunteers.binary else "continuous"} | document.get("outcome", {})
    if isinstance(volunteers, EventVolunteers):
        outcome |= volunteers.population.outcome
    return (
        defaults
        | {"planned_size": volunteers.size}
        | document
        | {"outcome": outcome, "mode": "simulation", "seed": seed}
    )


def replay(
    client: Client,
    trial_id: str,
    volunteers: Volunteers,
    conditions: Conditions,
    advance: Callable[[], object] = lambda: None,
) -> Replayed:
    """Enrol until the volunteers run out or the trial stops taking them, and report every outcome."""
    trial = client.trial(trial_id)
    if trial.mode != "simulation":
        raise Conflict(f"{trial_id!r} is a live trial, and the simulator never enrols into one.")
    if tuple(trial.arms) != volunteers.arms:
        raise InvalidInput(f"The trial has the arms {trial.arms}, but {volunteers.name} has {list(volunteers.arms)}.")
    if trial.enrolled is None:
        raise InvalidInput("The simulator needs an admin token, to read the results.")
    _check_kind(trial, volunteers)
    participant_id(trial.enrolled + volunteers.size, trial.id_pattern)  # Refused now, if the IDs would run out.
    enrolment = _Enrolment(client, trial, volunteers, conditions, advance)
    with ThreadPoolExecutor(conditions.sites) as pool:
        try:
            for site in [pool.submit(enrolment.run_site, number) for number in range(conditions.sites)]:
                site.result()
        finally:
            enrolment.stop.set()
    enrolment.finish()
    return Replayed(
        trial=trial,
        volunteers=volunteers,
        participants=len(enrolment.arms),
        regrets=volunteers.regrets(enrolment.arms, trial.outcome["higher_is_better"]),
        estimates=client.estimates(trial_id),
        analysis=client.analysis(trial_id),
        notes=[*volunteers.notes, *enrolment.notes],
        duration=enrolment.calendar.now if isinstance(volunteers, EventVolunteers) else None,
    )


def _check_kind(trial: TrialView, volunteers: Volunteers) -> None:
    if not isinstance(volunteers, EventVolunteers):
        if "horizon" in trial.outcome:
            raise InvalidInput(f"The trial's outcome is a time to an event, but {volunteers.name} has no event times.")
        return
    wanted = volunteers.population.outcome
    if any(trial.outcome.get(name) != value for name, value in wanted.items()):
        raise InvalidInput(f"Population {volunteers.name} has event times, so the trial's outcome must be {wanted}.")


def _in_range(value: float | str | None, spec: dict[str, Any]) -> float | str | None:
    """A normal number has no ends, but the trial would refuse one outside its range."""
    if not isinstance(value, float):
        return value
    return float(min(max(value, spec.get("min", value)), spec.get("max", value)))


class _Enrolment:
    def __init__(
        self,
        client: Client,
        trial: TrialView,
        volunteers: Volunteers,
        conditions: Conditions,
        advance: Callable[[], object],
    ) -> None:
        self._client, self._trial, self._volunteers, self._conditions = client, trial, volunteers, conditions
        self._advance = advance
        self._pharmacy = None if trial.blinding is None else Pharmacy(client, trial.id)
        self._chances = np.random.default_rng([conditions.seed, 1]).random((volunteers.size, 2 + len(trial.strata)))
        self._lock = threading.Lock()
        self._next = iter(range(volunteers.size))
        self.stop = threading.Event()
        self.waiting: deque[Callable[[], object]] = deque()
        self.calendar = Calendar()
        self._unmarked: list[Callable[[], object]] = []
        self.arms: list[int] = []
        self.notes: set[str] = set()

    def run_site(self, site: int) -> None:
        try:
            while not self.stop.is_set() and (number := next(self._next, None)) is not None:
                self._enrol(number, site)
        except Conflict as error:
            if "trial_status" not in error.details:
                raise
            if self._trial.plan is None or error.details["trial_status"] != "paused":
                self.notes.add(f"Enrolment ended early. {error.message}")
        finally:
            self.stop.set()

    def finish(self) -> None:
        """Make the reports that are still to come."""
        for report in (*self.waiting, *self.calendar.before(math.inf)):
            report()
        for mark in self._unmarked:
            mark()

    def _enrol(self, number: int, site: int) -> None:
        client, trial = self._client, self._trial
        if isinstance(self._volunteers, EventVolunteers):
            self._report_before(self._volunteers.entry[number])
        participant = participant_id((trial.enrolled or 0) + number + 1, trial.id_pattern)
        baseline = self._baseline(number, site)
        name = baseline["site"]
        assign = partial(client.assign, trial.id, participant, **baseline)
        kit, assigned = ("", assign().arm) if self._pharmacy is None else self._pharmacy.assign(name, assign)
        arm = trial.arms.index(assigned)
        treatment, outcome = self._volunteers.respond(number, arm)
        if self._pharmacy is not None:
            treatment = self._pharmacy.kit_taken(name, kit, treatment)
        if isinstance(self._volunteers, EventVolunteers):
            self._follow(self._volunteers, number, arm, participant, treatment)
            return
        stays = self._chances[number, 0]
        if stays < self._conditions.dropout:
            outcome = None

        def report() -> None:
            if treatment is not None or outcome is not None:
                client.record(trial.id, participant, treatment=treatment, outcome=outcome)
            if outcome is None:
                client.mark_missing(trial.id, participant, "Lost to follow-up")

        with self._lock:
            self.arms.append(arm)
            self.waiting.append(report)
            due = self.waiting.popleft() if len(self.waiting) > self._conditions.delay else None
        if due:
            due()
        self._advance()

    def _baseline(self, number: int, site: int) -> dict[str, Any]:
        """What `assign` takes. A site or level that the volunteers lack is drawn at random, and all are eligible."""
        trial = self._trial
        _, where, *picks = self._chances[number]
        known = {fold(fact): value for fact, value in self._volunteers.baseline(number).items()}
        drawn_site = trial.sites[int(where * len(trial.sites))] if trial.sites else f"site-{site + 1}"
        strata = {}
        for (factor, levels), pick in zip(trial.strata.items(), picks, strict=True):
            drawn_level = levels[int(pick * len(levels))]
            strata[factor] = str(known.get(fold(factor)) or drawn_level)
        covariates = {each: _in_range(known.get(fold(each)), spec) for each, spec in (trial.covariates or {}).items()}
        return {
            "site": str(known.get("site") or drawn_site),
            "strata": strata,
            "covariates": covariates,
            "eligibility": dict.fromkeys(trial.eligibility, True) if trial.eligibility else None,
        }

    def _report_before(self, moment: float) -> None:
        with self._lock:
            reports = self.calendar.before(moment)
        for report in reports:
            report()

    def _follow(
        self, volunteers: EventVolunteers, number: int, arm: int, participant: str, treatment: str | None
    ) -> None:
        _, time = volunteers.respond(number, arm)
        event, follow_up = volunteers.had_event(number, arm), volunteers.population.follow_up
        mark_lost = partial(self._client.mark_missing, self._trial.id, participant, "Lost to follow-up")

        def report() -> None:
            self._client.record(self._trial.id, participant, treatment=treatment, time=time, event=event)
            if is_complete(time, event, follow_up.horizon):
                return
            if follow_up.lost_are_marked:
                mark_lost()
            else:
                self._unmarked.append(mark_lost)

        with self._lock:
            self.arms.append(arm)
            self.calendar.add(volunteers.reported_at(number, arm), number, report)
        self._advance()
