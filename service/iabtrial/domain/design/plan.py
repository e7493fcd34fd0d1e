"""When a trial stops: the `plan` of a design, which is a group-sequential design, or else its `stopping` rules."""

from functools import partial
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from iabtrial.described import WITH_PLAN, WITHOUT_PLAN, About, SeenBy, Topic, Until
from iabtrial.errors import InvalidInput, mentioning
from iabtrial.outcomes import KINDS
from iabtrial.stats.plan.schedule import HarmRule, Plan
from iabtrial.stats.plan.spending import Family, Spending
from iabtrial.text import choose, fold
from iabtrial.values import Count, DesignPart, Flag, Input, NotNegative, Number, Positive, Size

MAX_LOOKS = 50

_FAMILIES: dict[str, Family] = {
    "obrien-fleming": "obrien-fleming",
    "pocock": "pocock",
    "hwang-shih-decani": "hwang-shih-decani",
    "hsd": "hwang-shih-decani",
    "power": "power",
    "haybittle-peto": "haybittle-peto",
}
_PARAMETERS = {
    "hwang-shih-decani": ("gamma", -40.0, 10.0, -4),
    "power": ("rho", 0.1, 20.0, 2),
    "haybittle-peto": ("z", 2.5, 5.0, 3.29),
}
"""The name of a family's parameter, its least and greatest values, and a usual one."""
_HAYBITTLE_PETO = Spending("haybittle-peto", 3.0)
"""What that name means with no parameter."""
MAX_FUTILITY_THRESHOLD = 0.5

_ESTIMANDS = {"effect": "The effect of treatment received", "itt": "Intention to treat"}
_SPENDINGS = {"obrien-fleming": "O'Brien–Fleming", "pocock": "Pocock", "haybittle-peto": "Haybittle–Peto"}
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


def _spending_text(text: Any) -> str:
    """A spending function as it is stored."""
    if not isinstance(text, str):
        raise ValueError(
            "Give text: obrien-fleming, pocock, haybittle-peto, hwang-shih-decani:gamma=-4 or power:rho=2."
        )
    spending = _read_spending(text)
    if spending.family not in _PARAMETERS or spending == _HAYBITTLE_PETO:
        return spending.family
    return f"{spending.family}:{_PARAMETERS[spending.family][0]}={spending.parameter:.15g}"


SpendingText = Annotated[str, BeforeValidator(_spending_text)]
Alpha = Annotated[Number, Field(ge=1e-6, le=0.25)]
FutilityThreshold = Annotated[Number, Field(gt=0, le=MAX_FUTILITY_THRESHOLD)]


class HarmSpec(Input):
    """A harm boundary that the protocol names."""

    alpha: Alpha = Field(0.025, description="For each treatment that has no effect, the chance of ever crossing it.")
    spending: SpendingText = Field("pocock", description="As for efficacy: pocock, obrien-fleming or another.")


class PlanSpec(DesignPart):
    """A group-sequential design. Every field has a default, so `{}` is one."""

    estimand: Annotated[Literal["effect", "itt"], _plan("Estimand", choices=_ESTIMANDS)] = "effect"
    """The effect of treatment received assumes that assignment acts only through what is taken (the exclusion
    restriction), and that the effect is the same in those who would refuse. Intention to treat assumes neither, but
    refusals dilute it."""
    alpha: Annotated[Alpha, _plan("One-sided type I error rate")] = 0.025
    """The chance of claiming efficacy for a treatment that has none: one-sided and family-wise, over all treatments
    and analyses. A smaller one needs more people."""
    looks: Annotated[int | list[float], _plan("Analyses, interim and final")] = 10
    """How many, equally spaced, or rising fractions of the maximum sample size, such as 0.5, 0.75, 1. More of them
    lower the expected sample size, and raise the maximum slightly."""
    spending: Annotated[SpendingText, _plan("Spending function", choices=_SPENDINGS)] = "obrien-fleming"
    """obrien-fleming stops early only on strong evidence. pocock stops sooner, but needs a larger maximum sample size.
    haybittle-peto needs z above 3 at every interim analysis. Or a family, such as hwang-shih-decani:gamma=-4 or
    power:rho=2."""
    margin: Annotated[Number, _plan("Margin")] = 0.0
    """The advantage over the control that must be beaten, in the outcome's units. Negative for non-inferiority."""
    futility: Annotated[Flag | FutilityThreshold, _plan("Non-binding futility")] = True
    """An interim analysis advises stopping when efficacy is unlikely to be shown for any treatment. That ends a
    hopeless trial much sooner, and costs a few points of power. It can have a threshold of the protocol's own."""
    drop_arms: Annotated[Flag, _plan("Close a futile arm automatically")] = False
    """Its places go to the other arms, and its efficacy can then never be shown. It stays open if another treatment's
    effect needs it."""
    harm: Annotated[HarmSpec | Literal[False] | None, _plan("Harm boundary")] = None
    """Each analysis tests whether a treatment is worse than the control, by default at a one-sided 0.025 with Pocock
    spending. Only a boundary that the design names can pause enrolment automatically."""
    target_effect: Annotated[Number | None, _plan("Effect that the trial is sized for")] = None
    """The advantage over the control that the sample size was chosen to find, in the outcome's units. It decides
    nothing: conditional power is given under it."""
    meetings: Annotated[Flag | None, _plan("Interim analyses for meetings")] = None
    """The trial office can add an interim analysis on the day that the data monitoring committee meets. It spends the
    alpha that is due by then, which raises later boundaries slightly."""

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

    @field_validator("futility", mode="before")
    @classmethod
    def _check_futility(cls, futility: Any) -> Any:
        is_threshold = type(futility) is float and 0 < futility <= MAX_FUTILITY_THRESHOLD
        if type(futility) is not bool and not is_threshold:
            raise ValueError(
                "Give true, false, or the predictive power below which a treatment is futile: above 0 and at most "
                f"{MAX_FUTILITY_THRESHOLD:g}, such as 0.1 for 10%."
            )
        return futility

    @field_validator("harm", mode="before")
    @classmethod
    def _check_harm(cls, harm: Any) -> Any:
        """Check the boundary here, so that an error names its field once, and not once for each type of `harm`."""
        if harm is None or harm is False or isinstance(harm, HarmSpec):
            return harm
        if harm is not True and not isinstance(harm, dict):
            raise ValueError('Give false, or a boundary such as {"alpha": 0.025, "spending": "pocock"}.')
        return HarmSpec.model_validate({} if harm is True else harm)

    @field_validator("meetings")
    @classmethod
    def _off_is_unset(cls, meetings: bool | None) -> bool | None:
        return meetings or None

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

    @property
    def names_harm(self) -> bool:
        """Whether the harm boundary is the protocol's own. The one that every design has is only advice."""
        return isinstance(self.harm, HarmSpec)

    def _harm_rule(self) -> HarmRule | None:
        if self.harm is False:
            return None
        spec = self.harm or HarmSpec()
        return HarmRule(spec.alpha, _read_spending(spec.spending))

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
            futility=bool(self.futility),
            futility_threshold=None if isinstance(self.futility, bool) else self.futility,
            harm=self._harm_rule(),
            target_effect=self.target_effect,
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
    if family == _HAYBITTLE_PETO.family and not setting.strip():
        return _HAYBITTLE_PETO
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
