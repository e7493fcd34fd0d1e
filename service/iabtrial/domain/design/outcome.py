"""The `outcome` of a design: the fields that every kind has, and a field for each setting that a kind declares."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, get_args

from pydantic import Field, create_model, model_validator

from iabtrial.described import Topic, Until
from iabtrial.outcomes import KINDS
from iabtrial.outcomes.base import OutcomeKind, Setting, about_setting
from iabtrial.values import DesignPart, Flag, Name

_NULL_IN_FORMAT_1 = ("min", "max")

if TYPE_CHECKING:
    KindName = str
else:
    KindName = Literal[tuple(KINDS)]

_KINDS = {name: kind.label for name, kind in KINDS.items()}
_fixed = partial(about_setting, until=Until.ENROLMENT, required=True)


class _Common(DesignPart):
    kind: Annotated[KindName, _fixed("Type of outcome", choices=_KINDS)] = "continuous"
    """What coordinators will enter for each participant."""
    name: Annotated[Name | None, about_setting("Outcome", until=Until.CLOSING)] = None
    """What is measured and when, such as “Pain score at 12 weeks”."""
    higher_is_better: Annotated[Flag, _fixed("Higher is better", topic=Topic.TRIAL)] = True
    """It decides which treatment can be named the best, so check it twice. For the time to a harmful event, such as
    relapse, higher is better."""


def _setting_fields() -> dict[str, Any]:
    """A field for each setting of any kind. Where kinds share one, the first gives its type and label."""
    takers: dict[str, dict[str, Setting]] = {}
    for kind in KINDS.values():
        for name, setting in kind.settings().items():
            takers.setdefault(name, {})[kind.name] = setting
    return {name: _setting_field(name, by_kind) for name, by_kind in takers.items()}


def _setting_field(name: str, by_kind: dict[str, Setting]) -> tuple[Any, Any]:
    json_type, *limits, about = get_args(next(iter(by_kind.values())).type)
    if limits:
        json_type = Annotated[json_type, *limits]
    asked_by = [kind for kind, setting in by_kind.items() if setting.about.topic]
    about = replace(about, only_if=f"outcome.kind={' '.join(asked_by)}")
    help = " ".join(setting.about.help for setting in by_kind.values()).strip()
    # So that a design which uses nothing new is stored as format 1 stored it.
    is_left_out = None if name in _NULL_IN_FORMAT_1 else _is_unset
    return Annotated[json_type | None, about], Field(None, description=help, exclude_if=is_left_out)


def _is_unset(value: object) -> bool:
    return value is None


if TYPE_CHECKING:
    _WithSettings = _Common
else:
    _WithSettings = create_model("_WithSettings", __base__=_Common, **_setting_fields())


class OutcomeSpec(_WithSettings):
    """The primary outcome. Which of the other fields it takes depends on its `kind`."""

    @model_validator(mode="after")
    def _check_settings(self) -> Self:
        given = self._settings()
        taken = KINDS[self.kind].settings()
        for name in given:
            if name not in taken:
                raise ValueError(f"A {self.kind} outcome has no {name}. Leave it out, or choose another kind.")
        for name, setting in taken.items():
            if setting.is_required and name not in given:
                raise ValueError(f"A {self.kind} outcome needs a {name}.")
        self.make_kind()
        return self

    def _settings(self) -> dict[str, Any]:
        return self.model_dump(exclude=set(_Common.model_fields), exclude_none=True)

    def make_kind(self) -> OutcomeKind:
        return KINDS[self.kind](**self._settings())

    def resolved(self) -> dict[str, Any]:
        """As it is stored: with the kind's defaults written out, except in the fields of format 1."""
        defaults = {name: value for name, value in vars(self.make_kind()).items() if value is not None}
        return defaults | self.model_dump()

    @property
    def unit_in_words(self) -> str | None:
        """The unit that was given, or the kind's default."""
        return self.resolved().get("unit")


def carried_over(outcome: dict[str, Any], kind: object) -> dict[str, Any]:
    """The fields that a stored outcome keeps when it is given this kind."""
    if not isinstance(kind, str) or kind not in KINDS:
        return outcome
    kept = {*_Common.model_fields, *KINDS[kind].settings()}
    if kind != outcome.get("kind"):
        kept.discard("unit")
    return {name: value for name, value in outcome.items() if name in kept}


def can_adapt_unplanned(outcome: object) -> bool:
    """Whether an `outcome`, not yet checked, can steer or stop a trial that has no group-sequential design."""
    name = outcome.get("kind") if isinstance(outcome, dict) else getattr(outcome, "kind", None)
    if not isinstance(name, str) or name not in KINDS:
        return True  # The default kind can, and the field's own check reports any other.
    return KINDS[name].is_analysed_as_recorded
