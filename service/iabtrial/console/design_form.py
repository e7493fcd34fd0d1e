"""Between a trial's design and what is typed in its form."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from iabtrial.console.design_fields import FIELDS, OPEN, PLANNED, UNPLANNED, USUAL
from iabtrial.console.forms import (
    CHECKBOX,
    NUMBER,
    WHOLE,
    Field,
    Form,
    written,
)
from iabtrial.domain.amendments import frozen, never_changing
from iabtrial.domain.design import Design, StoppingSpec
from iabtrial.domain.plan_spec import PlanSpec
from iabtrial.messages.trials import TrialView
from iabtrial.reports import wording


def typed_for(design: Mapping[str, Any]) -> dict[str, str]:
    """A design as the form shows it. With no plan, the plan's fields hold their defaults, ready to be chosen."""
    balance = design.get("balance") or USUAL
    shown = {
        "planned": design.get("plan") is not None,
        "blinding": design.get("blinding") or OPEN,
        "plan": design.get("plan") or PlanSpec().model_dump(),
        "balance": {"name": balance} if isinstance(balance, str) else balance,
    }
    return written(FIELDS, {**design, **shown})


def defaults() -> dict[str, str]:
    """A planned design's own, except that which direction is better has to be chosen."""
    planned = Design(id="new", arms=["a", "b"], plan=PlanSpec(), stratify_by_site=True)
    typed = typed_for(planned.model_dump() | {"balance": None})
    return typed | {"id": "", "arms": "", "outcome.higher_is_better": ""}


def _for_kind(fields: Iterable[Field], planned: bool) -> list[Field]:
    """Without the fields of the other kind of trial, which a browser sends only if it runs no script."""
    other_kind = UNPLANNED if planned else PLANNED
    return [each for each in fields if each.when != other_kind]


def _read(form: Form, planned: bool) -> dict[str, Any]:
    values = Form(_for_kind(form.fields, planned), form.typed).read()
    values.pop("planned", None)
    if values.get("balance", {}).get("name", USUAL) == USUAL:
        values.pop("balance", None)
    return values


def design(form: Form) -> dict[str, Any]:
    """The design of a new trial."""
    return _read(form, form.typed["planned"] == "yes")


def changeable(trial: TrialView) -> list[Field]:
    fields, fixed = FIELDS, {*never_changing(trial.status)}
    if trial.enrolled:
        fields = _for_kind(FIELDS, trial.plan is not None)
        fixed |= {*frozen(trial.outcome), "planned"}
    return [each for each in fields if not fixed & {each.name, each.name.partition(".")[0]}]


def changes(form: Form, trial: TrialView) -> dict[str, Any]:
    """Only what was edited, so that everything else keeps its value, or goes on following its default."""
    before = typed_for(dict(trial))
    planned = (form.typed.get("planned") or before["planned"]) == "yes"
    values = _read(form, planned)
    found: dict[str, Any] = {}
    for each in _for_kind(changeable(trial), planned):
        typed = form.typed[each.name].replace("\r\n", "\n").strip()
        if typed == before[each.name] or each.name == "planned":
            continue
        part, dot, name = each.name.partition(".")
        if dot:
            # An emptied field is sent as None, which resets it.
            found.setdefault(part, {})[name] = values.get(part, {}).get(name)
        else:
            found[part] = values.get(part, Design.model_fields[part].default)
    # These are replaced whole, so the parts that were left as they stood are sent too.
    if "name" in found.get("policy", {}):
        found["policy"] = values["policy"]
    if "outcome_due" in found:
        due = values.get("outcome_due", {})
        found["outcome_due"] = due if "days" in due else None
    if "balance" in found:
        found["balance"] = values.get("balance")
    if planned != (trial.plan is not None):
        found["plan"] = values.get("plan")
    if planned and trial.plan is None:
        replaced = StoppingSpec().model_dump(include={"futility_margin", "equivalence_margin", "alpha"})
        found["stopping"] = found.get("stopping", {}) | replaced
    return found


def summary(trial: TrialView) -> Iterator[tuple[Field, str]]:
    """Each choice that has a value, in the form's words."""
    typed = typed_for(dict(trial))
    for each in _for_kind(FIELDS, trial.plan is not None):
        text = typed[each.name]
        if each.kind is CHECKBOX:
            yield each, "Yes" if text else "No"
        elif text and each.kind is NUMBER:
            yield each, wording.setting(float(text))
        elif text and each.kind is WHOLE:
            yield each, wording.setting(int(text))
        elif text and each.name in ("policy.name", "plan.spending"):
            yield each, wording.value_in_words(each.name, text)
        elif text:
            yield each, each.choices.get(text, text)
