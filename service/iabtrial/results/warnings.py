"""An analysis's warnings. Each is one function, which yields its messages, and is listed under its code."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from iabtrial.findings import Finding
from iabtrial.results import phrases
from iabtrial.results.diagnostics import WEAK_BELOW, drift_in_words, drifting
from iabtrial.results.document import AnalysisSettings, ArmFlow, Contrast, Drift
from iabtrial.results.phrases import ROUGH, per_arm, quoted
from iabtrial.results.reasons import NO_VARIATION, is_size_to_blame
from iabtrial.stats.data import Bools, Floats, Ints
from iabtrial.stats.safeguards import reversals, uptake

SMALL_SAMPLE = 100
FEW_PER_TREATMENT = 10
SHARE_TREND_Z = 4
CROSSOVER_SHARE = 0.05
CROSSOVER_Z = 3
RARE_SHARE = 0.05
"""A probability counts as very small below this fraction of an equal share."""


@dataclass(frozen=True)
class Facts:
    """What the warnings are drawn from. The arrays cover participants in the estimates by treatment taken."""

    flow: list[ArmFlow]
    contrasts: list[Contrast]
    drift: Drift | None
    settings: AnalysisSettings
    treatment: Ints
    outcome: Floats
    target: Floats | None
    randomised: int
    adaptive: bool
    share_trend: float
    """In data with no probabilities, a z-score for the arms' shares changing along the rows."""

    @property
    def any_estimate(self) -> bool:
        return any(contrast.effect.estimate is not None for contrast in self.contrasts)

    @property
    def takers(self) -> Ints:
        return np.bincount(self.treatment, minlength=len(self.flow))

    def names(self, marked: Bools) -> str:
        return quoted(self.flow[arm].arm for arm in np.flatnonzero(marked))


def warnings(facts: Facts) -> list[Finding]:
    return [Finding(code=code, message=message) for code, check in _CHECKS.items() for message in check(facts)]


def _not_estimable(facts: Facts) -> Iterator[str]:
    arms_by_reason: dict[str | None, list[str]] = {}
    for contrast in facts.contrasts:
        if contrast.effect.estimate is None:
            arms_by_reason.setdefault(contrast.effect.reason, []).append(contrast.arm)
    for reason, arms in arms_by_reason.items():
        yield f"The effect of {quoted(arms)} is not estimable. {reason}"


def _weak_instrument(facts: Facts) -> Iterator[str]:
    weak = [
        contrast.arm
        for arm, contrast in enumerate(facts.contrasts, start=1)
        if contrast.instrument_strength is not None
        and contrast.instrument_strength < WEAK_BELOW
        and not is_size_to_blame(facts.flow, arm)
    ]
    if weak:
        yield (
            f"The instrument is weak for {quoted(weak)}: assignment makes too little difference to the treatments "
            "taken. Rely on the intervals, which may be unbounded, and not on the estimate or on textbook 2SLS. ITT is "
            "unaffected."
        )


def _wrong_way(facts: Facts) -> Iterator[str]:
    counts = np.array([arm.received[:-1] for arm in facts.flow], float)
    shares = uptake(counts)
    excess = (shares - shares.diagonal()) * reversals(counts[None])[0]
    if not excess.any():
        return
    # With two arms each reversal mirrors the other, and the active treatment's is the plainer to read.
    if excess[:, 1:].any():
        excess[:, 0] = 0
    z, x = divmod(int(excess.argmax()), len(excess))
    treatment = facts.flow[x].arm
    yield (
        f"Assignment lowers uptake: “{treatment}” was taken by {shares[x, x]:.0%} of those assigned it, and "
        f"{shares[z, x]:.0%} of those assigned “{facts.flow[z].arm}”. The effects may have the wrong sign, so no stop "
        "can rest on them. Check that the record holds the treatment taken, and not whether the participant complied. "
        "ITT is unaffected."
    )


def _void_margin(facts: Facts) -> Iterator[str]:
    for margin in dict.fromkeys(facts.settings.void_margins):
        yield (
            f"A margin of {margin:g} is wider than any difference in a yes/no outcome, so meeting its rule "
            "shows nothing. Amend it to a proportion: 0.05 for 5 percentage points."
        )


def _crossover(facts: Facts) -> Iterator[str]:
    """Assignment to one active arm that changes the uptake of another active treatment.

    Without this, an effect that differs between people is still estimated as an average over those whom assignment
    moves from the control. With it, other treatments' effects on other people leak in.
    """
    received = np.array([arm.received for arm in facts.flow])
    sizes = np.maximum(received.sum(axis=1, keepdims=True), 1)
    took_active = received[:, 1:-1]
    shares = took_active / sizes

    # Entry [z, x] compares active arm z with the control arm, in the share who took active treatment x.
    gaps = np.abs(shares[1:] - shares[0])
    pooled_share = (took_active[1:] + took_active[0]) / (sizes[1:] + sizes[0])
    se = np.sqrt(pooled_share * (1 - pooled_share) * (1 / sizes[1:] + 1 / sizes[0]))
    clear = gaps > np.maximum(CROSSOVER_SHARE, CROSSOVER_Z * se)
    np.fill_diagonal(clear, False)
    if clear.any():
        largest = int((gaps * clear).argmax())
        z, x = divmod(largest, len(gaps))
        yield (
            f"Assignment moves participants between active treatments: “{facts.flow[x + 1].arm}” was taken by "
            f"{shares[z + 1, x]:.0%} of those assigned “{facts.flow[z + 1].arm}”, and {shares[0, x]:.0%} of the "
            "control arm. The effects then rest heavily on the assumption that they do not depend on who complies. If "
            "that is false, they can have the wrong sign and a stop can be wrong. ITT is unaffected."
        )


def _small_sample(facts: Facts) -> Iterator[str]:
    if not facts.any_estimate:
        return
    takers = facts.takers
    few = (takers > 0) & (takers < FEW_PER_TREATMENT)
    if facts.randomised < SMALL_SAMPLE:
        yield f"Only {facts.randomised} randomised participants are analysed. {ROUGH}"
    elif few.any():
        yield f"Fewer than {FEW_PER_TREATMENT} of those analysed took {facts.names(few)}. {ROUGH}"


def _no_variation(facts: Facts) -> Iterator[str]:
    if facts.any_estimate and facts.outcome.min() == facts.outcome.max():
        yield NO_VARIATION


def _few_events(facts: Facts) -> Iterator[str]:
    """For an outcome that takes exactly two values."""
    if not facts.any_estimate:
        return
    is_low = facts.outcome == facts.outcome.min()
    is_high = facts.outcome == facts.outcome.max()
    if is_low.all() or not (is_low | is_high).all():
        return
    takers = facts.takers
    events = np.bincount(facts.treatment[is_high], minlength=len(facts.flow))
    rarer = np.minimum(events, takers - events)
    few = (takers > 0) & (rarer < FEW_PER_TREATMENT)
    if few.any():
        yield f"Fewer than {FEW_PER_TREATMENT} events, or non-events, occurred under {facts.names(few)}. {ROUGH}"


def _deterministic_allocation(facts: Facts) -> Iterator[str]:
    n = len(facts.outcome)
    certain = n - facts.randomised
    if certain:
        yield (
            f"{certain:,} of {n:,} analysed participants were not randomised: their arm was certain. They carry no "
            "weight in the effects or in adaptive ITT, and the textbook figures, which include them, may be biased."
        )


def _small_probabilities(facts: Facts) -> Iterator[str]:
    if facts.target is None:
        return
    limit = RARE_SHARE / len(facts.flow)
    very_small = (facts.target > 0) & (facts.target < limit)
    affected = very_small.any(axis=1).sum()
    if affected:
        yield (
            f"For {affected:,} of {len(facts.outcome):,} analysed participants, an arm had a probability below "
            f"{limit:.2g}. A few rare draws can then dominate, and intervals may cover less often than stated. A floor "
            "prevents this."
        )


def _probabilities_missing(facts: Facts) -> Iterator[str]:
    if facts.share_trend > SHARE_TREND_Z:
        yield (
            "The arms' shares change along the rows, yet no allocation probabilities were given. If the rows are in "
            "order of enrolment, allocation was not fixed and no interval here is valid: add a p_<arm> column for "
            "each arm."
        )


def _drift(facts: Facts) -> Iterator[str]:
    if facts.drift is None or not drifting(facts.drift):
        return
    if facts.adaptive:
        effect = "This can bias textbook 2SLS, plain ITT and as-treated. The effects and adaptive ITT allow for it."
    elif facts.target is None:
        effect = "If allocation changed over time, this biases every estimate until p_<arm> columns are added."
    else:
        effect = "Allocation never changed, so this does not bias the effects or ITT."
    yield f"{drift_in_words(facts.drift)} {effect}"


def _out_of_range(facts: Facts) -> Iterator[str]:
    """Effects larger than the outcome's range, or that imply a mean outcome outside it."""
    if not len(facts.outcome):
        return
    lowest, highest = facts.settings.kind.analysis_range
    low = facts.outcome.min() if lowest is None else lowest
    high = facts.outcome.max() if highest is None else highest
    width = (high - low) * (1 + 1e-6)
    middle = (low + high) / 2

    # An effect that is not estimable is NaN, and so is never outside.
    effects = np.array([0, *(contrast.effect.estimate for contrast in facts.contrasts)], float)
    mean_effect_taken = effects[facts.treatment].mean()
    means_from_middle = (facts.outcome - middle).mean() + effects - mean_effect_taken
    outside = (np.abs(effects) > width) | (np.abs(means_from_middle) > width / 2)
    if outside.any():
        yield (
            f"The estimates imply a mean outcome under {facts.names(outside)} outside the outcome's range, "
            f"{low:.15g} to {high:.15g}. That points to chance, a weak instrument or a failed assumption."
        )


def _missing_outcomes(facts: Facts) -> Iterator[str]:
    counts = phrases.lost(facts.flow)
    if counts:
        yield f"Outcomes are missing for {counts}. Estimates assume that this happened at random."


def _pending_outcomes(facts: Facts) -> Iterator[str]:
    counts = phrases.pending(facts.flow)
    if counts:
        yield (
            f"Outcomes are pending for {counts}. If good and bad outcomes arrive at different speeds, the estimates "
            "are biased until they are all in."
        )


def _missing_treatments(facts: Facts) -> Iterator[str]:
    counts = per_arm(facts.flow, [arm.treatment_unknown for arm in facts.flow])
    if counts:
        yield f"The treatment is not recorded for {counts}. They count in ITT only."


def _off_protocol(facts: Facts) -> Iterator[str]:
    counts = per_arm(facts.flow, [arm.off_protocol for arm in facts.flow])
    if counts and facts.settings.off_protocol == "exclude":
        yield (
            f"None of the trial's treatments was taken by {counts}. They count in ITT but are left out of the other "
            "estimates, which can bias those."
        )


_CHECKS: dict[str, Callable[[Facts], Iterator[str]]] = {
    "not_estimable": _not_estimable,
    "weak_instrument": _weak_instrument,
    "wrong_way": _wrong_way,
    "void_margin": _void_margin,
    "crossover": _crossover,
    "small_sample": _small_sample,
    "no_variation": _no_variation,
    "few_events": _few_events,
    "deterministic_allocation": _deterministic_allocation,
    "small_probabilities": _small_probabilities,
    "probabilities_missing": _probabilities_missing,
    "drift": _drift,
    "out_of_range": _out_of_range,
    "missing_outcomes": _missing_outcomes,
    "pending_outcomes": _pending_outcomes,
    "missing_treatments": _missing_treatments,
    "off_protocol": _off_protocol,
}
