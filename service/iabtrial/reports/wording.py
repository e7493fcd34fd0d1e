"""A design's fields and values, and changes to them, as trial staff would say them."""

from collections.abc import Iterator, Mapping
from decimal import Decimal
from typing import Any

from iabtrial.described import WITHOUT_PLAN
from iabtrial.domain.design.fields import FIELDS, by_path
from iabtrial.stats.policies.optimal import Optimal

TRIAL_STATUS = {"draft": "Draft", "open": "Enrolling", "paused": "Paused", "closed": "Closed", "locked": "Locked"}
NO_ANALYSIS = {
    "stopped": "the trial had concluded, or had stopped for futility",
    "too_many": "the trial had had as many as it may",
    "no_new_outcomes": "there were no more outcomes to analyse than at the last",
}
"""Why a request for an interim analysis brought none."""
_SITE_FIELDS = {"status": "Status", "target": "Target", "cap": "Cap"}
_MOST_TYPED_FIGURES = 12
_SHOWN_FIGURES = 3


def setting(value: float) -> str:
    """A number as it was typed, with no exponent. One that was worked out, such as 0.2 ÷ 3, is cut to three figures."""
    exact = Decimal(repr(value)).normalize()
    if len(exact.as_tuple().digits) > _MOST_TYPED_FIGURES:
        exact = Decimal(f"{value:.{_SHOWN_FIGURES}g}")
    return f"{exact:,f}"


def method(name: str, arms: int) -> str:
    """An allocation policy in words, with the name that a protocol would cite."""
    if name == Optimal.name and arms == 2:
        return f"1:1 throughout ({name})"
    return value_in_words("policy.name", name)


def design_in_words(design: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """The label and value of each field that is set, but for stopping rules that a group-sequential design replaces."""
    values = _set_values(design)
    for path, field in FIELDS.items():
        is_replaced = design.get("plan") and WITHOUT_PLAN in field.about.only_if.split("&")
        if path == "policy.name":
            yield field.about.label, method(values[path], len(design["arms"]))
        elif path in values and not is_replaced:
            yield field.about.label, value_in_words(path, values[path])


def design_changes(before: Mapping[str, Any], after: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Each field that differs, with `before → after`."""
    old, new = _set_values(before), _set_values(after)
    for path, field in FIELDS.items():
        if old.get(path) != new.get(path):
            yield field.about.label, _change(path, old.get(path), new.get(path))


def site_changes(before: Mapping[str, Any], after: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for name, label in _SITE_FIELDS.items():
        old, new = before.get(name), after.get(name)
        if old == new:
            continue
        if name == "status":
            yield label, status_change(before[name], after[name])
        else:
            yield label, _change(name, old, new)


def status_change(before: str, after: str) -> str:
    return f"{TRIAL_STATUS[before]} → {TRIAL_STATUS[after]}"


def _set_values(design: Mapping[str, Any]) -> dict[str, Any]:
    return {path: value for path, value in by_path(design).items() if value not in (None, [], {})}


def _change(name: str, old: Any, new: Any) -> str:
    if name == "sites" and old and new and set(old) < set(new):
        return f"added {value_in_words(name, [site for site in new if site not in old])}"
    return f"{value_in_words(name, old)} → {value_in_words(name, new)}"


def value_in_words(name: str, value: Any) -> str:
    if value is None:
        return "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if name == "covariates":
        return "; ".join(f"{covariate} ({_covariate(spec)})" for covariate, spec in value.items())
    if isinstance(value, Mapping):
        return "; ".join(f"{key} ({value_in_words('', each)})" for key, each in value.items())
    if isinstance(value, list):
        separator = ":" if name == "policy.ratio" else ", "
        return separator.join(value_in_words("", each) for each in value)
    if isinstance(value, str):
        choices = FIELDS[name].about.choices if name in FIELDS else {}
        return choices.get(value, value)
    return setting(value)


def _covariate(spec: Mapping[str, Any]) -> str:
    if spec.get("levels"):
        return ", ".join(spec["levels"])
    ends = (("at least", spec.get("min")), ("at most", spec.get("max")))
    return ", ".join(["a number", *(f"{words} {setting(end)}" for words, end in ends if end is not None)])
