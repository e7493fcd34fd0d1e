"""How a design changes: what a request means, and what may change once people are enrolled."""

import json
from copy import deepcopy
from typing import Any

from iabtrial.domain.design.outcome import can_adapt_unplanned, carried_over
from iabtrial.domain.design.policy import PolicySpec
from iabtrial.domain.design.spec import FIXED_POLICY, PLANNED_POLICY, Design
from iabtrial.domain.trial.state import Trial
from iabtrial.errors import Conflict, InvalidInput
from iabtrial.outcomes.time_to_event import TimeToEvent
from iabtrial.values import parse

DesignDocument = dict[str, Any]

NEVER_CHANGE = ("id", "mode", "seed")
FROZEN = (
    "arms",
    "planned_size",
    "off_protocol",
    "stratify_by_site",
    "balance",
    "blinding",
    "outcome.kind",
    "outcome.higher_is_better",
    "outcome.horizon",
    "outcome.measure",
)
"""No amendment can change these, because what is already recorded would then mean something else."""

FROZEN_BY_A_LOOK = ("plan", "max_participants", "policy", "burn_in", "min_probability", "update_every")
"""A plan's error rate rests on these having been fixed before anyone knew a result."""

DERIVED = (
    "burn_in",
    "min_probability",
    "planned_size",
    "policy.block_sizes",
    "policy.ratio",
    "stopping.look_every",
    "outcome_due",
)
"""These have defaults that come from other fields, and follow those fields unless someone chose a value."""


def defaulted(design: Design) -> list[str]:
    """The derived values that a design leaves to their defaults."""
    given = design.model_dump()
    resolved = design.resolved()
    return [path for path in DERIVED if _value(given, path) is None and _value(resolved, path) is not None]


def amended(trial: Trial, changes: DesignDocument) -> Design:
    """The design with these changes.

    `outcome`, `stopping`, `plan` and a `policy` that names none are merged with their current values. Any other
    field is replaced whole.
    """
    arms = changes.get("arms")
    if trial.enrolled and isinstance(arms, list) and len(arms) != len(trial.design.arms):
        raise _frozen("arms")
    document = _without(trial.document, _following(trial))
    if not trial.enrolled:
        _drop_default_weights(document)
        _drop_plan_defaults(document, changes)
    if isinstance(changes.get("outcome"), dict):
        document["outcome"] = carried_over(document["outcome"], changes["outcome"].get("kind"))
    for name, change in changes.items():
        if _merges(name, change):
            document[name] = document.get(name, {}) | change
        else:
            document[name] = change
    if isinstance(document.get("plan"), dict):
        # Null brings back a default.
        document["plan"] = {name: value for name, value in document["plan"].items() if value is not None}
    return parse(Design, document)


def _drop_plan_defaults(document: DesignDocument, changes: DesignDocument) -> None:
    """When a plan comes or goes, the default policy and balance follow it."""
    had_plan = "plan" in document
    if "plan" not in changes or had_plan == (changes["plan"] is not None):
        return
    unplanned_policy = PolicySpec().name if can_adapt_unplanned(document["outcome"]) else FIXED_POLICY
    default_policy = PLANNED_POLICY if had_plan else unplanned_policy
    if document["policy"]["name"] == default_policy:
        del document["policy"]["name"], document["policy"]["version"]
    if had_plan and document.get("balance") == "minimisation":
        del document["balance"]


def _drop_default_weights(document: DesignDocument) -> None:
    """A weight of 1 is written out again if its factor stays, and must not stand in the way if it goes."""
    balance = document.get("balance")
    if not isinstance(balance, dict):
        return
    balance["weights"] = {factor: weight for factor, weight in balance["weights"].items() if weight != 1}
    if balance.get("site_weight") == 1:
        del balance["site_weight"]


def _merges(name: str, change: object) -> bool:
    if not isinstance(change, dict):
        return False
    if name == "policy":
        return "name" not in change
    return name in ("outcome", "stopping", "plan")


def _following(trial: Trial) -> list[str]:
    """The values to derive again."""
    paths = trial.defaulted
    if paths is None:
        paths = [path for path in DERIVED if _equals_its_default(trial.document, path)]
    if trial.enrolled:
        return [path for path in paths if path not in FROZEN]
    return paths


def _equals_its_default(document: DesignDocument, path: str) -> bool:
    """Format 1 did not record which values were chosen, so this stands in."""
    derived = parse(Design, _without(document, ["policy.block_sizes", path])).resolved()
    return bool(_value(derived, path) == _value(document, path))


def never_changing(status: str) -> tuple[str, ...]:
    """A draft may still change its mode. A seed stays, and no design with one can be live."""
    return ("id", "seed") if status == "draft" else NEVER_CHANGE


def frozen(outcome: DesignDocument) -> tuple[str, ...]:
    """Times are worked out in their unit. A number's is only a label, which can be added or put right."""
    if outcome["kind"] == TimeToEvent.name:
        return (*FROZEN, "outcome.unit")
    return FROZEN


def check_change(trial: Trial, new: DesignDocument, reason: str | None) -> None:
    old = trial.document
    for name in never_changing(trial.status):
        if new[name] != old[name]:
            raise InvalidInput(f"A trial's {name} never changes. Create another trial instead.", field=name)
    if trial.kits_loaded:
        _check_kits_still_fit(old, new)
    if not trial.enrolled:
        return
    if reason is None:
        raise Conflict("The design was frozen at the first assignment. Make an amendment, with a reason.")
    _check_plan(trial, old, new)
    for path in frozen(old["outcome"]):
        if _value(new, path) != _value(old, path):
            raise _frozen(path)
    _check_sites(old["sites"], new["sites"])
    _check_strata(old["strata"], new["strata"])
    _check_covariates(old.get("covariates", {}), new.get("covariates", {}), planned="plan" in old)
    if new["max_participants"] is not None and new["max_participants"] < trial.enrolled:
        raise Conflict(f"{trial.enrolled} participants are already enrolled.", field="max_participants")


def _check_kits_still_fit(old: DesignDocument, new: DesignDocument) -> None:
    for name in ("blinding", "arms"):
        if new.get(name) != old.get(name):
            raise Conflict(f"{name} cannot change once kits are loaded.", field=name)
    if not set(old["sites"]) <= set(new["sites"]):
        whole = _as_sent(old["sites"], new["sites"])
        raise Conflict(f"Once kits are loaded, sites can only be added. Send the whole list: {whole}.", field="sites")


def _check_plan(trial: Trial, old: DesignDocument, new: DesignDocument) -> None:
    if ("plan" in new) != ("plan" in old):
        raise Conflict(
            "A trial cannot gain or lose a plan once anyone is enrolled: its error rate is counted from the start.",
            field="plan",
        )
    if not trial.progress.looks:
        return
    for name in FROZEN_BY_A_LOOK:
        if new[name] != old[name]:
            raise Conflict(
                f"{name} cannot change once a look has been taken. The plan's error rate rests on its having been "
                "fixed before any result was known.",
                field=name,
            )


def _frozen(path: str) -> Conflict:
    advice = " To stop assigning one, close it." if path == "arms" else ""
    return Conflict(f"{path} cannot change once anyone is enrolled.{advice}", field=path)


def _check_sites(old: list[str], new: list[str]) -> None:
    if new and not old:
        raise Conflict(
            "This trial enrolled people with no list of sites, so it cannot gain one. Any site can be given.",
            field="sites",
        )
    if not set(old) <= set(new):
        raise Conflict(
            "Once anyone is enrolled, sites can only be added. Send the whole list, with the present sites in it: "
            f"{_as_sent(old, new)}.",
            field="sites",
        )


def _check_strata(old: dict[str, list[str]], new: dict[str, list[str]]) -> None:
    only = "Once anyone is enrolled, strata can only gain levels."
    if new.keys() != old.keys():
        factors = ", ".join(map(repr, old)) or "none"
        raise Conflict(f"{only} Send every present factor, and no other: {factors}.", field="strata")
    for factor, levels in old.items():
        if not set(levels) <= set(new[factor]):
            whole = _as_sent(levels, new[factor])
            raise Conflict(f"{only} Send the whole list for {factor!r}: {whole}.", field="strata")


def _check_covariates(old: dict[str, DesignDocument], new: dict[str, DesignDocument], *, planned: bool) -> None:
    if planned and not new.keys() <= old.keys():
        message = "A planned trial cannot gain a covariate once anyone is enrolled: its analysis is fixed in advance."
        raise Conflict(message, field="covariates")
    for name, spec in old.items():
        if name not in new or ("levels" in spec) != ("levels" in new[name]):
            message = f"Once anyone is enrolled, the covariate {name!r} must stay, and be of the same kind."
            raise Conflict(message, field="covariates")
        if not set(spec.get("levels", ())) <= set(new[name].get("levels", ())):
            whole = _as_sent(spec["levels"], new[name]["levels"])
            message = f"Once anyone is enrolled, {name!r} can only gain levels. Send the whole list: {whole}."
            raise Conflict(message, field="covariates")


def _as_sent(old: list[str], new: list[str]) -> str:
    added = [name for name in new if name not in old]
    return json.dumps([*old, *added], ensure_ascii=False)


def _value(document: DesignDocument, path: str) -> Any:
    name, _, part = path.partition(".")
    return document[name].get(part) if part else document.get(name)


def _without(document: DesignDocument, paths: list[str]) -> DesignDocument:
    document = deepcopy(document)
    for path in paths:
        name, _, part = path.partition(".")
        if part:
            document[name].pop(part, None)
        else:
            document.pop(name, None)
    return document
