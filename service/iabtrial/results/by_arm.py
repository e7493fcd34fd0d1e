"""Each arm's own outcomes, and the comparisons between arms that the stopping rules judge."""

from iabtrial.results.document import AnalysisSettings, RuleComparison
from iabtrial.results.kept_in import Grounds
from iabtrial.stats.inference import Contrasts, anytime_quantile, pairs
from iabtrial.stats.stopping import judged_pairs
from iabtrial.values import Interval, finite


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
