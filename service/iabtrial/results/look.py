"""A look of a planned trial: the analysis, run on the rows as they stand, and put to the plan.

The service, `verify` and `analyze` all take their looks through `look_at`.
"""

from collections.abc import Sequence

import numpy as np

from iabtrial.domain.trial.look import Comparison, Look, LookEstimate
from iabtrial.results.document import AnalysisSettings
from iabtrial.results.estimates import Fits, fit_all
from iabtrial.results.kept_in import Grounds, grounds_of
from iabtrial.results.sample import Sample, for_estimator, select
from iabtrial.stats.data import Bools, Ints, TrialData
from iabtrial.stats.inference import Contrasts
from iabtrial.stats.plan import DECISIONS, Plan, optimal_target, plan_interval, take_look, z_scores
from iabtrial.values import finite


def look_at(
    data: TrialData,
    settings: AnalysisSettings,
    plan: Plan,
    *,
    earlier: Sequence[int],
    final: bool,
    cohort: int | None = None,
) -> Look:
    """The look that follows those at these numbers of outcomes. `settings` has the arms that are open for it.

    With a time to an event, an interim look covers the first `cohort` participants, and a final look everyone.
    """
    enrolled = len(data.assigned)
    timing = settings.kind.timing
    data = timing.covered(data, enrolled if final or cohort is None else cohort)
    sample = select(for_estimator(data, settings), settings)
    fits = fit_all(sample)
    grounds = grounds_of(data, settings, sample, fits)
    fit = grounds.main.fit
    counts = _counts(sample)
    outcomes = timing.size(len(data.assigned), int(in_estimand(plan, sample).sum()))
    open_arms = np.array(settings.open_arms)
    cells = counts[None].astype(float)

    found = take_look(
        plan,
        fit,
        cells,
        outcomes=np.array([outcomes]),
        earlier=earlier,
        open_arms=open_arms,
        final=final,
        must_also_hold=grounds.kept_in,
    )
    boundary = float(found.boundary[0])
    winner = int(found.winner[0])
    target = None
    if settings.follows_looks and not final:
        target = optimal_target(plan, fit, cells, open_arms & ~found.drop)[0].tolist()

    treatments = data.arms[1:]
    return Look(
        number=len(earlier) + 1,
        final=final,
        enrolled=enrolled,
        outcomes=outcomes,
        counts=counts.tolist(),
        closed_arms=_named(data.arms, ~open_arms),
        boundary=boundary,
        futility_boundary=finite(found.futility_boundary[0]),
        comparisons=comparisons(plan, fits, grounds, treatments, boundary),
        decision=DECISIONS[found.decision[0]],
        winner=data.arms[winner] if winner >= 0 else None,
        shown=_named(treatments, found.shown[0]),
        futile=_named(treatments, found.futile[0]),
        left_out=grounds.left_out,
        backwards=_named(treatments, found.backwards[0]),
        withheld=_named(treatments, found.withheld[0]),
        dropped=_named(data.arms, found.drop[0]),
        target=target,
    )


def in_estimand(plan: Plan, sample: Sample) -> Bools:
    """Whose outcomes count towards the plan's information."""
    return np.ones_like(sample.treated) if plan.estimand == "itt" else sample.treated


def comparisons(
    plan: Plan, fits: Fits, grounds: Grounds, treatments: Sequence[str], boundary: float
) -> list[Comparison]:
    z = z_scores(plan, grounds.main.fit)[0]
    kept_in_z = z_scores(plan, grounds.bases[-1].fit)[0]
    return [
        Comparison(
            arm=arm,
            z=finite(z[pair]),
            kept_in_z=finite(kept_in_z[pair]),
            effect=_estimate(plan, fits.effect, pair, boundary),
            itt=_estimate(plan, fits.adaptive_itt, pair, boundary),
        )
        for pair, arm in enumerate(treatments)
    ]


def _estimate(plan: Plan, fit: Contrasts, pair: int, boundary: float) -> LookEstimate:
    low, high = plan_interval(plan, fit, boundary)
    interval = (finite(low[0, pair]), finite(high[0, pair]))
    return LookEstimate(estimate=finite(fit.estimate[0, pair]), interval=interval)


def _counts(sample: Sample) -> Ints:
    m = sample.m
    cell = sample.arm * m + sample.treatment
    return np.bincount(cell[sample.treated], minlength=m * m).reshape(m, m)


def _named(names: Sequence[str], marked: Bools) -> list[str]:
    return [name for name, is_marked in zip(names, marked, strict=True) if is_marked]
