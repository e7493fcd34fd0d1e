"""From a scenario's replicates to its result: each measure's mean, with its Monte Carlo error."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from iabtrial.simulation.engine.measures import ReplicateBatch, curve_times
from iabtrial.simulation.engine.scenario import Scenario, truth
from iabtrial.simulation.populations.base import Population
from iabtrial.simulation.populations.regret import REGRETS
from iabtrial.simulation.study import document
from iabtrial.simulation.study.candidates import Candidate
from iabtrial.simulation.study.document import SimulatedMean
from iabtrial.stats.data import Floats
from iabtrial.stats.plan.schedule import Plan

_AT_EACH_ANALYSIS = {"efficacy_at_look": "efficacy", "futility_at_look": "futility", "stop_at_look": "stop"}


def open_ended_result(candidate: Candidate, scenario: Scenario, batch: ReplicateBatch) -> document.OpenEndedResult:
    fields = _common_fields(candidate, scenario, batch)
    if scenario.stopping is None:
        return document.OpenEndedResult(**fields)
    contrasts = []
    for index, true in enumerate(scenario.population.contrasts.tolist()):
        errors = batch.values["bias"][:, index]
        errors = errors[~np.isnan(errors)]
        median = float(np.median(errors)) if len(errors) else None
        figures = _column(batch, document.OpenEndedAccuracy.model_fields, index)
        arm = scenario.population.arms[index + 1]
        contrasts.append(document.OpenEndedContrast(arm=arm, truth=true, median_bias=median, **figures))
    return document.StoppingRulesResult(**fields, contrasts=contrasts)


def group_sequential_result(
    candidate: Candidate, scenario: Scenario, batch: ReplicateBatch, null: ReplicateBatch
) -> document.GroupSequentialResult:
    plan, treatments = scenario.required_plan, scenario.population.arms[1:]
    true = truth(scenario.population, plan)
    contrasts = [
        document.GroupSequentialContrast(
            arm=arm, truth=true.contrasts[index], **_column(batch, [*document.Accuracy.model_fields, "harm"], index)
        )
        for index, arm in enumerate(treatments)
    ]
    under_the_null: dict[str, Any] = {
        name: _figure(null.values[name]) for name in ("type_1_error", "stopped_at", "futility_stop", "harm")
    }
    return document.GroupSequentialResult(
        **_common_fields(candidate, scenario, batch),
        label=candidate.name("Planned"),
        conventional=candidate.is_conventional,
        adjusted=candidate.is_adjusted,
        participants=scenario.participants,
        contrasts=contrasts,
        best=[arm for arm, is_best in zip(treatments, true.best, strict=True) if is_best],
        looks=_analyses(plan, batch),
        null=document.StoppingPerformance(**under_the_null, looks=_analyses(plan, null)),
    )


def _common_fields(candidate: Candidate, scenario: Scenario, batch: ReplicateBatch) -> dict[str, Any]:
    figures = {name: _figure(each) for name, each in batch.values.items() if name not in _AT_EACH_ANALYSIS}
    shares = map(SimulatedMean.of, batch.values["arm_shares"].T)
    return figures | {
        "title": candidate.name(),
        "policy": candidate.policy,
        "parameters": scenario.rules.policy.spec(),
        "arm_shares": dict(zip(scenario.population.arms, shares, strict=True)),
        "curves": _curves(scenario, batch),
    }


def _figure(values: Floats) -> SimulatedMean | document.NotEstimable:
    """Each replicate's columns are averaged first, and NaN is left out."""
    table = values.reshape(len(values), -1)
    known = table[~np.isnan(table).all(axis=1)]
    if not len(known):
        return document.NotEstimable(mean=None, se=None)
    return SimulatedMean.of(np.nanmean(known, axis=1))


def _column(batch: ReplicateBatch, names: Iterable[str], index: int) -> dict[str, Any]:
    return {name: _figure(batch.values[name][:, index]) for name in names}


def _analyses(plan: Plan, batch: ReplicateBatch) -> list[document.ScheduledAnalysis]:
    analyses = []
    for index, scheduled in enumerate(plan.schedule()):
        chances = {field: SimulatedMean.of(batch.values[name][:, index]) for name, field in _AT_EACH_ANALYSIS.items()}
        analyses.append(document.ScheduledAnalysis(**scheduled._asdict(), **chances))
    return analyses


def _curves(scenario: Scenario, batch: ReplicateBatch) -> document.RegretCurves:
    replicates = len(batch.values["guessable"])
    means, squares = batch.curves / replicates
    ses = np.sqrt(np.maximum(squares - means**2, 0) / max(replicates - 1, 1))
    curves = {
        name: document.MeanCurve(mean=mean.tolist(), se=se.tolist() if replicates > 1 else None)
        for name, mean, se in zip(REGRETS, means.T, ses.T, strict=True)
    }
    return document.RegretCurves(participants=curve_times(scenario.participants), **curves)


def described(population: Population, higher_is_better: bool) -> document.StudiedPopulation:
    best = population.best(higher_is_better)
    return document.StudiedPopulation(
        name=population.name,
        file=population.file,
        complier_share=float(population.shares @ population.compliers),
        compliance=population.compliance.tolist(),
        itt_means=population.itt_means.tolist(),
        treatment_means=population.treatment_means.tolist(),
        best=[arm for arm, is_best in zip(population.arms, best, strict=True) if is_best],
    )
