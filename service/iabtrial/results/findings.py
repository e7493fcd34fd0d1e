"""What an analysis says in words: reasons, diagnostics, warnings, assumptions and stopping rules."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from iabtrial.results.document import ArmFlow, Contrast, Drift, Finding, Settings
from iabtrial.stats.data import Floats, Ints
from iabtrial.stats.inference import MIN_RANDOMISED, one_look_quantile
from iabtrial.stats.stopping import StoppingRule

WEAK_BELOW = 10
SMALL_SAMPLE = 100
FEW_PER_TREATMENT = 10
DRIFT_ALPHA = 0.01
SHARE_TREND_Z = 4
CROSSOVER_SHARE = 0.05
RARE_SHARE = 0.05
"""A probability counts as very small below this fraction of an equal share."""

TOO_LITTLE_RANDOMISED = (
    f"Fewer than {MIN_RANDOMISED} outcomes for each arm come from randomised assignments. The others were certain, "
    "because the policy ran without a floor or only one arm was open, and they carry no weight."
)
NEVER_COMPARED = "This arm and the control were never both possible for a randomised participant with an outcome."
NO_VARIATION = "Every outcome so far is the same, so their spread is unknown and no interval can be bounded."
TOO_WEAK = "Assignment makes too little difference to the treatments taken for the data to bound this effect."


@dataclass(frozen=True)
class Facts:
    """What the findings are drawn from. The arrays cover participants in the estimates by treatment taken."""

    flow: list[ArmFlow]
    contrasts: list[Contrast]
    drift: Drift | None
    settings: Settings
    treatment: Ints
    outcome: Floats
    target: Floats | None
    randomised: int
    adaptive: bool
    share_trend: float
    """In data with no probabilities, a z-score for the arms' shares changing along the rows."""


def _names(names: Iterable[str]) -> str:
    return ", ".join(f"“{name}”" for name in names)


def _per_arm(flow: list[ArmFlow], *fields: str) -> str:
    """Counts for each arm in words, or nothing when they are all zero."""
    counts = [sum(getattr(arm, field) for field in fields) for arm in flow]
    parts = (f"{count:,} of {arm.assigned:,} in “{arm.arm}”" for arm, count in zip(flow, counts, strict=True))
    return ", ".join(parts) if any(counts) else ""


def empty_arm(*arms: ArmFlow) -> str | None:
    return next((f"Nobody assigned “{arm.arm}” has an outcome." for arm in arms if not arm.with_outcome), None)


def untaken(takers: Mapping[str, float]) -> str | None:
    return next((f"Nobody with an outcome took “{name}”." for name, count in takers.items() if not count), None)


def unidentified(flow: list[ArmFlow], arm: int) -> str:
    if empty := [arm.arm for arm in flow if not arm.analysed]:
        return f"Nobody assigned {_names(empty)} has both a treatment and an outcome."
    return (
        f"The arms took the treatments in proportions that cannot separate “{flow[arm].arm}” from “{flow[0].arm}” "
        "(the compliance matrix is singular)."
    )


def assumptions(*, probabilities_known: bool) -> list[str]:
    return [
        "Assignment affects the outcome only through the treatment taken.",
        "A treatment's effect does not depend on whether, or how, a participant complies. The data cannot check this. "
        "If it fails, the estimate need not be the effect for any group of participants. ITT does not assume it.",
        "The arms lead to different enough mixes of treatments to tell them apart (an invertible compliance matrix).",
        "Outcomes and treatments that are pending or missing are so at random.",
        "Participants are independent, any drift is the same under every treatment, and the sample is large.",
        "Arms were drawn with the recorded probabilities."
        if probabilities_known
        else "Allocation probabilities never changed. None were given, so the effect equals textbook 2SLS.",
    ]


def rules_in_words(rule: StoppingRule) -> list[str]:
    rules = []
    if rule.superiority:
        rules.append("Superiority: one treatment is better than every other that is open, and the control.")
    if rule.futility_margin is not None:
        rules.append(f"Futility: no open treatment is better than the control by more than {rule.futility_margin:g}.")
    if rule.equivalence_margin is not None:
        rules.append(
            f"Equivalence: the open treatments and the control differ by less than {rule.equivalence_margin:g}."
        )
    return [f"{text} Error rate {rule.alpha:g} over all looks." for text in rules]


def crossing_in_words(rule: str, arm: str | None) -> str:
    """A rule that is met, in words. `arm` is the superior treatment."""
    if rule == "maximum_size":
        return "The trial has reached its maximum size."
    shown = {
        "superiority": f"“{arm}” is better than every treatment it is compared with",
        "futility": "no open treatment is better than the control by more than the margin",
        "equivalence": "the treatments are within the margin of one another",
    }
    return f"The {rule} rule is met: {shown[rule]}."


def _drifting(drift: Drift) -> bool:
    return drift.change**2 > one_look_quantile(DRIFT_ALPHA) * drift.se**2


def _drift_in_words(drift: Drift) -> str:
    verdict = "Outcomes drift" if _drifting(drift) else "There is no clear drift"
    return (
        f"{verdict}: within arms, the mean changes by {drift.change:+.3g} (standard error {drift.se:.2g}) "
        "from the first participant to the last."
    )


def diagnostics(facts: Facts) -> list[Finding]:
    flow = facts.flow
    compliance = ", ".join(f"{arm.compliance:.1%} in “{arm.arm}”" for arm in flow if arm.compliance is not None)
    strengths = ", ".join(
        f"{contrast.instrument_strength:,.1f} for “{contrast.arm}”"
        for contrast in facts.contrasts
        if contrast.instrument_strength is not None
    )
    found = {
        "compliance": f"Took the treatment assigned: {compliance}." if compliance else "No treatment is recorded yet.",
        "instrument_strength": (
            f"How strongly assignment changes the treatment taken (F; below {WEAK_BELOW} is weak): {strengths}."
            if strengths
            else "Instrument strength cannot be measured."
        ),
        "completeness": (
            f"Outcomes pending: {_per_arm(flow, 'pending') or 'none'}. "
            f"Missing or withdrawn: {_per_arm(flow, 'missing', 'withdrawn') or 'none'}."
        ),
        "drift": _drift_in_words(facts.drift) if facts.drift else "There are too few outcomes to look for drift.",
    }
    return [Finding(code=code, message=message) for code, message in found.items()]


def warnings(facts: Facts) -> list[Finding]:
    checks = (_identification, _crossover, _sample_size, _allocation, _range, _left_out)
    return [Finding(code=code, message=message) for check in checks for code, message in check(facts)]


def _identification(facts: Facts) -> Iterator[tuple[str, str]]:
    lacking = [contrast for contrast in facts.contrasts if contrast.effect.estimate is None]
    for reason in dict.fromkeys(contrast.effect.reason for contrast in lacking):
        names = _names(contrast.arm for contrast in lacking if contrast.effect.reason == reason)
        yield "not_estimable", f"The effect of {names} is not estimable. {reason}"
    strengths = {contrast.arm: contrast.instrument_strength for contrast in facts.contrasts}
    if weak := [arm for arm, strength in strengths.items() if strength is not None and strength < WEAK_BELOW]:
        yield (
            "weak_instrument",
            f"The instrument is weak for {_names(weak)}: assignment makes too little difference to the treatments "
            "taken. Rely on the intervals, which may be unbounded, and not on the estimate or on textbook 2SLS. ITT is "
            "unaffected.",
        )


def _crossover(facts: Facts) -> Iterator[tuple[str, str]]:
    """Assignment to one active arm that changes the uptake of another active treatment.

    Without this, an effect that differs between people is still estimated as an average over those whom assignment
    moves from the control. With it, other treatments' effects on other people leak in.
    """
    received = np.array([arm.received for arm in facts.flow])
    totals = np.maximum(received.sum(axis=1, keepdims=True), 1)
    counts, shares = received[:, 1:-1], received[:, 1:-1] / totals
    pooled = (counts[1:] + counts[0]) / (totals[1:] + totals[0])
    se = np.sqrt(pooled * (1 - pooled) * (1 / totals[1:] + 1 / totals[0]))
    gaps = np.abs(shares[1:] - shares[0])
    np.fill_diagonal(gaps, 0)
    gaps *= gaps > np.maximum(CROSSOVER_SHARE, 3 * se)
    if gaps.any():
        z, x = divmod(int(gaps.argmax()), len(gaps))
        yield (
            "crossover",
            f"Assignment moves participants between active treatments: “{facts.flow[x + 1].arm}” was taken by "
            f"{shares[z + 1, x]:.0%} of those assigned “{facts.flow[z + 1].arm}”, and {shares[0, x]:.0%} of the "
            "control arm. The effects then rest heavily on the assumption that they do not depend on who complies. If "
            "that is false, they can have the wrong sign and a stop can be wrong. ITT is unaffected.",
        )


def _sample_size(facts: Facts) -> Iterator[tuple[str, str]]:
    if all(contrast.effect.estimate is None for contrast in facts.contrasts):
        return
    m = len(facts.flow)
    takers = np.bincount(facts.treatment, minlength=m)

    def few(counts: Floats | Ints) -> str:
        return _names(facts.flow[x].arm for x in np.flatnonzero((takers > 0) & (counts < FEW_PER_TREATMENT)))

    rough = "The intervals rest on large samples, so treat them as rough."
    if facts.randomised < SMALL_SAMPLE:
        yield "small_sample", f"Only {facts.randomised} randomised participants are analysed. {rough}"
    elif names := few(takers):
        yield "small_sample", f"Fewer than {FEW_PER_TREATMENT} of those analysed took {names}. {rough}"
    low, high = facts.outcome.min(), facts.outcome.max()
    if low == high:
        yield "no_variation", NO_VARIATION
    elif ((facts.outcome == low) | (facts.outcome == high)).all():
        events = np.bincount(facts.treatment[facts.outcome == high], minlength=m)
        if names := few(np.minimum(events, takers - events)):
            yield "few_events", f"Fewer than {FEW_PER_TREATMENT} events, or non-events, occurred under {names}. {rough}"


def _allocation(facts: Facts) -> Iterator[tuple[str, str]]:
    n, m = len(facts.outcome), len(facts.flow)
    if certain := n - facts.randomised:
        yield (
            "deterministic_allocation",
            f"{certain:,} of {n:,} analysed participants were not randomised: their arm was certain. They carry no "
            "weight in the effects or in adaptive ITT, and the textbook figures, which include them, may be biased.",
        )
    if facts.target is not None and (rare := ((facts.target > 0) & (facts.target < RARE_SHARE / m)).any(axis=1).sum()):
        yield (
            "small_probabilities",
            f"For {rare:,} of {n:,} analysed participants, an arm had a probability below {RARE_SHARE / m:.2g}. A few "
            "rare draws can then dominate, and intervals may cover less often than stated. A floor prevents this.",
        )
    if facts.share_trend > SHARE_TREND_Z:
        yield (
            "probabilities_missing",
            "The arms' shares change along the rows, yet no allocation probabilities were given. If the rows are in "
            "order of enrolment, allocation was not fixed and no interval here is valid: add a p_<arm> column for "
            "each arm.",
        )
    if facts.drift and _drifting(facts.drift):
        if facts.adaptive:
            effect = "This can bias textbook 2SLS, plain ITT and as-treated. The effects and adaptive ITT allow for it."
        elif facts.target is None:
            effect = "If allocation changed over time, this biases every estimate until p_<arm> columns are added."
        else:
            effect = "Allocation never changed, so this does not bias the effects or ITT."
        yield "drift", f"{_drift_in_words(facts.drift)} {effect}"


def _range(facts: Facts) -> Iterator[tuple[str, str]]:
    """Effects larger than the outcome's range, or that imply a mean outcome outside it."""
    if not len(facts.outcome):
        return
    declared = facts.settings.outcome
    low = facts.outcome.min() if declared.min is None else declared.min
    high = facts.outcome.max() if declared.max is None else declared.max
    effects = np.array([0, *(contrast.effect.estimate for contrast in facts.contrasts)], float)
    width = (high - low) * (1 + 1e-6)
    means = (facts.outcome - (low + high) / 2).mean() + effects - effects[facts.treatment].mean()
    if len(outside := np.flatnonzero((np.abs(effects) > width) | (np.abs(means) > width / 2))):
        yield (
            "out_of_range",
            f"The estimates imply a mean outcome under {_names(facts.flow[x].arm for x in outside)} outside the "
            f"outcome's range, {low:.15g} to {high:.15g}. That points to chance, a weak instrument or a failed "
            "assumption.",
        )


def _left_out(facts: Facts) -> Iterator[tuple[str, str]]:
    if counts := _per_arm(facts.flow, "missing", "withdrawn"):
        yield "missing_outcomes", f"Outcomes are missing for {counts}. Estimates assume that this happened at random."
    if counts := _per_arm(facts.flow, "pending"):
        yield (
            "pending_outcomes",
            f"Outcomes are pending for {counts}. If good and bad outcomes arrive at different speeds, the estimates "
            "are biased until they are all in.",
        )
    if counts := _per_arm(facts.flow, "treatment_unknown"):
        yield "missing_treatments", f"The treatment is not recorded for {counts}. They count in ITT only."
    if facts.settings.off_protocol == "exclude" and (counts := _per_arm(facts.flow, "off_protocol")):
        yield (
            "off_protocol",
            f"None of the trial's treatments was taken by {counts}. They count in ITT but are left out of the other "
            "estimates, which can bias those.",
        )
