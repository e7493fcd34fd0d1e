"""Between a trial's design and what is typed in its form."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from iabtrial.console import plan_fields
from iabtrial.console.controls import CHECKBOX, NUMBER, WHOLE
from iabtrial.console.design_fields import FIELDS, HEADINGS, OPEN_LABEL, USUAL
from iabtrial.console.forms import Field, Form, written
from iabtrial.described import WITH_PLAN, WITHOUT_PLAN
from iabtrial.domain.design.plan import PlanSpec, StoppingSpec
from iabtrial.domain.design.spec import Design
from iabtrial.domain.roles import Actor
from iabtrial.domain.trial.amendments import unchangeable
from iabtrial.errors import Fault, invalid_fields
from iabtrial.messages.trials import TrialView
from iabtrial.outcomes import KINDS
from iabtrial.reports import wording

Typed = Mapping[str, str]


def typed_for(design: Mapping[str, Any]) -> dict[str, str]:
    """A design as the form shows it. Choices that do not apply to it hold their defaults, ready for a change."""
    balance = design.get("balance") or USUAL
    shown = {
        "planned": design.get("plan") is not None,
        "blinding": design.get("blinding") or OPEN_LABEL,
        "outcome": _default_choices() | design["outcome"],
        "plan": plan_fields.as_shown(design.get("plan") or PlanSpec().model_dump()),
        "balance": {"name": balance} if isinstance(balance, str) else balance,
    }
    return written(FIELDS, {**design, **shown})


def _default_choices() -> dict[str, Any]:
    """The default of each setting, of any kind of outcome, that is chosen from a list."""
    return {
        name: getattr(kind, name)
        for kind in KINDS.values()
        for name, setting in kind.settings().items()
        if setting.about.choices and not setting.is_required
    }


def defaults() -> dict[str, str]:
    """A blank form: group-sequential, with no direction chosen, and a method that follows the other choices."""
    planned = Design(id="new", arms=["a", "b"], plan=PlanSpec(), stratify_by_site=True)
    typed = typed_for(planned.model_dump() | {"balance": None})
    return typed | {"id": "", "arms": "", "outcome.higher_is_better": "", "policy.name": ""}


def answered(form: Form, trial: TrialView | None) -> set[str]:
    """The sections that hold more than a trial gets by leaving them alone."""
    usual = defaults() if trial is None else _left_alone(trial)
    applying = [each for each in form.fields if each.section and each.applies(form.typed)]
    return {each.section for each in applying if _tidy(form.typed[each.name]) != usual[each.name]}


def _left_alone(trial: TrialView) -> dict[str, str]:
    plan = None if trial.plan is None else PlanSpec()
    return typed_for(
        Design(id=trial.id, arms=trial.arms, plan=plan, max_participants=trial.max_participants).resolved()
    )


def _tidy(text: str) -> str:
    return text.replace("\r\n", "\n").strip()


def restore_hidden(form: Form, began: Typed) -> None:
    """Put back the first values of fields that the script hid, which a browser does not send."""
    for each in form.fields:
        if not each.applies(form.typed) and not form.typed[each.name]:
            form.typed[each.name] = began[each.name]


def _applying(form: Form, began: Typed) -> Form:
    """The form without the fields that the page's script hides. With no script, what is typed in one is refused."""
    strays = [
        Fault(each.name, f"{form.condition(each)} Change that, or clear this.")
        for each in form.fields
        if not each.applies(form.typed)
        and each.kind.control != "radio"  # Which nobody can clear.
        and _tidy(form.typed[each.name]) not in ("", began[each.name])
    ]
    if strays:
        raise invalid_fields(strays)
    return Form([each for each in form.fields if each.applies(form.typed)], form.typed)


def _read(form: Form) -> dict[str, Any]:
    values = form.read()
    values.pop("planned", None)
    if "plan" in values:
        values["plan"] = plan_fields.as_sent(values["plan"])
    if values.get("balance", {}).get("name", USUAL) == USUAL:
        values.pop("balance", None)
    return values


def design(form: Form) -> dict[str, Any]:
    """The design of a new trial."""
    values = _read(_applying(form, defaults()))
    if "sites" not in values:
        del values["stratify_by_site"]
    return values


def changeable(trial: TrialView, actor: Actor) -> list[Field]:
    """The fields in which this person could save a change."""
    design = dict(trial)
    fixed = unchangeable(design, trial.status, trial.enrolled or 0, actor)
    if trial.enrolled:
        fixed.append("planned")
    now = typed_for(design)
    settled = {name: text for name, text in now.items() if _is_among(name, fixed)}
    fields = [each for each in FIELDS if each.name not in settled and each.applies(settled)]
    # A saved design names its method.
    return [replace(each, required=True, blank="") if each.name == "policy.name" else each for each in fields]


def _is_among(name: str, paths: list[str]) -> bool:
    return name in paths or name.partition(".")[0] in paths


def changes(form: Form, trial: TrialView) -> dict[str, Any]:
    """The amendment: only the edited fields, so that the others keep their values or go on following defaults."""
    before = typed_for(dict(trial))
    applying = _applying(form, before)
    values = _read(applying)
    planned = form.typed.get("planned", before["planned"]) == "yes"
    found: dict[str, Any] = {}
    for name in _edited(form, applying, before, planned):
        part, dot, inner = name.partition(".")
        if part == "plan":
            inner = plan_fields.WHOLE_OF.get(inner, inner)
        if dot:
            # An emptied field is sent as None, which resets it.
            found.setdefault(part, {})[inner] = values.get(part, {}).get(inner)
        else:
            found[part] = values.get(part, Design.model_fields[part].default)
    if found.get("stopping", {}).get("superiority", False) is None:
        found["stopping"]["superiority"] = False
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


def _edited(form: Form, applying: Form, before: Typed, planned: bool) -> Iterator[str]:
    """The fields that were changed. One that has ceased to apply counts as emptied, unless the plan came or went."""
    other_kind = WITHOUT_PLAN if planned else WITH_PLAN
    for each in form.fields:
        if not each.section or each.name == "planned" or other_kind in each.conditions:
            continue
        if each in applying.fields:
            if _tidy(form.typed[each.name]) != before[each.name]:
                yield each.name
        elif before[each.name] and each.kind.control != "radio":
            yield each.name


def summary(trial: TrialView) -> Iterator[tuple[str, Field, str]]:
    """Each choice that has a value, in the form's words, with its heading."""
    typed = typed_for(dict(trial))
    for each in FIELDS:
        text = _in_words(each, typed[each.name], trial)
        if text and each.applies(typed):
            yield HEADINGS[each.section], each, text


def _in_words(field: Field, text: str, trial: TrialView) -> str:
    if field.kind is CHECKBOX:
        return "Yes" if text else "No"
    if not text:
        return ""
    if field.kind is NUMBER:
        return wording.setting(float(text))
    if field.kind is WHOLE:
        return wording.setting(int(text))
    if field.name == "policy.name":
        return wording.method(text, len(trial.arms))
    if field.name == "plan.spending":
        return wording.value_in_words(field.name, text)
    return field.choices.get(text, text)
