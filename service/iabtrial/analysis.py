"""The analysis of a trial, for notebooks and scripts. `iabtrial analyze` is this function.

>>> from iabtrial.analysis import analyze
>>> columns = {"assigned": "aabb" * 50, "received": "aaab" * 50, "outcome": [1, 3, 2, 6] * 50}
>>> round(analyze(columns, control="a").contrasts[0].effect.estimate, 6)
4.0
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Protocol

import numpy as np

from iabtrial.domain.design.checks import check_margins
from iabtrial.domain.design.outcome import OutcomeSpec
from iabtrial.domain.design.spec import Design
from iabtrial.errors import InvalidInput
from iabtrial.files.reading.arms import choose_arm
from iabtrial.files.reading.baseline import Wanted, design_columns
from iabtrial.files.reading.trial_file import read_trial, trial_from_frame
from iabtrial.files.tables.decoding import read_json
from iabtrial.files.tables.mapping import FieldMapping
from iabtrial.messages.trials import TrialView
from iabtrial.outcomes import KINDS
from iabtrial.outcomes.base import OutcomeKind
from iabtrial.reports.committee import committee_report
from iabtrial.results.analysis import Analysis, AnalysisSettings, analyze_data
from iabtrial.results.baseline import FIXED_BY_PLAN
from iabtrial.results.looks_from_file import with_looks
from iabtrial.stats.survival import Measure
from iabtrial.text import fold
from iabtrial.values import parse

__all__ = ["Analysis", "analyze"]


class _Frame(Protocol):
    def __getitem__(self, column: Any, /) -> Any: ...


def analyze(
    data: str | PathLike[str] | _Frame,
    *,
    control: str | int | None = None,
    lower_is_better: bool = False,
    planned_size: int | None = None,
    off_protocol: Literal["exclude", "control"] | None = None,
    design: str | PathLike[str] | Mapping[str, Any] | None = None,
    closed_arms: Iterable[str] = (),
    covariates: Iterable[str] = (),
    factors: Iterable[str] = (),
    horizon: float | None = None,
    measure: Measure | None = None,
    event_column: str | None = None,
    unit: str | None = None,
    report: str | PathLike[str] | None = None,
    **reading: Any,
) -> Analysis:
    """Estimate each treatment's effect against control, with diagnostics and a stopping recommendation.

    `data` is a file, a DataFrame or a dict of sequences, with the columns `assigned`, `received` and `outcome`, and
    `p_<arm>` for each arm if allocation was adaptive. `reading` takes the file options, such as `outcome_column`.

    `design` is the trial's design, or the reply of `GET /trials/{id}`, as a JSON file or a dict. It supplies the
    stopping rules and the outcome's range, and takes the place of `lower_is_better`, `planned_size` and `off_protocol`.
    If it has a plan, the looks are taken again: from the service's CSV export, exactly as they were.
    `covariates` and `factors` name columns from before the draw to adjust for. A covariate is a number if all its
    values are, and a factor always has levels. A plan adjusts for its design's columns, and takes no others.
    With a `horizon`, the outcome is a time to an event, in the columns `time` and `event`, or those that
    `outcome_column` and `event_column` name. `measure` is `restricted_mean`, the default, or `event_free`.
    `unit` is that of the outcome, or of its times, where no design names one.
    `report` names an HTML file to write.

    Bad input raises iabtrial.errors.InvalidInput. Data that is merely too thin gives estimates of None, with reasons.
    """
    chosen = {"outcome": lower_is_better and {"higher_is_better": False}, "off_protocol": off_protocol}
    options: dict[str, object] = {name: value for name, value in chosen.items() if value}
    if planned_size is not None:
        options["planned_size"] = _plain(planned_size)
    if design is not None and options:
        raise InvalidInput("The design sets the outcome's direction, the planned size and off_protocol. Give one only.")
    plan, closed_by_service, status = (None, [], None) if design is None else _read_design(design)
    named = str(control) if control is not None else plan.arms[0] if plan else None

    wanted, asked = _baseline(plan, _names(covariates), _names(factors))
    asked_kind = _kind_asked_for(plan, {"horizon": _plain(horizon), "measure": measure})
    kind = asked_kind or (plan.outcome if plan else OutcomeSpec()).make_kind()
    mapping = parse(FieldMapping, reading)
    if event_column and kind.time_unit is None:
        raise InvalidInput("A time to an event needs a horizon, such as --horizon 365.", field="horizon")
    if kind.time_unit is not None:
        reading = {name: value for name, value in reading.items() if value is not None}
        reading["event_column"] = event_column or "event"
        reading["time_unit"] = None if plan is None else plan.outcome.unit_in_words

    inputs = [Path(given) for given in (data, design) if isinstance(given, str | PathLike) and Path(given).exists()]
    if report and Path(report).exists() and any(path.samefile(report) for path in inputs):
        raise InvalidInput(f"The report would overwrite {report}, which is an input. Rename it.", field="report")
    if isinstance(data, str | PathLike):
        trial, source = read_trial(Path(data), control=named, baseline=wanted, screen=True, **reading), Path(data).name
    else:
        trial, source = trial_from_frame(data, control=named, baseline=wanted, screen=True, **reading), None

    plan = plan or parse(Design, {"id": "data", "arms": list(trial.arms), **options})
    if set(map(fold, plan.arms)) != set(map(fold, trial.arms)):
        raise InvalidInput(f"The design has the arms {plan.arms}, but the data has {list(trial.arms)}.", field="design")
    closed = {choose_arm(str(arm), trial.arms, mapping, "arm", "closed_arms") for arm in closed_arms}
    closed |= {choose_arm(arm, trial.arms, FieldMapping(), "arm", "closed_arms") for arm in closed_by_service}
    if plan.plan is not None and plan.max_participants is None:
        raise InvalidInput("The design has a plan, so it needs max_participants.", field="design")
    settings = AnalysisSettings.of(plan, [arm not in closed for arm in trial.arms], status=status)
    if unit is not None and unit != plan.outcome.unit_in_words:
        if plan.outcome.unit_in_words is not None:
            raise InvalidInput("The design names another unit. Give one only.", field="unit")
        outcome = parse(OutcomeSpec, settings.outcome.model_dump() | {"unit": unit})
        settings = replace(settings, outcome=outcome, kind=outcome.make_kind())
    if asked_kind is not None:
        settings = settings.with_kind(asked_kind)
    if asked:
        settings = replace(settings, adjust_for=asked)
    analysis = analyze_data(trial, with_looks(trial, settings))
    if report is not None:
        page = committee_report(trial, analysis, source=source, simulated=plan.mode == "simulation")
        Path(report).write_text(page, encoding="utf-8")
    return analysis


def _kind_asked_for(design: Design | None, options: dict[str, object]) -> OutcomeKind | None:
    """The first kind of outcome that takes the options given. If it is the design's, that supplies the rest."""
    given = {name: value for name, value in options.items() if value is not None}
    if not given:
        return None
    kind = next(kind for kind in KINDS.values() if given.keys() <= kind.settings().keys())
    if design is None or design.outcome.kind != kind.name:
        for name, setting in kind.settings().items():
            if setting.is_required and name not in given:
                raise InvalidInput(f"{kind.label} needs a {name}. Give --{name}.", field=name)
        return parse(OutcomeSpec, {"kind": kind.name} | given).make_kind()
    asked = parse(OutcomeSpec, design.outcome.resolved() | given).make_kind()
    if design.plan is not None and asked != design.outcome_kind:
        fixed = " and ".join(options)
        message = f"A group-sequential design fixes its {fixed}. To explore others, leave out the design."
        raise InvalidInput(message, field=next(iter(given)))
    return asked


def _names(given: Iterable[str]) -> list[str]:
    names = [given] if isinstance(given, str) else list(map(str, given))
    if not all(name.strip() for name in names):
        raise InvalidInput("A column to adjust for needs a name.", field="covariates")
    return names


def _baseline(design: Design | None, covariates: list[str], factors: list[str]) -> tuple[list[Wanted], tuple[str, ...]]:
    """The columns to read, and the names of those that were asked for."""
    if design is not None and design.plan is not None and (covariates or factors):
        raise InvalidInput(FIXED_BY_PLAN, field="covariates")
    wanted = {fold(each.name): each for each in design_columns(design)} if design else {}
    for name in covariates:
        wanted[fold(name)] = replace(wanted.get(fold(name), Wanted(name)), required=True)
    for name in factors:
        wanted[fold(name)] = replace(wanted.get(fold(name), Wanted(name)), required=True, kind="levels")
    return list(wanted.values()), tuple(wanted[fold(name)].name for name in (*covariates, *factors))


def _read_design(given: str | PathLike[str] | Mapping[str, Any]) -> tuple[Design, list[str], str | None]:
    """The design, and the closed arms and status if it is a trial as the service shows it."""
    document = given if isinstance(given, Mapping) else read_json(Path(given))
    if not (isinstance(document, Mapping) and "created_at" in document):
        design = parse(Design, document)
        check_margins(design)
        return design, [], None
    trial = parse(TrialView, document)
    design = parse(Design, trial.model_dump(include=set(Design.model_fields), exclude_none=True))
    return design, trial.closed_arms or [], trial.status


def _plain(value: object) -> object:
    return value.item() if isinstance(value, np.generic) else value
