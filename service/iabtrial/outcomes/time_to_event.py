"""An outcome that is the time from assignment to an event, or for which someone is known to be free of it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from iabtrial.described import Until
from iabtrial.display import NOT_ESTIMABLE, Line, StepChart, TextTable, decimals_for, number, with_unit
from iabtrial.errors import Conflict, InvalidInput
from iabtrial.findings import Finding, Wording
from iabtrial.outcomes.base import EntryField, OutcomeKind, about_setting
from iabtrial.outcomes.measured import DAYS_IN, Measured, TimeUnit
from iabtrial.outcomes.summary import (
    ArmSurvival,
    DisplayContext,
    EffectScale,
    Figure,
    KindFindings,
    LogRankTest,
    SoFar,
    Summary,
    SummaryDisplay,
    Survival,
    ratio_changed,
)
from iabtrial.stats import survival
from iabtrial.stats.data import Bools, Floats, TrialData
from iabtrial.stats.plan.schedule import Plan
from iabtrial.stats.survival import ByCohort, Followed, Horizon, Measure
from iabtrial.text import typed_number
from iabtrial.values import Positive

_HORIZON = about_setting("Horizon", "How long each participant is followed.", until=Until.ENROLMENT, required=True)
_MEASURE = about_setting(
    "What is compared",
    "The restricted mean, which is the default, counts all the time up to the horizon. The share counts only who "
    "reaches it.",
    until=Until.ENROLMENT,
    choices={"restricted_mean": "Mean event-free time", "event_free": "Share event-free"},
)
_UNIT = about_setting(
    "Outcome’s unit", "For times and the horizon: days (the default), weeks, months or years.", until=Until.ENROLMENT
)

_FEW = 10
_MOST_STEPS = 500
_RISK_TIMES = 5

_ASSUMPTIONS = (
    "Censoring is non-informative: within an arm, those whose follow-up ends early are at the same risk as those who "
    "stay. Hazards need not be proportional.",
    "Each participant takes one treatment from the start. A switch part-way through follow-up is beyond this method, "
    "though ITT still holds.",
)
_COHORT_RULE = (
    "An interim analysis covers the first participants enrolled, once they have had time to reach the horizon. Its "
    "count of outcomes is the number that it covers."
)


class _Own(Wording):
    short_follow_up = "Follow-up does not reach the horizon of {horizon:,.10g}: the longest is {longest:,.10g}."
    few_events = "Fewer than {least} events occurred by the horizon in {arms}, so the confidence intervals are rough."
    few_at_risk = """Fewer than {least} participants are at risk at the horizon in {arms}, so the confidence intervals
        are rough."""
    follow_up_open = """Follow-up is still open for {arms}. Events tend to be reported sooner than event-free time,
        which pulls the curves down and can distort the differences. Bring everyone's follow-up up to one date before
        relying on these figures. The interim analyses of a group-sequential design allow for this."""


@dataclass(frozen=True, kw_only=True)
class TimeToEvent(OutcomeKind):
    name = "time_to_event"
    label = "Time to an event"
    is_analysed_as_recorded = False
    simulated_by = ("event_times",)

    horizon: Annotated[Positive, _HORIZON]
    measure: Annotated[Measure, _MEASURE] = "restricted_mean"
    unit: Annotated[TimeUnit, _UNIT] = "days"

    def __post_init__(self) -> None:
        if self.unit not in DAYS_IN:
            raise ValueError(f"The unit of a time to an event is days, weeks, months or years, not {self.unit!r}.")

    def check_value(self, value: float) -> None:
        if value < 0:
            raise InvalidInput(f"The time {value:.15g} is negative. It runs from assignment.", field="time")

    def check(self, measured: Measured) -> None:
        if measured.value is None:
            if measured.event is not None:
                raise InvalidInput("An event needs its time.", field="time")
            return
        if measured.event is None:
            message = "This trial's outcome is a time to an event. Give time and event, in place of outcome."
            raise InvalidInput(message, field="outcome")
        self.check_value(measured.value)

    def is_final(self, measured: Measured) -> bool:
        return survival.is_complete(measured.value, measured.event, self.horizon)

    def when_missing(self, measured: Measured) -> Measured:
        """Keep the time so far, as a censored time. Dropping it would keep events and lose event-free time."""
        if self.is_final(measured):
            raise Conflict("Their follow-up is complete, so it cannot be missing. If it is wrong, correct it first.")
        return measured

    @property
    def days_until_due(self) -> int:
        return math.ceil(self.horizon * DAYS_IN[self.unit])

    def entry_fields(self, outcome_name: str | None) -> list[EntryField]:
        question = f"{outcome_name}: has it happened?" if outcome_name else "Has the event happened?"
        until = f"Follow-up goes on until the event, or for {typed_number(self.horizon)} {self.unit}."
        which_day = "Of the event, or the last day on which they were known to be event-free."
        return [
            EntryField("event", question, until, "yes_no", {"yes": "Yes", "no": "No, event-free so far"}),
            EntryField("date", "Date", which_day, "date"),
            EntryField("time", f"Or {self.unit} since assignment", "The day of assignment is 0.", "unsigned_number"),
        ]

    def in_words(self, value: float, event: bool | None) -> str:
        ending = "Event" if event else "Event-free"
        return f"{ending} at {typed_number(round(value, 3))} {self.unit}"

    @property
    def time_unit(self) -> TimeUnit:
        return self.unit

    @property
    def columns(self) -> dict[str, str]:
        return {"time": "double", "event": "integer"}

    @property
    def _compared_at(self) -> Horizon:
        return Horizon(self.horizon, self.measure)

    def analysis_values(self, data: TrialData) -> Floats:
        """Pseudo-values, made within each arm. There are none while some arm's follow-up falls short of the horizon."""
        followed = Followed(data)
        if followed.short_arms(self._compared_at):
            return np.full(len(data.assigned), np.nan)
        return self._pseudo_values(followed, len(data.assigned))

    def _pseudo_values(self, followed: Followed, enrolled: int) -> Floats:
        values = np.full(enrolled, np.nan)
        values[followed.rows] = survival.pseudo_values_by_arm(
            followed.arm, followed.time, followed.event, self._compared_at, followed.target
        )
        return values

    @property
    def analysis_range(self) -> tuple[None, None]:
        """A pseudo-value can lie outside the range of the figure that it stands for."""
        return None, None

    def effect_scale(self, unit: str | None) -> EffectScale:
        horizon = f"{self.horizon:,.10g} {unit}" if unit else f"time {self.horizon:,.10g}"
        if self.measure == "event_free":
            return EffectScale(quantity=f"the share event-free at {horizon}", unit=None, is_proportion=True, largest=1)
        quantity = f"the restricted mean survival time, which is the mean event-free time up to {horizon}"
        return EffectScale(quantity=quantity, unit=unit, is_proportion=False, largest=self.horizon)

    def partly_followed(self, data: TrialData) -> Bools:
        assert data.event is not None
        return data.counted & ~data.event & (data.outcome < self.horizon)

    def so_far(self, data: TrialData) -> SoFar:
        """Pseudo-values, as if everyone who is still followed will stay event-free. The lost stay censored.

        Sites report an event at once, so early deaths show here long before anyone reaches the horizon.
        """
        assert data.event is not None
        is_awaited = data.pending & ~data.event
        followed = Followed(replace(data, outcome=np.where(is_awaited, self.horizon, data.outcome)))
        return SoFar(self._pseudo_values(followed, len(data.assigned)), data.event & (data.outcome <= self.horizon))

    def summarise(self, data: TrialData) -> Summary:
        return Summary([], _survival(data, self._compared_at))

    @classmethod
    def display(cls, summary: Summary, context: DisplayContext) -> SummaryDisplay:
        found = summary.survival
        assert found is not None
        tables = [_horizon_table(found, context), _at_risk_table(found, context)]
        return SummaryDisplay(tables, _kaplan_meier_chart(found, context), [_log_rank_note(found.log_rank, context)])

    def findings(self, data: TrialData, summary: Summary) -> KindFindings:
        assert summary.survival is not None
        arms = summary.survival.arms
        short = [arms[index] for index in Followed(data).short_arms(self._compared_at)]
        warnings = list(_open_follow_up(data, self.horizon))
        not_estimable = None
        if short:
            longest = {arm.arm: arm.times[-1] for arm in short}
            not_estimable = _Own.short_follow_up(horizon=self.horizon, longest=longest)
        else:
            warnings = [*_thin_arms(arms), *warnings]
        return KindFindings(warnings, ("few_events", "pending_outcomes"), not_estimable, _ASSUMPTIONS, [_COHORT_RULE])

    def guarded(self, plan: Plan) -> Plan:
        """Allow for events not yet seen, as for a yes/no outcome. One can cost the whole horizon."""
        event_size = self.horizon if self.measure == "restricted_mean" else 1.0
        return replace(plan, rests_on_events=True, event_size=event_size)

    @property
    def timing(self) -> ByCohort:
        return ByCohort(self.horizon)

    def from_population(self, values: Floats) -> Floats:
        return values


# Each arm's figures


def _survival(data: TrialData, horizon: Horizon) -> Survival:
    followed = Followed(data)
    short = followed.short_arms(horizon)
    is_weighted = ratio_changed(data)
    weights = survival.arm_weights(followed.arm, followed.target if is_weighted else None)
    risk_times = _round_times(max(followed.time.max(initial=0), horizon.time))
    arms = []
    for index, name in enumerate(data.arms):
        members = followed.arm == index
        time, event, weight = followed.time[members], followed.event[members], weights[members]
        figures: dict[Measure, Figure] = {}
        unweighted: dict[Measure, Figure] = {}
        if members.any() and index not in short:
            figures = _figures(time, event, weight, horizon.time)
            if is_weighted:
                unweighted = _figures(time, event, np.ones(len(time)), horizon.time)
        times, curve = _steps(survival.kaplan_meier(time, event, weight))
        arms.append(
            ArmSurvival(
                arm=name,
                n=len(time),
                events=int(np.sum(event & (time <= horizon.time))),
                censored=int(np.sum(~event & (time < horizon.time))),
                event_free=figures.get("event_free"),
                restricted_mean=figures.get("restricted_mean"),
                unweighted=unweighted,
                times=times,
                curve=curve,
                at_risk=[int(np.sum(time >= when)) for when in risk_times],
                at_risk_at_horizon=int(np.sum(time >= horizon.time)),
            )
        )
    test = _log_rank(len(data.arms), followed)
    return Survival(horizon=horizon.time, measure=horizon.measure, arms=arms, risk_times=risk_times, log_rank=test)


def _figures(time: Floats, event: Bools, weight: Floats, horizon: float) -> dict[Measure, Figure]:
    shares = weight / weight.sum()
    figures = {}
    for measure in survival.MEASURES:
        values = survival.pseudo_values(time, event, Horizon(horizon, measure), weight)
        estimate = float(shares @ values)
        figures[measure] = Figure(estimate=estimate, se=float(np.linalg.norm(shares * (values - estimate))))
    return figures


def _steps(curve: survival.Curve) -> tuple[list[float], list[float]]:
    if not len(curve.times):
        return [], []
    steps = curve.times[curve.events > 0]
    every = len(steps) // _MOST_STEPS + 1
    times = np.unique([0.0, *steps[::every], *steps[-1:], curve.times[-1]])
    return times.tolist(), curve.event_free_at(times).tolist()


def _round_times(longest: float) -> list[float]:
    """0, and a few round times up to the longest."""
    power = 10.0 ** math.floor(math.log10(longest / _RISK_TIMES))
    step = next(power * each for each in (1, 2, 2.5, 5, 10) if power * each * _RISK_TIMES >= longest * (1 - 1e-9))
    return [float(f"{step * count:.6g}") for count in range(math.floor(longest / step + 1e-9) + 1)]


def _log_rank(m: int, followed: Followed) -> LogRankTest | None:
    test = survival.log_rank(m, followed.arm, followed.time, followed.event)
    if test.p is None:
        return None
    return LogRankTest(
        chi_square=test.chi_square,
        degrees_of_freedom=test.degrees_of_freedom,
        p=test.p,
        observed=test.observed.astype(int).tolist(),
        expected=test.expected.tolist(),
    )


# Warnings


def _thin_arms(arms: list[ArmSurvival]) -> Iterator[Finding]:
    few_events = [arm.arm for arm in arms if arm.n and arm.events < _FEW]
    if few_events:
        yield _Own.few_events(least=_FEW, arms=few_events)
    few_at_risk = [arm.arm for arm in arms if arm.n and arm.at_risk_at_horizon < _FEW]
    if few_at_risk:
        yield _Own.few_at_risk(least=_FEW, arms=few_at_risk)


def _open_follow_up(data: TrialData, horizon: float) -> Iterator[Finding]:
    followed = Followed(data)
    is_open = data.pending
    is_open[followed.rows] &= ~followed.event & (followed.time < horizon)
    if is_open.any():
        counts, sizes = (np.bincount(data.assigned[who], minlength=len(data.arms)) for who in (is_open, data.counted))
        by_arm = zip(data.arms, counts, sizes, strict=True)
        yield _Own.follow_up_open(arms={arm: {"count": count, "assigned": size} for arm, count, size in by_arm})


# Display


def _horizon_table(found: Survival, context: DisplayContext) -> TextTable:
    decimals = context.decimals if found.measure == "restricted_mean" else decimals_for(found.horizon / 10)

    def cells(event_free: Figure | None, mean: Figure | None) -> list[str]:
        if event_free is None or mean is None:
            return [NOT_ESTIMABLE, NOT_ESTIMABLE]
        share = f"{event_free.estimate:z.1%} ({100 * event_free.se:.1f})"
        return [share, f"{number(mean.estimate, decimals)} ({number(mean.se, decimals)})"]

    lines = []
    for arm in found.arms:
        counts = [f"{count:,}" for count in (arm.n, arm.events, arm.censored)]
        compared = cells(arm.event_free, arm.restricted_mean)
        if arm.unweighted:
            plain = cells(arm.unweighted["event_free"], arm.unweighted["restricted_mean"])
            lines += [Line(arm.arm, [*counts, *plain]), Line("Weighted", ["", "", "", *compared], "part")]
        else:
            lines.append(Line(arm.arm, [*counts, *compared]))
    note = "Standard errors are in brackets. Censored means event-free, but followed for less than the horizon."
    if context.adaptive:
        note += (
            " The allocation ratio changed, so compare the weighted figures, which give each arm the same mix of early"
            " and late recruits."
        )
    header = [
        "Arm assigned",
        "Followed",
        "Events",
        "Censored",
        "Event-free",
        with_unit("Restricted mean", context.unit),
    ]
    title = f"At the horizon, {found.horizon:,.10g} {context.unit or ''}".strip()
    return TextTable(title, header, lines, note, shows_title=True)


def _at_risk_table(found: Survival, context: DisplayContext) -> TextTable:
    lines = [Line(arm.arm, [f"{count:,}" for count in arm.at_risk]) for arm in found.arms]
    header = [with_unit("At time", context.unit), *(f"{time:,.10g}" for time in found.risk_times)]
    return TextTable("Number at risk", header, lines, shows_title=True)


def _kaplan_meier_chart(found: Survival, context: DisplayContext) -> StepChart:
    weighted = ", weighted for the changes in the allocation ratio" if context.adaptive else ""
    return StepChart(
        caption=f"Kaplan–Meier curves by arm assigned{weighted}.",
        # A curve starts from everyone, even if some had the event at time 0.
        curves={arm.arm: ([0, *arm.times], [1, *arm.curve]) for arm in found.arms},
        time_label=with_unit("Time since assignment", context.unit),
        share_label="Event-free",
        ticks=found.risk_times,
        landmark=("Horizon", found.horizon),
    )


def _log_rank_note(test: LogRankTest | None, context: DisplayContext) -> str:
    if test is None:
        return "There is no log-rank test: no event has happened while two arms were at risk."
    degrees = "1 degree" if test.degrees_of_freedom == 1 else f"{test.degrees_of_freedom} degrees"
    p = "p < 0.0001" if test.p < 0.0001 else f"p = {test.p:#.2g}"
    caution = "It is a textbook figure, for a fixed allocation and a single analysis, and it decides nothing."
    if context.adaptive:
        caution = "It assumes a fixed allocation, which this trial did not have, so drift can mislead it."
    return f"Log-rank test over all follow-up: χ² = {test.chi_square:,.2f} on {degrees} of freedom, {p}. {caution}"
