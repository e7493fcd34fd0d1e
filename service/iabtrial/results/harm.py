"""Harm in the analysis document: the treatments that crossed the boundary or raised the alert, and what to do."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from iabtrial.findings import Finding
from iabtrial.results.document import Harm, HarmAdvice, HarmLook
from iabtrial.results.estimates import FittedTrial, fit_all
from iabtrial.results.sample import sample_of
from iabtrial.results.sentences import Harmed, paragraph
from iabtrial.results.settings import AnalysisSettings
from iabtrial.stats.data import Bools, Floats, TrialData
from iabtrial.stats.inference import Contrasts
from iabtrial.stats.plan.harm import all_open_crossed, harm_z, raises_alert


class Alert(NamedTuple):
    arm: str
    finding: Finding


def harm_of(recorded: TrialData, fitted: FittedTrial, settings: AnalysisSettings) -> Harm:
    """A crossing stands once it is made, as any recorded analysis does. The alert follows the data as they stand."""
    raised = alerts(recorded, fitted, settings)
    treatments = recorded.arms[1:]
    crossed = [arm for arm in treatments if any(arm in look.harmful for look in settings.looks)]
    alerted = [each.arm for each in raised]
    arms = [arm for arm in treatments if arm in crossed or arm in alerted]
    still_open = [arm for arm, is_open in zip(treatments, settings.open_arms[1:], strict=True) if is_open]
    to_close = [arm for arm in arms if arm in still_open]
    advice = _advice(arms, to_close, still_open, recorded, settings)

    findings = [finding for arm in crossed for finding in _crossing(arm, fitted, settings)]
    findings += [each.finding for each in raised if each.arm not in crossed]
    findings.append(_what_to_do(advice, arms, to_close, settings))
    looks = [
        HarmLook(number=look.number, boundary=look.harm_boundary, z=look.harm_z, crossed=look.harmful)
        for look in settings.looks
        if look.harm_boundary is not None
    ]
    return Harm(
        arms=arms,
        message=paragraph(findings),
        crossed=crossed,
        alerted=alerted,
        advice=advice,
        to_close=to_close,
        all_crossed=all_open_crossed(still_open, crossed),
        looks=looks,
    )


def alerts(recorded: TrialData, fitted: FittedTrial, settings: AnalysisSettings) -> list[Alert]:
    """The treatments whose confidence sequence for ITT is wholly on the side of harm, in arm order."""
    control, *treatments = recorded.arms
    itt = fitted.fits.adaptive_itt
    found = {}
    for pair in _raised(itt, settings):
        loss, unit = abs(float(itt.estimate[0, pair])), settings.effect_unit
        if settings.scale.is_proportion:
            loss, unit = 100 * loss, "percentage points"
        found[pair] = Harmed.alert(arm=treatments[pair], control=control, loss=loss, unit=unit)

    so_far = settings.kind.so_far(recorded)
    if so_far is not None:
        early = fit_all(sample_of(replace(recorded, outcome=so_far.values, event=None), settings)).adaptive_itt
        for pair in _raised(early, settings):
            events = {recorded.arms[arm]: _events(recorded, so_far.had_event, arm) for arm in (pair + 1, 0)}
            found.setdefault(pair, Harmed.alert__events(arm=treatments[pair], control=control, events=events))
    return [Alert(treatments[pair], found[pair]) for pair in sorted(found)]


def _raised(itt: Contrasts, settings: AnalysisSettings) -> list[int]:
    raised = raises_alert(itt, _harm_z(itt, settings), settings.stopping.planned_size)
    return np.flatnonzero(raised[0]).tolist()


def _harm_z(itt: Contrasts, settings: AnalysisSettings) -> Floats:
    treatments = len(settings.open_arms) - 1
    return harm_z(itt, treatments, higher_is_better=settings.stopping.higher_is_better, margin=settings.margin)


def _events(recorded: TrialData, had_event: Bools, arm: int) -> dict[str, int]:
    members = recorded.counted & (recorded.assigned == arm)
    return {"count": int(had_event[members].sum()), "assigned": int(members.sum())}


def _crossing(arm: str, fitted: FittedTrial, settings: AnalysisSettings) -> Iterator[Finding]:
    """The first analysis at which the treatment crossed, and whether the data would still cross there."""
    control, *treatments = fitted.data.arms
    pair = treatments.index(arm)
    look = next(each for each in settings.looks if arm in each.harmful)
    analysis = "the final analysis" if look.final else f"interim analysis {look.number}"
    wording = Harmed.crossed if settings.margin >= 0 else Harmed.crossed__beyond_margin
    yield wording(
        arm=arm,
        control=control,
        analysis=analysis,
        outcomes=look.outcomes,
        z=look.harm_z[pair],
        boundary=look.harm_boundary,
    )
    now = float(_harm_z(fitted.fits.adaptive_itt, settings)[0, pair])
    if look.harm_boundary is not None and now >= look.harm_boundary:
        yield Harmed.weaker_now(z=now)


def _advice(
    arms: list[str], to_close: list[str], still_open: list[str], recorded: TrialData, settings: AnalysisSettings
) -> HarmAdvice:
    if not arms:
        return "none"
    if settings.is_closed or settings.is_full(recorded) or not to_close:
        return "review"
    return "stop" if to_close == still_open else "close_arm"


def _what_to_do(advice: HarmAdvice, arms: list[str], to_close: list[str], settings: AnalysisSettings) -> Finding:
    if advice == "none":
        has_boundary = settings.plan is not None and settings.plan.harm is not None
        return Harmed.none() if has_boundary else Harmed.none__no_boundary()
    if advice == "review":
        return Harmed.review(arms=arms)
    if advice == "close_arm":
        return Harmed.close_arm(arms=to_close)
    return Harmed.stop__paused(arms=arms) if settings.status == "paused" else Harmed.stop(arms=arms)
