"""A scenario: one design on one population, and what is true in it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, Self

import numpy as np

from iabtrial.domain.design.spec import Design
from iabtrial.outcomes.base import OutcomeKind
from iabtrial.simulation.populations.base import Population
from iabtrial.simulation.populations.baseline import BaselineVariable
from iabtrial.simulation.populations.matching import design_baseline
from iabtrial.stats.allocation import AllocationRules
from iabtrial.stats.data import Bools, Floats
from iabtrial.stats.plan.schedule import Plan
from iabtrial.stats.stopping import StoppingRule

MAX_STRATA = 1000


@dataclass(frozen=True, kw_only=True)
class Scenario:
    population: Population
    kind: OutcomeKind
    rules: AllocationRules
    participants: int
    stopping: StoppingRule | None
    """None leaves out the checks of the stopping rules, and every measure of intervals and stopping."""
    plan: Plan | None
    """A group-sequential design, which takes the place of `stopping`."""
    delay: int
    """How many further participants are assigned before an outcome is known."""
    dropout: float
    """The chance that an outcome never arrives."""
    strata: int
    """Blocks are drawn within each. Without `baseline` they are equally likely, and unrelated to outcomes."""
    factors: tuple[int, ...]
    """How many levels the site, if it is balanced on, and each factor have."""
    baseline: tuple[BaselineVariable, ...]
    """One for each of `factors`, and then the covariates."""
    adjusted: bool
    """Whether the analyses of a group-sequential design adjust for `baseline`."""
    off_protocol: Literal["exclude", "control"]
    measures_allocation: bool = True
    """Whether a group-sequential study wants the regrets, the shares and the balance too."""
    measures_harm: bool = True
    """Whether it wants the crossings of the harm boundary, which can need an estimate of their own."""
    close: tuple[int, int] | None = None
    """An arm, and the first assignment for which it is closed."""

    @classmethod
    def of(cls, design: Design, population: Population, *, delay: int = 0, dropout: float = 0.0) -> Self:
        """The design at its maximum sample size."""
        baseline = []
        if design.plan or design.balance or population.baseline:
            baseline = list(design_baseline(design, population).values())
        factors = tuple(len(variable.levels or ()) for variable in baseline[: len(design.level_counts)])
        return cls(
            population=population,
            kind=design.outcome_kind,
            rules=design.rules,
            participants=design.max_participants or design.stopping_rule.planned_size,
            stopping=None if design.plan else design.stopping_rule,
            plan=design.plan_rule,
            delay=delay,
            dropout=dropout,
            strata=min(math.prod(factors or design.level_counts), MAX_STRATA),
            factors=factors,
            baseline=tuple(baseline),
            adjusted=bool(design.adjusted_for),
            off_protocol=design.off_protocol,
        )

    @property
    def required_plan(self) -> Plan:
        if self.plan is None:
            raise ValueError("This scenario has no group-sequential design.")
        return self.plan

    def under_the_null(self) -> Self:
        """The same people, taking the same treatments, when each treatment's advantage is exactly the margin."""
        plan, compliance = self.required_plan, self.population.compliance
        effects = np.full(plan.arms - 1, plan.sign * plan.margin)
        if plan.estimand == "itt":
            uptake = compliance[1:, 1:] - compliance[0, 1:]
            effects = np.linalg.pinv(uptake) @ effects
        return replace(self, population=self.population.with_effects(effects.tolist()), measures_allocation=False)

    @cached_property
    def left_out(self) -> Bools:
        """(K, m) the types who, in each arm, have an outcome that is outside the estimand."""
        is_itt = self.plan is not None and self.plan.estimand == "itt"
        excludes = self.off_protocol == "exclude" and not is_itt
        return self.population.off_protocol & ~self.population.lost & excludes

    @cached_property
    def origin(self) -> float:
        """The population's mean. Measuring outcomes from it keeps sums of squares accurate."""
        return float(self.population.itt_means.mean())

    def open_arms(self, t: int) -> Bools:
        is_open = np.ones(len(self.population.arms), bool)
        if self.close and t >= self.close[1]:
            is_open[self.close[0]] = False
        return is_open


class Truth(NamedTuple):
    """What a group-sequential design should find. Each array has an entry for each active treatment."""

    contrasts: Floats
    """The estimand, as treatment minus control."""
    lead: Floats
    """How far the advantage over the control exceeds the margin."""
    works: Bools
    """Whether it does exceed it, so that showing its efficacy is no error."""
    best: Bools
    """Those that work, and that no other beats."""


def truth(population: Population, plan: Plan) -> Truth:
    means = population.itt_means if plan.estimand == "itt" else population.treatment_means
    contrasts = means[1:] - means[0]
    lead = plan.sign * contrasts - plan.margin
    works = lead > population.tolerance
    return Truth(contrasts, lead, works, works & (lead >= lead.max() - population.tolerance))
