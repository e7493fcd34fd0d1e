"""What a conclusion rests on, and why one is withheld, in figures and in words."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from iabtrial.results.document import AnalysisSettings, ArmFlow, Condition
from iabtrial.results.kept_in import Grounds
from iabtrial.results.phrases import quoted
from iabtrial.stats import sensitivity
from iabtrial.stats.data import TrialData
from iabtrial.stats.sensitivity import Claim


def conditions(
    claims: Sequence[Claim],
    winner: int | None,
    grounds: Grounds,
    data: TrialData,
    flow: list[ArmFlow],
    settings: AnalysisSettings,
) -> list[Condition]:
    """For the data as they stand. If those no longer give the conclusion, there is nothing left to overturn."""
    if not claims or not all(each.room > 0 for each in claims):
        return []
    return [
        *_kept_in(grounds),
        *_crossover(claims, grounds, settings),
        *_missing(claims, winner, data, flow, settings),
    ]


def with_conditions(message: str, found: Sequence[Condition]) -> str:
    return " ".join([message, *(each.message for each in found)])


def rests_on_left_out(count: int) -> str:
    return (
        f"it does not hold when the {_participants(count)} with an outcome but outside the estimate "
        f"{'is' if count == 1 else 'are'} kept in. Who goes off protocol, has no treatment recorded or is marked in "
        "error can depend on how they fare, and that alone can give such a result."
    )


def points_the_wrong_way(treatments: Sequence[str]) -> str:
    return (
        "an arm took its own treatment less often than another arm did, which can reverse the sign of the effect of "
        f"{quoted(treatments)}. Check how the treatments taken were recorded, and read ITT."
    )


def _participants(count: int) -> str:
    return "1 participant" if count == 1 else f"{count:,} participants"


def _figure(value: float, settings: AnalysisSettings) -> str:
    """To three significant figures, with no exponent, and with its unit unless it is a share."""
    decimals = max(0, 2 - math.floor(math.log10(value)))
    name = settings.kind.effect_scale(settings.outcome.unit_in_words).unit
    unit = "" if name is None else f" {name}"
    return f"{value:,.{decimals}f}{unit}"


def _kept_in(grounds: Grounds) -> Iterator[Condition]:
    if grounds.left_out:
        message = f"It also holds on keeping in the {_participants(grounds.left_out)} whom the estimate leaves out."
        yield Condition(code="kept_in", message=message)


def _crossover(claims: Sequence[Claim], grounds: Grounds, settings: AnalysisSettings) -> Iterator[Condition]:
    crossing = sensitivity.crossover_shares(grounds.main.counts[0])
    gap = sensitivity.crossover_gap(claims, crossing)
    if math.isfinite(gap):
        message = (
            "This assumes that a treatment has the same effect in those who cross over between active treatments as "
            f"in compliers, which the data cannot check. "
            f"A difference of {_figure(gap, settings)} between them would overturn it."
        )
        yield Condition(code="crossover", message=message, overturned_by=gap)


def _missing(
    claims: Sequence[Claim], winner: int | None, data: TrialData, flow: list[ArmFlow], settings: AnalysisSettings
) -> Iterator[Condition]:
    """The winning arm's tipping point, and the nearest of the other arms'."""
    lost = [arm.missing + arm.withdrawn + (arm.pending if settings.status == "locked" else 0) for arm in flow]
    points = {}
    for arm, count in enumerate(lost):
        share = count / max(count + flow[arm].with_outcome, 1)
        point = sensitivity.tipping_point(claims, arm, share)
        if math.isfinite(point):
            points[arm] = point
    others = sorted(points.keys() - {winner}, key=lambda arm: (abs(points[arm]), arm))
    reported = [arm for arm in (winner, *others[:1]) if arm in points]

    for arm in reported:
        assert arm is not None
        point = points[arm]
        outcomes = "1 missing outcome" if lost[arm] == 1 else f"{lost[arm]:,} missing outcomes"
        message = (
            f"It would be undone if the {outcomes} in “{data.arms[arm]}” averaged {_figure(abs(point), settings)} "
            f"{'worse' if point > 0 else 'better'} than the rest of that arm"
        )
        if not _is_possible(data, settings, arm, point):
            message += ", which the outcome's range does not allow"
        yield Condition(code="missing_outcomes", message=f"{message}.", arm=data.arms[arm], overturned_by=point)


def _is_possible(data: TrialData, settings: AnalysisSettings, arm: int, worse_by: float) -> bool:
    known = ~np.isnan(data.outcome) & (data.assigned == arm)
    if data.status is not None:
        known &= data.status != "in_error"
    low, high = settings.kind.analysis_range
    change = -worse_by if settings.stopping.higher_is_better else worse_by
    needed = float(data.outcome[known].mean()) + change
    return (low is None or needed >= low) and (high is None or needed <= high)
