"""When a trial stops: the `plan` of a design, which is a group-sequential design, or else its `stopping` rules."""

from functools import partial
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from iabtrial.described import WITH_PLAN, WITHOUT_PLAN, About, SeenBy, Topic, Until
from iabtrial.errors import InvalidInput, mentioning
from iabtrial.outcomes import KINDS
from iabtrial.stats.plan.schedule import Plan
from iabtrial.stats.plan.spending import Family, Spending
from iabtrial.text import choose, fold
from iabtrial.values import Count, DesignPart, Flag, NotNegative, Number, Positive, Size

MAX_LOOKS = 50

_FAMILIES: dict[str, Family] = {
    "obrien-fleming": "obrien-fleming",
    "pocock": "pocock",
    "hwang-shih-decani": "hwang-shih-decani",
    "hsd": "hwang-shih-decani",
    "power": "power",
}
_PARAMETERS = {"hwang-shih-decani": ("gamma", -40.0, 10.0, -4), "power": ("rho", 0.1, 20.0, 2)}
"""The name of a family's parameter, its least and greatest values, and a usual one."""

_ESTIMANDS = {"effect": "The effect of treatment received", "itt": "Intention to treat"}
_SPENDINGS = {"obrien-fleming": "O'Brien–Fleming", "pocock": "Pocock"}
_KINDS_WITH_RULES = " ".join(name for name, kind in KINDS.items() if kind.is_analysed_as_recorded)

_stopping = partial(About, seen_by=SeenBy.TRIAL_OFFICE, until=Until.CLOSING, unblinded_only=True)
_plan = partial(_stopping, topic=Topic.GROUP_SEQUENTIAL, until=Until.FIRST_ANALYSIS, only_if=WITH_PLAN)
_rule = partial(_stopping, topic=Topic.STOPPING_RULES, only_if=f"{WITHOUT_PLAN}&outcome.kind={_KINDS_WITH_RULES}")
_checking = partial(_stopping, topic=Topic.STOPPING_RULES, only_if=WITHOUT_PLAN)


class StoppingSpec(DesignPart):
    """When to recommend stopping a trial that has no `plan`. Reaching `max_participants` always ends enrolment."""

    superiority: Annotated[Flag, _rule("Stop for superiority")] = True
    """Advise stopping when one treatment is clearly better than every other."""
    futility_margin: Annotated[NotNegative | None, _rule("Futility margin")] = None
    """Advise stopping when no treatment can beat the control by more than this, in the outcome's units."""
    equivalence_margin: Annotated[Positive | None, _rule("Equivalence margin")] = None
    """Advise stopping when all treatments are within this of one another."""
    alpha: Annotated[Number, Field(ge=1e-9, le=0.5), _checking("Significance level", required=True)] = 0.05
    """The chance that any confidence sequence ever misses its true value."""
    min_outcomes: Annotated[Count, Field(ge=100), _checking("Outcomes before the first check", required=True)] = 100
    """No rule can be met sooner."""
    look_every: Annotated[Size | None, _checking("Outcomes between checks")] = None
    """By default the planned sample size ÷ 40."""
    auto_pause: Annotated[Flag, _stopping("Pause enrolment automatically", topic=Topic.PAUSING)] = False
    """When a stopping rule or an interim analysis advises stopping. Everyone can then tell that one did. Otherwise
    only monitors see the advice, and enrolment goes on."""


class PlanSpec(DesignPart):
    """A group-sequential design. Every field has a default, so `{}` is one."""

    estimand: Annotated[Literal["effect", "itt"], _plan("Estimand", choices=_ESTIMANDS)] = "effect"
    """The effect of treatment received assumes that assignment acts only through what is taken (the exclusion
    restriction), and that the effect is the same in those who would refuse. Intention to treat assumes neither, but
    refusals dilute it."""
    alpha: Annotated[Number, Field(ge=1e-6, le=0.25), _plan("One-sided type I error rate")] = 0.025
    """The chance of claiming efficacy for a treatment that has none: one-sided and family-wise, over all treatments
    and analyses. A smaller one needs more people."""
    looks: Annotated[int | list[float], _plan("Analyses, interim and final")] = 10
    """How many, equally spaced, or rising fractions of the maximum sample size, such as 0.5, 0.75, 1. More of them
    lower the expected sample size, and raise the maximum slightly."""
    spending: Annotated[str, _plan("Spending function", choices=_SPENDINGS)] = "obrien-fleming"
    """obrien-fleming stops early only on strong evidence. pocock stops sooner, but needs a larger maximum sample size.
    Or a family, such as hwang-shih-decani:gamma=-4 or power:rho=2."""
    margin: Annotated[Number, _plan("Margin")] = 0.0
    """The advantage over the control that must be beaten, in the outcome's units. Negative for non-inferiority."""
    futility: Annotated[Flag, _plan("Non-binding futility")] = True
    """An interim analysis advises stopping when efficacy is unlikely to be shown for any treatment. That ends a
    hopeless trial much sooner, and costs a few points of power."""
    drop_arms: Annotated[Flag, _plan("Close a futile arm automatically")] = False
    """Its places go to the other arms, and its efficacy can then never be shown. It stays open if another treatment's
    effect needs it."""

    @field_validator("looks", mode="before")
    @classmethod
    def _check_looks(cls, looks: Any) -> Any:
        if type(looks) is int:
            if not 1 <= looks <= MAX_LOOKS:
                raise ValueError(f"There can be from 1 to {MAX_LOOKS} analyses, not {looks}.")
            return looks
        if not isinstance(looks, list | tuple) or not looks or any(type(item) not in (int, float) for item in looks):
            raise ValueError("Give a whole number of analyses, or a list of fractions such as [0.5, 0.75, 1].")
        if not all(0 < fraction <= 1 for fraction in looks):
            raise ValueError(mentioning("Each analysis is at a fraction of {max_participants}, above 0 and at most 1."))
        for before, after in pairwise(looks):
            if after <= before:
                raise ValueError(f"The analyses are out of order: {after:g} follows {before:g}. Each must be later.")
        count = len(_with_final(looks))
        if count > MAX_LOOKS:
            raise ValueError(f"There can be at most {MAX_LOOKS} analyses, the final one included, not {count}.")
        return looks

    @field_validator("spending", mode="before")
    @classmethod
    def _check_spending(cls, text: Any) -> str:
        if not isinstance(text, str):
            raise ValueError("Give text: obrien-fleming, pocock, hwang-shih-decani:gamma=-4 or power:rho=2.")
        spending = _read_spending(text)
        if spending.family not in _PARAMETERS:
            return spending.family
        return f"{spending.family}:{_PARAMETERS[spending.family][0]}={spending.parameter:.15g}"

    @model_validator(mode="after")
    def _check_dropping(self) -> Self:
        if self.drop_arms and not self.futility:
            raise ValueError(mentioning("{drop_arms} closes futile arms, so it needs {futility} to be on."))
        return self

    @property
    def fractions(self) -> tuple[float, ...]:
        """The share of the maximum sample size at each analysis. The last is 1."""
        if isinstance(self.looks, int):
            return tuple(k / self.looks for k in range(1, self.looks + 1))
        return _with_final(self.looks)

    def plan(self, *, arms: int, size: int, higher_is_better: bool) -> Plan:
        """The plan as the statistics take it, for a trial with this many arms and at most this many participants."""
        return Plan(
            arms=arms,
            size=size,
            fractions=self.fractions,
            estimand=self.estimand,
            alpha=self.alpha,
            spending=_read_spending(self.spending),
            margin=self.margin,
            futility=self.futility,
            drop_arms=self.drop_arms,
            higher_is_better=higher_is_better,
        )


def _with_final(fractions: list[float] | tuple[float, ...]) -> tuple[float, ...]:
    """The fractions, ending with the final analysis whether or not it was listed."""
    interim = [fraction for fraction in fractions if fraction < 1]
    return (*interim, 1.0)


def _read_spending(text: str) -> Spending:
    name, _, setting = text.partition(":")
    try:
        family = _FAMILIES[choose(name, tuple(_FAMILIES), "spending function")]
    except InvalidInput as error:
        raise ValueError(error.message) from None
    if family not in _PARAMETERS:
        if setting.strip():
            raise ValueError(f"{family} spending takes no parameter.")
        return Spending(family)

    parameter, least, greatest, usual = _PARAMETERS[family]
    advice = f"{family} spending needs {parameter} from {least:g} to {greatest:g}, as in {family}:{parameter}={usual}."
    key, _, number = setting.partition("=")
    try:
        value = float(number)
    except ValueError:
        raise ValueError(advice) from None
    if fold(key) != parameter or not least <= value <= greatest:
        raise ValueError(advice)
    return Spending(family, value)
