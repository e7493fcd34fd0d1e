"""Run a rehearsal, and set its results beside the truth."""

import secrets
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from iabtrial.client import Client
from iabtrial.errors import Conflict, InvalidInput
from iabtrial.messages.trials import Estimates, TrialView
from iabtrial.results.analysis import Analysis
from iabtrial.simulation.rehearsal.sites import Conditions, Sites
from iabtrial.simulation.rehearsal.sources import ParticipantSource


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
    advance: Callable[[], object] = lambda: None,
) -> Rehearsal:
    """Enrol until the participants run out or the trial stops taking them, and report every outcome."""
    trial = client.trial(trial_id)
    if trial.mode != "simulation":
        raise Conflict(f"{trial_id!r} is a live trial, and the simulator never enrols into one.")
    if trial.arms != source.design["arms"]:
        raise InvalidInput(f"The trial has the arms {trial.arms}, but {source.name} has {source.design['arms']}.")
    if trial.enrolled is None:
        raise InvalidInput("The simulator needs an admin token, to read the results.")
    sites = Sites(client, trial, source, conditions)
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
