"""A design's outcome. A new kind is a file beside this one, named in `KINDS`, with any new settings as fields here."""

from dataclasses import MISSING, fields
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from iabtrial.outcomes.base import OutcomeKind
from iabtrial.outcomes.binary import Binary
from iabtrial.outcomes.continuous import Continuous
from iabtrial.outcomes.time_to_event import TimeToEvent
from iabtrial.stats.survival import Measure
from iabtrial.values import Flag, Input, Name, Number

KINDS: dict[str, type[OutcomeKind]] = {kind.name: kind for kind in (Continuous, Binary, TimeToEvent)}
_COMMON = ("name", "kind", "higher_is_better")


def _unset(value: object) -> bool:
    """What format 1 lacks is stored only if it is set."""
    return value is None


class OutcomeSpec(Input):
    name: Name | None = Field(None, description="What is measured, as staff should see it.")
    kind: Literal["continuous", "binary", "time_to_event"] = "continuous"
    higher_is_better: Flag = Field(True, description="For a time to an event: whether a longer time is better.")
    min: Number | None = None
    max: Number | None = None
    unit: Name | None = Field(
        None,
        description="Of a number, such as mmHg. Of times: `days` (default), `weeks`, `months` or `years`.",
        exclude_if=_unset,
    )
    horizon: Annotated[Number, Field(gt=0)] | None = Field(
        None, description="For a time to an event: how long each participant is followed.", exclude_if=_unset
    )
    measure: Measure | None = Field(
        None, description="What is compared at the horizon. Default: `restricted_mean`.", exclude_if=_unset
    )

    @model_validator(mode="after")
    def _check_settings(self) -> Self:
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise ValueError("min must be less than max.")
        for name in self._settings():
            if name not in settings_of(self.kind):
                raise ValueError(f"A {self.kind} outcome has no {name}. Leave it out, or choose another kind.")
        for setting in fields(KINDS[self.kind]):
            if setting.default is MISSING and setting.name not in self._settings():
                raise ValueError(f"A {self.kind} outcome needs a {setting.name}.")
        KINDS[self.kind](**self._settings())
        return self

    def _settings(self) -> dict[str, Any]:
        return self.model_dump(exclude=set(_COMMON), exclude_none=True)

    @cached_property
    def rules(self) -> OutcomeKind:
        return KINDS[self.kind](**self._settings())

    def check(self, outcome: float) -> None:
        self.rules.check_value(outcome)

    def resolved(self) -> dict[str, Any]:
        """With the kind's defaults written out, except in the fields of format 1."""
        defaults = {name: value for name, value in vars(self.rules).items() if value is not None}
        return defaults | self.model_dump()

    @property
    def unit_in_words(self) -> str | None:
        """The unit that was given, or the kind's default."""
        return self.resolved().get("unit")


def settings_of(kind: str) -> list[str]:
    return [setting.name for setting in fields(KINDS[kind])]


def carried_over(outcome: dict[str, Any], kind: object) -> dict[str, Any]:
    """What a stored outcome keeps when it is given this kind."""
    if not isinstance(kind, str) or kind not in KINDS:
        return outcome
    kept = {*_COMMON, *settings_of(kind)}
    if kind != outcome.get("kind"):
        kept.discard("unit")
    return {name: value for name, value in outcome.items() if name in kept}
