"""From times and events to the outcomes that the estimator takes. stats/survival gives the rules and their reasons."""

from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import Field

from iabtrial.domain.design.spec import Design
from iabtrial.errors import InvalidInput
from iabtrial.results.document import AnalysisSettings
from iabtrial.results.sample import counted_rows, first_enrolled
from iabtrial.stats import survival
from iabtrial.stats.data import Bools, Floats, Ints, TrialData
from iabtrial.stats.survival import Horizon, Measure
from iabtrial.values import Input, Number, parse


class _Asked(Input):
    horizon: Annotated[Number, Field(gt=0)]
    measure: Measure


def chosen_horizon(
    design: Design | None, horizon: object, measure: str | None, event_column: str | None
) -> Horizon | None:
    """The horizon of a file's analysis: the design's, unless another is asked for. A plan's cannot be changed."""
    designed = None if design is None else AnalysisSettings.of(design).horizon
    if horizon is None and designed is None:
        if measure or event_column:
            raise InvalidInput("A time to an event needs a horizon, such as --horizon 365.", field="horizon")
        return None
    fields: dict[str, object] = {"measure": "restricted_mean"}
    if designed is not None:
        fields = {"horizon": designed.time, "measure": designed.measure}
    given = {name: value for name, value in (("horizon", horizon), ("measure", measure)) if value is not None}
    asked = parse(_Asked, fields | given)
    chosen = Horizon(asked.horizon, asked.measure)
    if design is not None and design.plan is not None and designed not in (None, chosen):
        message = "A plan's horizon and measure are fixed by its design. To explore others, leave out the design."
        raise InvalidInput(message, field="horizon")
    return chosen


def pending(data: TrialData) -> Bools:
    """Data with no statuses are taken to be all that there will be."""
    if data.status is None:
        return np.zeros(len(data.assigned), bool)
    return np.asarray(data.status == "pending")


class Followed:
    """The participants who have any follow-up, other than those assigned in error."""

    def __init__(self, data: TrialData) -> None:
        if data.event is None:
            raise ValueError("A time to an event needs TrialData.event.")
        self.rows: Ints = np.flatnonzero(counted_rows(data) & ~np.isnan(data.outcome))
        self.arm = data.assigned[self.rows]
        self.time = data.outcome[self.rows]
        self.event = data.event[self.rows]
        self.target: Floats | None = None if data.probabilities is None else data.probabilities[self.rows]


def short_arms(data: TrialData, horizon: Horizon) -> list[int]:
    followed = Followed(data)
    waiting = set(data.assigned[pending(data)].tolist())
    return survival.short_arms(followed.arm, followed.time, followed.event, horizon, waiting)


def as_outcomes(data: TrialData, horizon: Horizon | None) -> TrialData:
    """The data with pseudo-values for times, or with no outcomes if some arm falls short of the horizon.

    Any other kind of outcome is left as it is.
    """
    if horizon is None:
        return data
    outcome = np.full(len(data.assigned), np.nan)
    if not short_arms(data, horizon):
        each = Followed(data)
        outcome[each.rows] = survival.pseudo_values_by_arm(each.arm, each.time, each.event, horizon, each.target)
    return replace(data, outcome=outcome, event=None)


def mature_cohort(data: TrialData, size: int) -> TrialData:
    """What a look at the first `size` participants analyses. They have had their time, so nobody is waited for."""
    cohort = first_enrolled(data, size)
    if cohort.status is not None:
        cohort = replace(cohort, status=np.where(pending(cohort), "missing", cohort.status))
    return cohort


def mature_size(data: TrialData, horizon: Horizon) -> int:
    """How many participants, from the first, have had their time."""
    followed = counted_rows(data) & (data.outcome >= horizon.time)
    return survival.mature_cohort(~pending(data), followed)


def plan_size_now(data: TrialData, settings: AnalysisSettings, horizon: Horizon) -> int:
    """How many participants a plan's figures cover between looks, and after them."""
    if settings.looks and settings.looks[-1].final:
        return len(data.assigned)
    return max([mature_size(data, horizon), *(look.outcomes for look in settings.looks)])
