"""The adjusted estimates of R planned trials at a look. They need every row, where unadjusted ones need only sums."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from iabtrial.simulation.planned.enrolment import Enrolments
from iabtrial.simulation.runner import Scenario
from iabtrial.stats.adjustment import Adjustment
from iabtrial.stats.baseline import Column
from iabtrial.stats.data import Bools, Floats, Ints
from iabtrial.stats.inference import Contrasts, adjusted_contrasts
from iabtrial.stats.inference.intervals import Variance
from iabtrial.stats.inference.moments import instrument

_PARTICIPANTS_AT_ONCE = 30_000

Respond = Callable[[Ints, slice], tuple[Ints, Ints, Floats]]
"""The arms, treatments and outcomes of some trials' participants."""


def adjusted_fit(
    scenario: Scenario,
    enrolments: Enrolments,
    respond: Respond,
    is_in: Callable[[Ints, slice], Bools],
    trials: Ints,
    reached: Ints,
) -> Contrasts:
    """From the outcomes of each of these trials' first `reached` participants, where `is_in` counts them."""
    cohort = enrolments.cohort
    window = slice(0, reached.max())
    at_once = 1 + _PARTICIPANTS_AT_ONCE // window.stop
    fits = []
    for first in range(0, len(trials), at_once):
        part = slice(first, first + at_once)
        arm, treatment, outcome = respond(trials[part], window)
        counted = is_in(trials[part], window) & (np.arange(window.stop) < reached[part, None])
        w = _instruments(enrolments, trials[part], arm, len(scenario.population.arms))
        columns = [
            Column("", cohort.baseline[trials[part], window, place], tuple(fact.levels or ()) or None)
            for place, fact in enumerate(scenario.facts)
        ]
        adjustment = Adjustment(columns, counted & w.any(axis=0), scenario.participants)
        fits.append(adjusted_contrasts(adjustment, list(w), treatment, outcome, everyone=counted.sum(axis=1)))
    return _joined(fits)


def _instruments(enrolments: Enrolments, trials: Ints, arm: Ints, m: int) -> Floats:
    """(m − 1, trials, n) W, without the control's coordinate."""
    w = np.zeros((*arm.shape, m))
    for spell in enrolments.spells:
        start, stop = spell.start[trials, None], spell.stop[trials, None]
        place = np.arange(start.min(), min(stop.max(), arm.shape[1]))
        trial, step = np.nonzero((start <= place) & (place < stop))
        place = place[step]
        target = spell.target[trials]
        if target.ndim == 3:
            w[trial, place] = instrument(arm[trial, place], target[trial, place])
        else:
            by_arm = instrument(np.tile(np.arange(m), len(trials)), np.repeat(target, m, axis=0))
            w[trial, place] = by_arm[trial * m + arm[trial, place]]
    return np.moveaxis(w, 2, 0)[1:]


def _joined(fits: Sequence[Contrasts]) -> Contrasts:
    joined: dict[str, Any] = {}
    for field in fields(Contrasts):
        parts = [getattr(fit, field.name) for fit in fits]
        if isinstance(parts[0], Variance):
            joined[field.name] = Variance(*np.concatenate(parts, axis=1))
        else:
            joined[field.name] = np.concatenate(parts)
    return Contrasts(**joined)
