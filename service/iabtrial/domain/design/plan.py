"""The `plan` of a design: what the trial sets out to show, at what error rate, and when it looks."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from iabtrial.errors import InvalidInput, mentioning
from iabtrial.stats.plan import Plan, Spending
from iabtrial.stats.plan.spending import Family
from iabtrial.text import choose, fold
from iabtrial.values import Flag, Input, Number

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


class PlanSpec(Input):
    """Planned looks with a stated error rate. Every field has a default, so `{}` is a plan."""

    estimand: Literal["effect", "itt"] = Field(
        "effect", description="What is tested: the effect of taking a treatment, or of being assigned it."
    )
    alpha: Annotated[Number, Field(ge=1e-6, le=0.25)] = Field(0.025, description="One-sided, over all treatments.")
    looks: int | list[float] = Field(
        10, description="A number of equally spaced looks, or rising fractions of the size. The final look counts."
    )
    spending: str = Field(
        "obrien-fleming", description="Or `pocock`, or a family such as `hwang-shih-decani:gamma=-4` or `power:rho=2`."
    )
    margin: Number = Field(0.0, description="The advantage over control to be beaten. Negative for non-inferiority.")
    futility: Flag = Field(True, description="Advise stopping when no treatment is likely to be shown.")
    drop_arms: Flag = Field(False, description="Close a futile arm, unless another treatment's effect needs it.")

    @field_validator("looks", mode="before")
    @classmethod
    def _check_looks(cls, looks: Any) -> Any:
        if type(looks) is int:
            if not 1 <= looks <= MAX_LOOKS:
                raise ValueError(f"A plan has from 1 to {MAX_LOOKS} looks, not {looks}.")
            return looks
        if not isinstance(looks, list | tuple) or not looks or any(type(item) not in (int, float) for item in looks):
            raise ValueError("Give a whole number of looks, or a list of fractions such as [0.5, 0.75, 1].")
        if not all(0 < fraction <= 1 for fraction in looks):
            raise ValueError(mentioning("Each is a fraction of {max_participants}, above 0 and at most 1."))
        for before, after in pairwise(looks):
            if after <= before:
                raise ValueError(f"The looks are out of order: {after:g} follows {before:g}. Each must be later.")
        count = len(_with_final(looks))
        if count > MAX_LOOKS:
            raise ValueError(f"A plan has at most {MAX_LOOKS} looks, the final one included, not {count}.")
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
        """Of the size, at each look. The last is 1."""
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
    """Every plan ends with a final look, listed or not."""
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
