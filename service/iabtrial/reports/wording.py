"""A design's fields and values, and changes to them, as trial staff would say them."""

from collections.abc import Iterator, Mapping
from decimal import Decimal
from typing import Any

TRIAL_STATUS = {"draft": "Draft", "open": "Enrolling", "paused": "Paused", "closed": "Closed", "locked": "Locked"}
METHODS = {
    "2sls-optimal": "Fewest participants; needs a plan",
    "permuted-block": "Fixed: a ratio of your choice",
    "uniform": "Fixed: equal chances",
    "2sls-directed": "Most people on the best treatment; far less power",
    "2sls-epsilon-decay": "Adaptive, with a falling share at random",
    "2sls-fixed-schedule": "Adaptive, with a minimum for each arm",
    "2sls-adaptive": "Adaptive, with a self-tuning minimum",
    "thompson-itt": "Response-adaptive by arm assigned",
    "ucb-itt": "Highest upper limit by arm assigned",
    "ucb-at": "Highest upper limit by treatment taken",
}
"""As they are offered to someone who is choosing."""
_METHODS_IN_USE = METHODS | {
    "2sls-optimal": "Adaptive: each look sets the ratio that needs fewest participants",
    "permuted-block": "Fixed ratio",
    "2sls-directed": "Adaptive, towards most people taking the best treatment",
}

DESIGN_FIELDS = {
    "id": "Short ID",
    "title": "Title",
    "mode": "Purpose",
    "seed": "Seed",
    "arms": "Arms",
    "blinding": "Blinding",
    "low_stock": "Low stock",
    "max_participants": "Maximum size",
    "outcome.name": "Outcome",
    "outcome.unit": "Outcome’s unit",
    "outcome.kind": "Type of outcome",
    "outcome.higher_is_better": "Higher is better",
    "outcome.min": "Lowest possible outcome",
    "outcome.max": "Highest possible outcome",
    "outcome.horizon": "Horizon",
    "outcome.measure": "What is compared",
    "outcome_due.days": "Days until the outcome is due",
    "outcome_due.grace_days": "Days of grace",
    "plan.estimand": "What the plan tests",
    "plan.looks": "Planned looks",
    "plan.alpha": "The plan’s error rate",
    "plan.margin": "The plan’s margin",
    "plan.spending": "Spending function",
    "plan.futility": "Advice on futility",
    "plan.drop_arms": "Close a futile arm automatically",
    "sites": "Sites",
    "stratify_by_site": "Stratify by site",
    "strata": "Strata",
    "covariates": "Covariates",
    "eligibility": "Eligibility checklist",
    "id_pattern": "Form of participant IDs",
    "policy.name": "Allocation method",
    "policy.version": "Version of the method",
    "policy.ratio": "Allocation ratio",
    "policy.block_sizes": "Block sizes",
    "policy.alpha": "Tuning value alpha",
    "policy.gamma": "Tuning value gamma",
    "policy.sd": "Standard deviation, for allocation",
    "balance.name": "Balance",
    "balance.probability": "Chance of the arm that balances best",
    "balance.weights": "Weights of the strata",
    "balance.site_weight": "Weight of the site",
    "burn_in": "Balanced start (burn-in)",
    "min_probability": "Minimum probability",
    "update_every": "Update interval",
    "off_protocol": "Those who take none of the treatments",
    "planned_size": "Planned size",
    "stopping.superiority": "Stop for superiority",
    "stopping.futility_margin": "Futility margin",
    "stopping.equivalence_margin": "Equivalence margin",
    "stopping.alpha": "Significance level",
    "stopping.min_outcomes": "Outcomes before the first look",
    "stopping.look_every": "Outcomes between looks",
    "stopping.auto_pause": "Pause enrolment when a rule is met",
}
_DESIGN_VALUES = {
    "mode": {"live": "Real participants", "simulation": "Simulation or training"},
    "blinding": {"double": "Double-blind"},
    "outcome.kind": {"continuous": "A number", "binary": "Yes or no", "time_to_event": "Time to an event"},
    "outcome.measure": {"restricted_mean": "Mean event-free time", "event_free": "Share event-free"},
    "plan.estimand": {"effect": "The effect of taking the treatment", "itt": "Intention to treat"},
    "plan.spending": {"obrien-fleming": "O'Brien–Fleming", "pocock": "Pocock"},
    "balance.name": {"minimisation": "Minimisation", "pocock-simon": "Pocock–Simon", "none": "None"},
    "off_protocol": {"exclude": "Left out of treatment effects", "control": "Counted as control"},
}
_REPLACED_BY_A_PLAN = {name for name in DESIGN_FIELDS if name.startswith("stopping.")} - {"stopping.auto_pause"}
_GROUPS = {name.partition(".")[0] for name in DESIGN_FIELDS if "." in name}
_SITE_FIELDS = {"status": "Status", "target": "Target", "cap": "Cap"}
_MOST_TYPED_FIGURES = 12
_SHOWN_FIGURES = 3


def setting(value: float) -> str:
    """A number as it was typed, with no exponent. One that was worked out, such as 0.2 ÷ 3, is cut to three figures."""
    exact = Decimal(repr(value)).normalize()
    if len(exact.as_tuple().digits) > _MOST_TYPED_FIGURES:
        exact = Decimal(f"{value:.{_SHOWN_FIGURES}g}")
    return f"{exact:,f}"


def method(name: str) -> str:
    """With the name that a protocol would cite."""
    return f"{_METHODS_IN_USE[name]} ({name})" if name in _METHODS_IN_USE else name


def design_in_words(design: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Each field that has a value and a part to play."""
    values = _flat(design)
    unused = _REPLACED_BY_A_PLAN if design.get("plan") else ()
    for name in _in_order(values):
        if name not in unused:
            yield _label(name), value_in_words(name, values[name])


def design_changes(before: Mapping[str, Any], after: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Each field that differs, with `before → after`."""
    old, new = _flat(before), _flat(after)
    for name in _in_order(old | new):
        if old.get(name) != new.get(name):
            yield _label(name), _change(name, old.get(name), new.get(name))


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


def _flat(design: Mapping[str, Any]) -> dict[str, Any]:
    """The values that are set, by the names of DESIGN_FIELDS."""
    values = {}
    for name, value in design.items():
        if name in _GROUPS and isinstance(value, Mapping):
            values.update({f"{name}.{part}": each for part, each in value.items()})
        elif name in _GROUPS:
            values[f"{name}.name"] = value
        else:
            values[name] = value
    return {name: value for name, value in values.items() if value not in (None, [], {})}


def _in_order(values: Mapping[str, Any]) -> list[str]:
    return [name for name in DESIGN_FIELDS | dict(values) if name in values]


def _label(name: str) -> str:
    return DESIGN_FIELDS.get(name) or name.replace(".", ", ").replace("_", " ").capitalize()


def _change(name: str, old: Any, new: Any) -> str:
    if name == "sites" and old and new and set(old) < set(new):
        return f"added {value_in_words(name, [site for site in new if site not in old])}"
    return f"{value_in_words(name, old)} → {value_in_words(name, new)}"


def value_in_words(name: str, value: Any) -> str:
    if value is None:
        return "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if name == "policy.name":
        return method(value)
    if name == "covariates":
        return "; ".join(f"{covariate} ({_covariate(spec)})" for covariate, spec in value.items())
    if isinstance(value, Mapping):
        return "; ".join(f"{key} ({value_in_words('', each)})" for key, each in value.items())
    if isinstance(value, list):
        separator = ":" if name == "policy.ratio" else ", "
        return separator.join(value_in_words("", each) for each in value)
    if isinstance(value, str):
        return _DESIGN_VALUES.get(name, {}).get(value, value)
    return setting(value)


def _covariate(spec: Mapping[str, Any]) -> str:
    if spec.get("levels"):
        return ", ".join(spec["levels"])
    ends = (("at least", spec.get("min")), ("at most", spec.get("max")))
    return ", ".join(["a number", *(f"{words} {setting(end)}" for words, end in ends if end is not None)])
