"""Run a rehearsal: its sites enrol each participant, and report on them when the calendar says."""

import heapq
import math
import secrets
import string
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from iabtrial.client import Client
from iabtrial.domain.design.outcome import OutcomeSpec
from iabtrial.errors import Conflict, InvalidInput
from iabtrial.messages.trials import Estimates, TrialView
from iabtrial.outcomes.measured import Measured
from iabtrial.results.analysis import Analysis
from iabtrial.simulation import Progress, no_progress
from iabtrial.simulation.rehearsal.pharmacy import Pharmacy
from iabtrial.simulation.rehearsal.sources import ParticipantSource, Report
from iabtrial.text import fold
from iabtrial.values import parse

_SYMBOLS = {"#": string.digits, "@": string.ascii_uppercase}
_LOST = "Lost to follow-up"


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
class Rehearsal:
    trial: TrialView
    source: ParticipantSource
    participants: int
    regrets: dict[str, float | None]
    estimates: Estimates
    analysis: Analysis
    notes: list[str]
    duration: float | None
    """For a population with follow-up: from the first entry to the last report."""

    def as_json(self) -> dict[str, Any]:
        return {
            "trial_id": self.trial.id,
            "population": self.source.name,
            "policy": self.trial.policy,
            "seed": self.trial.seed,
            "participants": self.participants,
            **self.regrets,
            "true_effects": dict(zip(self.trial.arms[1:], self.source.contrasts, strict=True)),
            "estimates": self.estimates.model_dump(),
            "analysis": self.analysis.model_dump(),
            "notes": self.notes,
            **({} if self.duration is None else {"duration": self.duration}),
        }


def rehearsal_design(source: ParticipantSource, document: dict[str, Any], seed: int) -> dict[str, Any]:
    """`document` as the design of a simulated trial, with what it leaves out taken from the source.

    No committee reads a rehearsal's interim analyses, so it pauses by itself when one says to stop.
    """
    design: dict[str, Any] = {"id": f"simulation-{secrets.token_hex(4)}", "planned_size": source.size}
    design |= source.design | document
    design["outcome"] = source.design["outcome"] | document.get("outcome", {})
    if design.get("plan") is not None:
        design["max_participants"] = design.get("max_participants") or source.size
        design["stopping"] = design.get("stopping", {}) | {"auto_pause": True}
    return design | {"mode": "simulation", "seed": seed}


def rehearse(
    client: Client,
    trial_id: str,
    source: ParticipantSource,
    conditions: Conditions,
    progress: Progress = no_progress,
) -> Rehearsal:
    """Enrol until the participants run out or the trial stops taking them, and report every outcome."""
    trial = client.trial(trial_id)
    if trial.mode != "simulation":
        raise Conflict(f"{trial_id!r} is a live trial, and the simulator never enrols into one.")
    if trial.arms != source.design["arms"]:
        raise InvalidInput(f"The trial has the arms {trial.arms}, but {source.name} has {source.design['arms']}.")
    if trial.enrolled is None:
        raise InvalidInput("The simulator needs an admin token, to read the results.")
    sites = _Sites(client, trial, source, conditions)
    advance = progress("Enrolling", source.size)
    with ThreadPoolExecutor(conditions.sites) as pool:
        try:
            for site in [pool.submit(sites.run, number, advance) for number in range(conditions.sites)]:
                site.result()
        finally:
            sites.stop.set()
    sites.finish()
    return Rehearsal(
        trial=trial,
        source=source,
        participants=len(sites.arms),
        regrets=source.regrets(sites.arms, trial.outcome["higher_is_better"]),
        estimates=client.estimates(trial_id),
        analysis=client.analysis(trial_id),
        notes=[*source.notes, *sites.notes],
        duration=sites.last_report if source.follow_up else None,
    )


class _Sites:
    def __init__(self, client: Client, trial: TrialView, source: ParticipantSource, conditions: Conditions) -> None:
        outcome = parse(OutcomeSpec, trial.outcome)
        source.check_outcome(outcome)
        self._first_number = (trial.enrolled or 0) + 1
        # Refused now, if the IDs would run out.
        participant_id(self._first_number + source.size - 1, trial.id_pattern)
        self._client, self._trial, self._source, self._conditions = client, trial, source, conditions
        self._kind = outcome.make_kind()
        self._pharmacy = None if trial.blinding is None else Pharmacy(client, trial.id)
        self._chances = np.random.default_rng([conditions.seed, 1]).random((source.size, 2 + len(trial.strata)))
        self._lock = threading.Lock()
        self._next = iter(range(source.size))
        self._calendar: list[tuple[float, int, str, Report]] = []
        """A heap of the reports that are still to be made, by when they are due."""
        self._lost_but_pending: list[str] = []
        self.stop = threading.Event()
        self.last_report = 0.0
        self.arms: list[int] = []
        self.notes: set[str] = set()

    def run(self, site: int, advance: Callable[[int], object]) -> None:
        """One site's work. Each runs in its own thread."""
        try:
            while not self.stop.is_set() and (number := next(self._next, None)) is not None:
                self._report_before(self._source.entry[number])
                self._enrol(number, site)
                advance(1)
        except Conflict as error:
            if "trial_status" not in error.details:
                raise
            if self._trial.plan is None or error.details["trial_status"] != "paused":
                self.notes.add(f"Enrolment ended early. {error.message}")
        finally:
            self.stop.set()

    def finish(self) -> None:
        """Make the reports that are still to come."""
        self._report_before(math.inf)
        for participant in self._lost_but_pending:
            self._client.mark_missing(self._trial.id, participant, _LOST)

    def _enrol(self, number: int, site: int) -> None:
        trial, pharmacy = self._trial, self._pharmacy
        participant = participant_id(self._first_number + number, trial.id_pattern)
        baseline = self._baseline(number, site)
        assign = partial(self._client.assign, trial.id, participant, **baseline)
        kit, assigned = ("", assign().arm) if pharmacy is None else pharmacy.assign(baseline["site"], assign)
        arm = trial.arms.index(assigned)
        report = self._source.respond(number, arm)
        if pharmacy is not None:
            report = report._replace(treatment=pharmacy.kit_taken(baseline["site"], kit, report.treatment))
        if self._chances[number, 0] < self._conditions.dropout:
            report = report._replace(outcome=None)
        due_at = float(self._source.entry[number]) + report.reported_after + self._conditions.delay
        with self._lock:
            self.arms.append(arm)
            heapq.heappush(self._calendar, (due_at, number, participant, report))

    def _baseline(self, number: int, site: int) -> dict[str, Any]:
        """What `assign` takes. A site or level that the source lacks is drawn at random, and all are eligible."""
        trial = self._trial
        _, where, *picks = self._chances[number]
        known = {fold(name): value for name, value in self._source.baseline(number).items()}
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
        due = []
        with self._lock:
            while self._calendar and self._calendar[0][0] < moment:
                self.last_report, _, participant, report = heapq.heappop(self._calendar)
                due.append((participant, report))
        for participant, report in due:
            self._report(participant, report)

    def _report(self, participant: str, report: Report) -> None:
        measured = Measured()
        if report.outcome is not None:
            measured = Measured(self._kind.from_population(np.array([report.outcome])).item(), report.event)
        record = partial(self._client.record, self._trial.id, participant, treatment=report.treatment)
        if measured.event is not None:
            record(time=measured.value, event=measured.event)
        elif measured.value is not None or report.treatment is not None:
            record(outcome=measured.value)
        if not report.settled:
            self._lost_but_pending.append(participant)
        elif not self._kind.is_final(measured):
            self._client.mark_missing(self._trial.id, participant, _LOST)


def _in_range(value: float | str | None, spec: dict[str, Any]) -> float | str | None:
    """A normal number has no ends, but the trial would refuse one outside its range."""
    if not isinstance(value, float):
        return value
    return float(min(max(value, spec.get("min", value)), spec.get("max", value)))


def participant_id(number: int, pattern: str | None) -> str:
    """The ID of participant `number`, in the trial's form if it has one. Its places count up like an odometer's."""
    if pattern is None:
        return f"S{number:06}"
    characters = []
    left = number
    for character in reversed(pattern):
        symbols = _SYMBOLS.get(character, character)
        left, place = divmod(left, len(symbols))
        characters.append(symbols[place])
    if left:
        raise InvalidInput(f"The form {pattern} has too few IDs for {number:,} participants.", field="id_pattern")
    return "".join(reversed(characters))
