"""The conditions on a conclusion: who else it holds for, and how much crossover or missing data would overturn it."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from iabtrial.results.document import Condition
from iabtrial.results.estimates import FittedTrial
from iabtrial.results.sentences import RestsOn
from iabtrial.results.settings import AnalysisSettings
from iabtrial.stats import sensitivity
from iabtrial.stats.data import TrialData
from iabtrial.stats.sensitivity import Claim


def conditions(
    claims: Sequence[Claim],
    selected: int | None,
    fitted: FittedTrial,
    recorded: TrialData,
    settings: AnalysisSettings,
) -> list[Condition]:
    """The conditions on the data as they stand. There are none if those data no longer support every claim."""
    if not claims or not all(each.room > 0 for each in claims):
        return []
    found = []
    if fitted.left_out:
        found.append(Condition.of(RestsOn.kept_in(count=fitted.left_out)))
    gap = sensitivity.crossover_gap(claims, sensitivity.crossover_shares(fitted.main.counts[0]))
    if math.isfinite(gap):
        found.append(Condition.of(RestsOn.crossover(gap=gap, unit=settings.effect_unit), overturned_by=gap))
    return [*found, *_tipping_points(claims, selected, recorded, settings)]


def _tipping_points(
    claims: Sequence[Claim], selected: int | None, data: TrialData, settings: AnalysisSettings
) -> Iterator[Condition]:
    """The selected arm's tipping point, and the nearest of the other arms'. Follow-up that ended early is lost."""
    is_censored = settings.kind.partly_followed(data)
    is_incomplete = data.counted & (np.isnan(data.outcome) | is_censored)
    is_awaited = is_incomplete & data.pending & (settings.status != "locked")
    lost, censored, due = (
        np.bincount(data.assigned[who & ~is_awaited], minlength=len(data.arms)).tolist()
        for who in (is_incomplete, is_censored, data.counted)
    )
    points = {}
    for arm, count in enumerate(lost):
        share = count / max(due[arm], 1)
        point = sensitivity.tipping_point(claims, arm, share)
        if math.isfinite(point):
            points[arm] = point
    others = sorted((arm for arm in points if arm != selected), key=lambda arm: (abs(points[arm]), arm))
    reported = [arm for arm in points if arm == selected] + others[:1]

    for arm in reported:
        point = points[arm]
        wording = RestsOn.missing_outcomes
        if censored[arm]:
            wording = RestsOn.missing_outcomes__censored
        elif not _is_in_range(data, settings, arm, point):
            wording = RestsOn.missing_outcomes__out_of_range
        direction = "worse" if point > 0 else "better"
        name = data.arms[arm]
        finding = wording(count=lost[arm], arm=name, shift=abs(point), unit=settings.effect_unit, direction=direction)
        yield Condition.of(finding, arm=name, overturned_by=point)


def _is_in_range(data: TrialData, settings: AnalysisSettings, arm: int, worse_by: float) -> bool:
    """Whether outcomes can average so much worse than those that are known in this arm."""
    known = data.counted & ~np.isnan(data.outcome) & (data.assigned == arm)
    change = -worse_by if settings.stopping.higher_is_better else worse_by
    needed = float(data.outcome[known].mean()) + change
    low, high = settings.kind.analysis_range
    return (low is None or needed >= low) and (high is None or needed <= high)
