"""How a design changes: what a request means, and what may change once people are enrolled."""

import json
from copy import deepcopy
from typing import Any

from iabtrial.described import Until
from iabtrial.domain.design.fields import GROUPS, fixed_at, for_the_unblinded, value_at
from iabtrial.domain.design.outcome import can_adapt_unplanned, carried_over
from iabtrial.domain.design.policy import PolicySpec
from iabtrial.domain.design.spec import FIXED_POLICY, PLANNED_POLICY, Design
from iabtrial.domain.roles import Actor, Permission
from iabtrial.domain.trial.state import Trial
from iabtrial.errors import Conflict, Forbidden, InvalidInput, mentioning
from iabtrial.values import parse

DesignDocument = dict[str, Any]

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
    return [path for path in DERIVED if value_at(given, path) is None and value_at(resolved, path) is not None]


def amended(trial: Trial, changes: DesignDocument) -> Design:
    """The design with these changes.

    A group of fields is merged with its current values, except for `outcome_due`, `balance` and a `policy` that has a
    name. Those, like any other field, are replaced whole.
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
    """Remove balance weights that equal the default, so that their factors can be removed too."""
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
    return name in GROUPS and name not in ("outcome_due", "balance")


def _following(trial: Trial) -> list[str]:
    """The derived values that nobody chose, and that must therefore be worked out again."""
    paths = trial.defaulted
    if paths is None:
        paths = [path for path in DERIVED if _equals_its_default(trial.document, path)]
    if trial.enrolled:
        frozen = _frozen_at_enrolment(trial.document)
        return [path for path in paths if path not in frozen]
    return paths


def _equals_its_default(document: DesignDocument, path: str) -> bool:
    """Whether a value equals its default. Format 1 did not record which were chosen, so such a one counts as not."""
    derived = parse(Design, _without(document, ["policy.block_sizes", path])).resolved()
    return bool(value_at(derived, path) == value_at(document, path))


def _never_changing(design: DesignDocument, status: str) -> list[str]:
    """What even a trial with nobody in it cannot change. A draft may change more."""
    kind = design["outcome"]["kind"]
    if status == "draft":
        return fixed_at(Until.CREATION, kind)
    return fixed_at(Until.OPENING, kind) + fixed_at(Until.CREATION, kind)


def _frozen_at_enrolment(design: DesignDocument) -> list[str]:
    return fixed_at(Until.ENROLMENT, design["outcome"]["kind"])


def unchangeable(design: DesignDocument, status: str, enrolled: int, actor: Actor) -> list[str]:
    """The paths at which this person can save no change.

    It leaves out what the first interim analysis fixes, because blinded people may not know that one has been taken.
    """
    paths = _never_changing(design, status)
    if not enrolled:
        return paths
    paths += _frozen_at_enrolment(design)
    if not actor.may(Permission.UNBLIND):
        paths += for_the_unblinded()
    # These can be added to, but not begun.
    paths += [name for name in ("sites", "strata") if not design[name]]
    if design.get("plan") and not design.get("covariates"):
        paths.append("covariates")
    return paths


def require_may_change(actor: Actor, trial: Trial, new: DesignDocument) -> None:
    """Refuse changes to the stopping rules from blinded users, who could infer the effect from when it pauses."""
    if not trial.enrolled or actor.may(Permission.UNBLIND):
        return
    if path := _first_changed(for_the_unblinded(), trial.document, new):
        raise Forbidden(
            "Once anyone is enrolled, only an admin can change when the trial stops: whether a new rule is met "
            "would tell you of the results.",
            field=path,
        )


def check_change(trial: Trial, new: DesignDocument, reason: str | None) -> None:
    """Refuse a new design that this trial can no longer take. The service and `verify` both apply this."""
    old = trial.document
    if path := _first_changed(_never_changing(old, trial.status), old, new):
        raise InvalidInput(
            mentioning("A trial's {it} never changes. Create another trial instead.", it=path), field=path
        )
    if trial.kits_loaded:
        _check_kits_still_fit(old, new)
    if not trial.enrolled:
        return
    if reason is None:
        raise Conflict("The design was frozen at the first assignment. Make an amendment, with a reason.")
    _check_plan(trial, old, new)
    if path := _first_changed(_frozen_at_enrolment(old), old, new):
        raise _frozen(path)
    _check_sites(old["sites"], new["sites"])
    _check_strata(old["strata"], new["strata"])
    _check_covariates(old.get("covariates", {}), new.get("covariates", {}), planned="plan" in old)
    if new["max_participants"] is not None and new["max_participants"] < trial.enrolled:
        raise Conflict(f"{trial.enrolled} participants are already enrolled.", field="max_participants")


def _first_changed(paths: list[str], old: DesignDocument, new: DesignDocument) -> str | None:
    return next((path for path in paths if value_at(new, path) != value_at(old, path)), None)


def _check_kits_still_fit(old: DesignDocument, new: DesignDocument) -> None:
    for name in ("blinding", "arms"):
        if new.get(name) != old.get(name):
            raise Conflict(mentioning("{it} cannot change once kits are loaded.", it=name), field=name)
    if not set(old["sites"]) <= set(new["sites"]):
        whole = _as_sent(old["sites"], new["sites"])
        raise Conflict(f"Once kits are loaded, sites can only be added. Send the whole list: {whole}.", field="sites")


def _check_plan(trial: Trial, old: DesignDocument, new: DesignDocument) -> None:
    if ("plan" in new) != ("plan" in old):
        raise Conflict(
            "A trial cannot gain or lose a group-sequential design once anyone is enrolled: its type I error is "
            "counted from the start.",
            field="plan",
        )
    if not trial.progress.looks:
        return
    if path := _first_changed(fixed_at(Until.FIRST_ANALYSIS, old["outcome"]["kind"]), old, new):
        why = " The type I error rate rests on its having been fixed before any result was known."
        raise Conflict(mentioning("{it} cannot change after the first interim analysis.", it=path) + why, field=path)


def _frozen(path: str) -> Conflict:
    advice = " To stop assigning one, close it." if path == "arms" else ""
    return Conflict(mentioning("{it} cannot change once anyone is enrolled.", it=path) + advice, field=path)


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
        message = "Once anyone is enrolled, a group-sequential trial cannot gain a covariate: its analysis is fixed."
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


def _without(document: DesignDocument, paths: list[str]) -> DesignDocument:
    document = deepcopy(document)
    for path in paths:
        name, _, part = path.partition(".")
        if part:
            document[name].pop(part, None)
        else:
            document.pop(name, None)
    return document
