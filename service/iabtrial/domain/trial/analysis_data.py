"""A trial's participants as the arrays that its analysis reads. The service and replay both get them here."""

from typing import Any

import numpy as np

from iabtrial.domain.design.column_names import baseline_columns
from iabtrial.domain.design.covariates import CovariateValue
from iabtrial.domain.design.spec import Design
from iabtrial.domain.identifiers import lookalike_key
from iabtrial.domain.participants.participant import Baseline, baseline_of, data_corrections
from iabtrial.domain.trial.state import Trial
from iabtrial.domain.trial.storage import Observation
from iabtrial.stats.baseline import Column
from iabtrial.stats.data import OFF_PROTOCOL, UNKNOWN, TrialData


def trial_data(trial: Trial) -> TrialData:
    """Everyone as they stand, with the changes that are not saved yet."""
    by_sequence = dict(enumerate(trial.storage.observations(), start=1))
    for sequence, each in trial.roster.changed.items():
        by_sequence[sequence] = Observation(*(getattr(each, name) for name in Observation._fields))
    rows = list(by_sequence.values())

    arms = trial.design.arms
    index = {name: i for i, name in enumerate([*arms, OFF_PROTOCOL])} | {None: UNKNOWN}
    has_times = trial.design.outcome_kind.time_unit is not None
    return TrialData(
        arms=tuple(arms),
        assigned=np.array([index[row.arm] for row in rows], np.int64),
        received=np.array([index[row.treatment] for row in rows], np.int64),
        outcome=np.array([row.outcome for row in rows], float),
        event=np.array([bool(row.event) for row in rows], bool) if has_times else None,
        probabilities=np.array([row.target for row in rows], float).reshape(-1, len(arms)),
        status=np.array([row.status for row in rows], np.str_),
        baseline=_baseline(trial.design, rows),
        baseline_corrections=sum(_corrections(row) for row in rows if row.superseded),
    )


def _baseline(design: Design, rows: list[Observation]) -> tuple[Column, ...]:
    """The site, strata and covariates as they now stand, under the names that they have in an export."""
    names = baseline_columns(design)
    columns = []
    if design.sites:
        columns.append(Column.of_levels("site", [row.site for row in rows], design.sites))
    elif any(row.site for row in rows):
        columns.append(Column.of_levels("site", _in_one_spelling([row.site for row in rows])))
    for factor in design.factors:
        columns.append(Column.of_levels(names[factor], [row.strata[factor] for row in rows], design.strata[factor]))
    for name, spec in design.covariate_specs.items():
        values: list[Any] = [row.covariates.get(name) for row in rows]
        if spec.levels is None:
            columns.append(Column.of_numbers(names[name], values))
        else:
            columns.append(Column.of_levels(names[name], values, spec.levels))
    return tuple(columns)


def baseline_values(columns: dict[str, str], baseline: Baseline) -> dict[str, CovariateValue | None]:
    """One participant's site, factors and covariates, under the names that `baseline_columns` gives."""
    given: dict[str, CovariateValue] = {**baseline.strata, **baseline.covariates}
    return {"site": baseline.site, **{column: given.get(name) for name, column in columns.items()}}


def _in_one_spelling(sites: list[str | None]) -> list[str | None]:
    """Give each site the spelling that it first had, for a design that lists none."""
    first: dict[str, str] = {}
    spelling = {site: first.setdefault(lookalike_key(site), site) for site in dict.fromkeys(sites) if site}
    return [site and spelling[site] for site in sites]


def _corrections(row: Observation) -> int:
    present = Baseline("", row.site, row.strata, row.covariates)
    return data_corrections([*map(baseline_of, row.superseded), present])
