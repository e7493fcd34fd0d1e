"""What a new design may not say, and what it is warned of. A stored design is never held to these."""

from collections.abc import Iterable, Iterator

from iabtrial.domain.design.balance import DEFAULT_PROBABILITY
from iabtrial.domain.design.column_names import KIT_COLUMNS, clash, column_key
from iabtrial.domain.design.due_dates import MAX_DAYS
from iabtrial.domain.design.plan import StoppingSpec
from iabtrial.domain.design.spec import BLINDED, Design
from iabtrial.domain.identifiers import lookalike_key
from iabtrial.errors import Fault, invalid_fields, mentioning
from iabtrial.text import fold

LOW_FLOOR = 0.05
"""As a share of an equal allocation. Under this, the favoured arm can be over 95% certain."""
HIGH_PROBABILITY = 0.95


def check_new(design: Design, stored: Design | None = None) -> None:
    """Refuse the design's first problem. An amendment may keep those that the `stored` design already has."""
    known = [] if stored is None else list(_problems(stored))
    for problem in _problems(design):
        if problem not in known:
            raise invalid_fields([problem])


def check_margins(design: Design, *, is_yes_no: bool = False) -> None:
    """The part of `check_new` that matters to an analysis, or to a study of a design.

    `is_yes_no` says that the outcomes are yes or no, whatever the design calls them.
    """
    for problem in _margins_out_of_range(design, is_yes_no=is_yes_no):
        raise invalid_fields([problem])


def _problems(design: Design) -> Iterator[Fault]:
    yield from _unfit_plan(design)
    yield from _unfit_for_outcome(design)
    yield from _margins_out_of_range(design)
    yield from _unfit_balance(design)
    yield from _unfit_blinding(design)
    yield from _lookalikes("arms", design.arms)
    yield from _lookalikes("sites", design.sites)
    yield from _lookalikes("strata", design.strata)
    for factor, levels in design.strata.items():
        yield from _lookalikes(f"strata.{factor}", levels)
    for name, spec in design.covariate_specs.items():
        yield from _lookalikes(f"covariates.{name}", spec.levels or ())
    yield from _clashing_columns(design)
    if design.id_pattern is not None and not {"#", "@"} & set(design.id_pattern):
        yield Fault("id_pattern", "Only one ID has that form. Put # for each digit and @ for each letter.")


def _clashing_columns(design: Design) -> Iterator[Fault]:
    for field, names in (("strata", design.factors), ("covariates", design.covariate_specs)):
        for name in names:
            own = clash(name, design)
            if own is not None:
                advice = mentioning(" To balance on the site, use {stratify_by_site}.") if own == "site" else ""
                yield Fault(field, f"{name!r} clashes with the column {own!r}, which exports have. Rename it." + advice)
    seen = {lookalike_key(factor): factor for factor in design.factors}
    for name in design.covariate_specs:
        key = lookalike_key(name)
        if key in seen:
            yield Fault("covariates", f"{name!r} and {seen[key]!r} would share a column in exports. Keep one.")
        seen[key] = name


def _unfit_plan(design: Design) -> Iterator[Fault]:
    if design.plan is None:
        if design.rules.policy.follows_looks:
            name = design.rules.policy.name
            yield Fault("policy", f"{name} needs a group-sequential design, whose interim analyses set its ratio.")
        return
    if design.max_participants is None:
        message = "A group-sequential design needs a maximum sample size. “iabtrial design” can find it."
        yield Fault("max_participants", message)
    if design.plan.target_effect is not None and design.plan.target_effect <= design.plan.margin:
        message = mentioning("This is an advantage, whichever direction is better, so it must exceed {plan.margin}.")
        yield Fault("plan.target_effect", message)
    replaced = "A group-sequential design takes the place of the stopping rules."
    for name in ("futility_margin", "equivalence_margin"):
        if getattr(design.stopping, name) is not None:
            yield Fault(
                f"stopping.{name}", replaced + mentioning(" Leave this out, and use {plan.margin} and {plan.futility}.")
            )
    if design.stopping.alpha != StoppingSpec().alpha:
        advice = mentioning(" Leave this out, and use {plan.alpha}, which is one-sided.")
        yield Fault("stopping.alpha", replaced + advice)


def _unfit_for_outcome(design: Design) -> Iterator[Fault]:
    kind = design.outcome_kind
    if not kind.is_analysed_as_recorded:
        yield from _needing_running_sums(design)
    due, days = design.outcome_due, kind.days_until_due
    if due is not None and days is not None and due.days < min(days, MAX_DAYS):
        message = f"Follow-up takes {days:,} days, so it cannot be due sooner. Leave this out, or give at least that."
        yield Fault("outcome_due.days", message)


def _needing_running_sums(design: Design) -> Iterator[Fault]:
    outcome = f"an outcome of the type “{design.outcome_kind.label}”"
    policy = design.rules.policy
    if policy.needs_running_sums:
        yield Fault(
            "policy",
            f"{policy.name} learns from each outcome as it comes, so it cannot use {outcome}. "
            "Use uniform, permuted-block or, in a group-sequential design, 2sls-optimal.",
        )
    rules = {
        "superiority": design.stopping.superiority,
        "futility_margin": design.stopping.futility_margin is not None,
        "equivalence_margin": design.stopping.equivalence_margin is not None,
    }
    for name, is_set in rules.items():
        if is_set and design.plan is None:
            message = f"This rule cannot use {outcome}. To stop early, use a group-sequential design."
            yield Fault(f"stopping.{name}", message)


def _margins_out_of_range(design: Design, *, is_yes_no: bool = False) -> Iterator[Fault]:
    if not (is_yes_no or design.outcome_kind.is_proportion):
        return
    margins = {
        "stopping.futility_margin": design.stopping.futility_margin,
        "stopping.equivalence_margin": design.stopping.equivalence_margin,
        "plan.margin": None if design.plan is None else design.plan.margin,
    }
    for field, margin in margins.items():
        if margin is not None and abs(margin) >= 1:
            message = (
                f"A margin on a yes/no outcome is a proportion under 1, not {margin:g}. "
                "For 5 percentage points, give 0.05."
            )
            yield Fault(field, message)


def _unfit_balance(design: Design) -> Iterator[Fault]:
    balance, policy = design.balance, design.rules.policy
    if balance is None or balance.name != "pocock-simon":
        return
    m = len(design.arms)
    is_unequal = policy.blocks is not None and len(set(policy.blocks.ratio)) > 1
    if policy.adapts or is_unequal:
        message = "pocock-simon needs a fixed, equal ratio. Choose the policy uniform, or the balance minimisation."
        yield Fault("balance", message)
    if balance.probability is not None and balance.probability <= 1 / m:
        yield Fault("balance.probability", f"With {m} arms it must be above 1/{m}, or nothing is balanced.")
    for factor in balance.weights or {}:
        if factor not in design.strata:
            known = ", ".join(map(repr, design.strata)) or "none"
            yield Fault("balance.weights", f"{factor!r} is not a stratum factor. The factors are: {known}.")
    if balance.site_weight is not None and not design.stratify_by_site:
        yield Fault("balance.site_weight", mentioning("The site is a factor only with {stratify_by_site}."))


def _unfit_blinding(design: Design) -> Iterator[Fault]:
    if design.blinding is None:
        if design.low_stock is not None:
            yield Fault("low_stock", "Only a double-blind trial has kits. Leave this out, or set blinding.")
        return
    if BLINDED in map(fold, design.arms):
        yield Fault("arms", f"{BLINDED!r} is what staff see in place of an arm. Rename that arm.")
    for field, names in (("strata", design.factors), ("covariates", design.covariate_specs)):
        for name in names:
            if column_key(name) in map(column_key, KIT_COLUMNS):
                yield Fault(field, f"{name!r} clashes with a column of a blinded trial's exports. Rename it.")


def _lookalikes(field: str, names: Iterable[str]) -> Iterator[Fault]:
    seen: dict[str, str] = {}
    for name in names:
        first = seen.setdefault(lookalike_key(name), name)
        if first != name:
            yield Fault(field, f"{first!r} and {name!r} read the same. Keep one, or rename it.")


def warnings(design: Design) -> list[str]:
    """Ways in which staff could foresee a live trial's assignments."""
    if design.mode != "live":
        return []
    rules = design.rules
    arms = len(design.arms)
    found = []
    needs_safeguards = rules.policy.needs_running_sums
    if needs_safeguards and rules.min_probability < LOW_FLOOR / arms:
        found.append(
            f"With a smallest probability of {rules.min_probability:g}, many assignments can be certain or nearly so. "
            "Staff may foresee them, and an arm that gets nobody cannot be compared. "
            f"The usual smallest probability for {arms} arms is {0.2 / arms:.2g}."
        )
    if needs_safeguards and rules.burn_in < arms:
        found.append(
            "With no burn-in, the first few outcomes can steer the allocation before every arm has been tried. "
            f"The usual burn-in for {arms} arms is {10 * arms}."
        )
    blocks = rules.policy.blocks
    if blocks is not None and rules.balancing is None and set(blocks.rounds) == {1}:
        found.append(
            "Every block is as small as the ratio allows, so its last assignment is certain. "
            "Give larger blocks, of more than one size."
        )
    if design.balance is not None and (design.balance.probability or 0) > HIGH_PROBABILITY:
        found.append(
            f"With a probability of {design.balance.probability:g}, staff who know the earlier assignments can "
            f"nearly always foresee the next. The usual probability is {DEFAULT_PROBABILITY:g}."
        )
    return found
