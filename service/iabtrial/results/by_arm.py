"""Each arm's own outcomes, and the comparisons between arms that the stopping rules judge."""

import numpy as np

from iabtrial.results.document import AnalysisSettings, ArmOutcomes, Outcomes, RuleComparison
from iabtrial.results.kept_in import Grounds
from iabtrial.stats.data import Floats, TrialData
from iabtrial.stats.inference import Contrasts, anytime_quantile, pairs
from iabtrial.stats.stopping import judged_pairs
from iabtrial.values import Interval, finite


def outcomes_by_arm(data: TrialData, settings: AnalysisSettings) -> Outcomes:
    """Of those in ITT. A file does not say what kind its outcome is, so one that is all 0 and 1 is taken as yes/no."""
    declared = settings.outcome
    if settings.horizon is not None:
        return Outcomes(name=declared.name, unit=declared.unit_in_words, kind="time_to_event", arms=[])
    known = data.counted & ~np.isnan(data.outcome)
    is_described = any(each is not None for each in (declared.unit_in_words, declared.min, declared.max))
    looks_binary = not is_described and known.any() and np.isin(data.outcome[known], (0, 1)).all()
    is_binary = bool(declared.kind == "binary" or looks_binary)
    arms = [_arm(arm, data.outcome[known & (data.assigned == z)], is_binary) for z, arm in enumerate(data.arms)]
    return Outcomes(
        name=declared.name, unit=declared.unit_in_words, kind="binary" if is_binary else "continuous", arms=arms
    )


def _arm(name: str, values: Floats, is_binary: bool) -> ArmOutcomes:
    n = len(values)
    return ArmOutcomes(
        arm=name,
        n=n,
        mean=finite(values.mean()) if n else None,
        sd=finite(values.std(ddof=1)) if n > 1 else None,
        events=int(values.sum()) if is_binary else None,
    )


def rule_comparisons(arms: tuple[str, ...], settings: AnalysisSettings, grounds: Grounds) -> list[RuleComparison]:
    """For a trial with no plan."""
    place = {pair: index for index, pair in enumerate(zip(*pairs(len(arms)), strict=True))}
    found = []
    for name, (alpha, judged) in judged_pairs(settings.stopping, settings.open_arms).items():
        main, *kept_in = (_intervals(basis.fit, settings, alpha) for basis in grounds.bases)
        for first, second in judged:
            index = place[first, second]
            comparison = RuleComparison(
                rule=name,
                arm=arms[second],
                against=arms[first],
                confidence=1 - alpha,
                estimate=finite(grounds.main.fit.estimate[0, index]),
                interval=main[index],
                kept_in_interval=kept_in[0][index] if kept_in else None,
            )
            found.append(comparison)
    return found


def _intervals(fit: Contrasts, settings: AnalysisSettings, alpha: float) -> list[Interval]:
    lows, highs = fit.interval(anytime_quantile(fit.n, settings.stopping.planned_size, alpha))
    return [(finite(low), finite(high)) for low, high in zip(lows[0], highs[0], strict=True)]
