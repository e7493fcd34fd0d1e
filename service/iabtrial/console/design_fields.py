"""The fields of the design form, derived from what each design field says of itself."""

from collections.abc import Mapping
from dataclasses import replace
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from iabtrial.console import controls, plan_fields
from iabtrial.console.controls import Control
from iabtrial.console.forms import Field
from iabtrial.described import Topic
from iabtrial.domain.design import fields as design
from iabtrial.stats.policies import POLICIES
from iabtrial.text import typed_number

USUAL = "usual"
OPEN_LABEL = "open"


def _read_looks(text: str) -> int | list[float]:
    if text.isdecimal():
        count: int = controls.WHOLE.read(text)
        return count
    return [controls.NUMBER.read(part) for part in text.replace(",", " ").split()]


def _write_looks(looks: int | list[float]) -> str:
    return str(looks) if isinstance(looks, int) else ", ".join(map(str, looks))


def _write_weights(weights: Mapping[str, float]) -> str:
    return "\n".join(f"{factor} = {typed_number(weight)}" for factor, weight in weights.items())


def _methods() -> dict[str, str]:
    """The policies as they are offered: those that can reach a conclusion first, and the others with their cost."""
    names = design.FIELDS["policy.name"].about.choices
    favouring = [policy.name for policy in POLICIES if policy().needs_running_sums]
    others = {name: words for name, words in names.items() if name not in favouring}
    return others | {name: f"{names[name]}; far less power" for name in favouring}


_BY_TYPE: dict[Any, Control] = {
    bool: controls.CHECKBOX,
    int: controls.WHOLE,
    float: controls.NUMBER,
    str: controls.TEXT,
    list[int]: controls.WHOLES,
    list[str]: controls.LINES,
}
_OWN_CONTROLS = {
    "outcome.higher_is_better": controls.YES_NO,
    "blinding": Control("radio", lambda text: None if text == OPEN_LABEL else text),
    "sites": controls.SITES,
    "strata": controls.STRATA,
    "covariates": controls.COVARIATES,
    "eligibility": controls.CRITERIA,
    "plan.looks": Control("text", _read_looks, _write_looks),
    "plan.harm": controls.RADIO,
    "policy.name": controls.SELECT,
    "policy.ratio": controls.RATIO,
    "balance.weights": controls.NUMBER_CODES._replace(write=_write_weights),
}
_HOW_TO_TYPE = {
    "arms": "One on each line.",
    "sites": "One on each line.",
    "strata": "One factor on each line, like “Age: under 65, 65 or over”.",
    "covariates": "One on each line, like “Age: number”, “Weight: number from 30 to 250” or “Smoker: no, yes”.",
    "eligibility": "One on each line, like “Consent: Has given written consent”.",
    "balance.weights": "One on each line, like “Age = 2”.",
}
_PRESENTED: dict[str, dict[str, Any]] = {
    "outcome.higher_is_better": {
        "label": "Which outcome is better?",
        "choices": {"yes": "Higher, or yes", "no": "Lower, or no"},
    },
    "max_participants": {"blank": "No limit, which only an open-ended trial may have"},
    "blinding": {"choices": {OPEN_LABEL: "Open-label", **design.FIELDS["blinding"].about.choices}},
    "plan.spending": {"kind": controls.TEXT, "choices": {}},
    "plan.harm": {"choices": plan_fields.HARM_CHOICES},
    "policy.name": {"choices": _methods(), "blank": "Usual"},
    "balance.name": {"choices": {USUAL: "Usual", **design.FIELDS["balance.name"].about.choices}},
}
"""Where the form asks a question, or offers an answer that stands for leaving the field out."""
_PLANNED = Field(
    "planned",
    "Is it a group-sequential trial?",
    "It then has interim analyses at set points and ends in a conclusion, and its maximum sample size is fixed from "
    "the first of them. An open-ended trial may stop at any time, but a conclusion takes far more people.",
    controls.YES_NO,
    {"yes": "Yes: group-sequential", "no": "No: open-ended"},
    required=True,
    section=Topic.TRIAL.heading,
)


def _plain_type(annotation: Any) -> Any:
    """The type without its limits, and without None."""
    origin = get_origin(annotation)
    arguments = [each for each in get_args(annotation) if each is not NoneType]
    if origin in (Annotated, Union, UnionType):
        return _plain_type(arguments[0])
    if origin is list:
        return origin[_plain_type(arguments[0])]
    return annotation


def _control(path: str, field: design.DesignField) -> Control:
    if path in _OWN_CONTROLS:
        return _OWN_CONTROLS[path]
    if field.about.choices:
        return controls.RADIO
    if _plain_type(field.type) not in _BY_TYPE:
        raise TypeError(f"No control suits the design field {path}. Give it choices, or add one to _OWN_CONTROLS.")
    return _BY_TYPE[_plain_type(field.type)]


def _form_field(path: str, field: design.DesignField, topic: Topic) -> Field:
    about = field.about
    derived = Field(
        name=path,
        label=about.label,
        help=f"{about.help} {_HOW_TO_TYPE.get(path, '')}".strip(),
        kind=_control(path, field),
        choices=about.choices,
        required=about.required,
        section=topic.question or topic.heading,
        when=about.only_if,
    )
    return replace(derived, **_PRESENTED.get(path, {}))


def _all_fields() -> list[Field]:
    fields = []
    for path, field in design.FIELDS.items():
        if path == "max_participants":
            fields.append(_PLANNED)
        if field.about.topic is not None:
            fields += plan_fields.parts_of(_form_field(path, field, field.about.topic))
    return fields


FIELDS = _all_fields()
HEADINGS = {topic.question or topic.heading: topic.heading for topic in Topic}
"""The heading of each section of the form, where the design is shown."""
