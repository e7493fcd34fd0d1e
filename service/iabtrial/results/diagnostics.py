"""What every analysis reports, whether or not there is a problem: four diagnostics, and the assumptions."""

from iabtrial.findings import Finding
from iabtrial.results import phrases
from iabtrial.results.document import ArmFlow, Contrast, Drift
from iabtrial.results.sample import Sample
from iabtrial.stats.descriptive import trend
from iabtrial.stats.inference import one_look_quantile

WEAK_BELOW = 10
DRIFT_ALPHA = 0.01
MIN_FOR_DRIFT = 50


def diagnostics(flow: list[ArmFlow], contrasts: list[Contrast], drift: Drift | None) -> list[Finding]:
    return [
        Finding(code="compliance", message=_compliance(flow)),
        Finding(code="instrument_strength", message=_instrument_strength(contrasts)),
        Finding(code="completeness", message=_completeness(flow)),
        Finding(code="drift", message=drift_in_words(drift)),
    ]


def _compliance(flow: list[ArmFlow]) -> str:
    shares = [f"{arm.compliance:.1%} in “{arm.arm}”" for arm in flow if arm.compliance is not None]
    if not shares:
        return "No treatment is recorded yet."
    return f"Took the treatment assigned: {', '.join(shares)}."


def _instrument_strength(contrasts: list[Contrast]) -> str:
    measured = [contrast for contrast in contrasts if contrast.instrument_strength is not None]
    if not measured:
        return "Instrument strength cannot be measured."
    strengths = ", ".join(f"{contrast.instrument_strength:,.1f} for “{contrast.arm}”" for contrast in measured)
    return f"How strongly assignment changes the treatment taken (F; below {WEAK_BELOW} is weak): {strengths}."


def _completeness(flow: list[ArmFlow]) -> str:
    pending = phrases.pending(flow) or "none"
    lost = phrases.lost(flow) or "none"
    return f"Outcomes pending: {pending}. Missing or withdrawn: {lost}."


def measure_drift(sample: Sample) -> Drift | None:
    if len(sample.arm) < MIN_FOR_DRIFT:
        return None
    fit = trend(sample.m, sample.arm, sample.position, sample.outcome)
    if fit is None:
        return None
    slope, se = fit
    return Drift(change=slope, se=se)


def drifting(drift: Drift) -> bool:
    return drift.change**2 > one_look_quantile(DRIFT_ALPHA) * drift.se**2


def drift_in_words(drift: Drift | None) -> str:
    if drift is None:
        return "There are too few outcomes to look for drift."
    verdict = "Outcomes drift" if drifting(drift) else "There is no clear drift"
    return (
        f"{verdict}: within arms, the mean changes by {drift.change:+.3g} (standard error {drift.se:.2g}) "
        "from the first participant to the last."
    )


def assumptions(*, probabilities_known: bool) -> list[str]:
    if probabilities_known:
        allocation = "Arms were drawn with the recorded probabilities."
    else:
        allocation = "Allocation probabilities never changed. None were given, so the effect equals textbook 2SLS."
    return [
        "Assignment affects the outcome only through the treatment taken.",
        "A treatment's effect does not depend on whether, or how, a participant complies. The data cannot check this. "
        "If it fails, the estimate need not be the effect for any group of participants. ITT does not assume it.",
        "The arms lead to different enough mixes of treatments to tell them apart (an invertible compliance matrix).",
        "Outcomes and treatments that are pending or missing are so at random.",
        "Participants are independent, any drift is the same under every treatment, and the sample is large.",
        allocation,
    ]
