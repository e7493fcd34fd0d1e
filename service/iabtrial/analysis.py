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
from iabtrial.files.reading.baseline import WantedColumn, design_columns
from iabtrial.files.reading.trial_file import read_trial
from iabtrial.files.tables.decoding import read_json
from iabtrial.files.tables.mapping import FieldMapping
from iabtrial.messages.trials import TrialView
from iabtrial.outcomes import KINDS
from iabtrial.outcomes.base import OutcomeKind
from iabtrial.reports.committee import committee_report
from iabtrial.results.analysis import Analysis, AnalysisSettings, analyze_data
from iabtrial.results.baseline import FIXED_BY_DESIGN
from iabtrial.results.interim_analyses import with_analyses_repeated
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
    """Estimate the effect of each treatment received, and ITT, with diagnostics and a stopping recommendation.

    `data` is a file, a DataFrame or a dict of sequences, with the columns `assigned`, `received` and `outcome`, and
    `p_<arm>` for each arm if allocation was adaptive. `reading` takes the file options, such as `outcome_column`.

    `design` is the trial's design, or the reply of `GET /trials/{id}`, as a JSON file or a dict. It supplies the
    stopping rules and the outcome's range, and takes the place of `lower_is_better`, `planned_size` and `off_protocol`.
    With a `plan` (a group-sequential design), the interim analyses are repeated: exactly, from a CSV export.
    `covariates` and `factors` name columns from before randomisation to adjust for. A covariate is a number if all its
    values are, and a factor always has levels. A `plan` adjusts for its design's columns, and takes no others.
    With a `horizon`, the outcome is a time to an event, in the columns `time` and `event`, or those that
    `outcome_column` and `event_column` name. `measure` is `restricted_mean`, the default, or `event_free`.
    `unit` is that of the outcome, or of its times, where no design names one.
    `report` names an HTML file to write.

    Bad input raises iabtrial.errors.InvalidInput. Data that is merely too thin gives estimates of None, with reasons.
    """
    options = _design_options(lower_is_better, planned_size, off_protocol)
    if design is not None and options:
        raise InvalidInput("The design sets the outcome's direction, the planned size and off_protocol. Give one only.")
    given, closed_by_service, status = (None, [], None) if design is None else _read_design(design)
    if control is not None:
        control = str(control)
    elif given is not None:
        control = given.arms[0]

    wanted, asked_columns = _baseline(given, _names(covariates), _names(factors))
    asked_kind = _kind_asked_for(given, {"horizon": _plain(horizon), "measure": measure})
    outcome = OutcomeSpec() if given is None else given.outcome
    mapping = parse(FieldMapping, reading)
    if (asked_kind or outcome.make_kind()).time_unit is not None:
        reading = {name: value for name, value in reading.items() if value is not None}
        reading["event_column"] = event_column or "event"
        reading["time_unit"] = outcome.unit_in_words
    elif event_column:
        raise InvalidInput("A time to an event needs a horizon, such as --horizon 365.", field="horizon")

    _check_not_an_input(report, data, design)
    has_plan = given is not None and given.plan is not None
    trial = read_trial(data, control=control, baseline=wanted, screen=True, with_history=has_plan, **reading)
    source = Path(data).name if isinstance(data, str | PathLike) else None

    used = given or parse(Design, {"id": "data", "arms": list(trial.arms), **options})
    if set(map(fold, used.arms)) != set(map(fold, trial.arms)):
        raise InvalidInput(f"The design has the arms {used.arms}, but the data has {list(trial.arms)}.", field="design")
    closed = {choose_arm(str(arm), trial.arms, mapping, "arm", "closed_arms") for arm in closed_arms}
    closed |= {choose_arm(arm, trial.arms, FieldMapping(), "arm", "closed_arms") for arm in closed_by_service}
    if used.plan is not None and used.max_participants is None:
        raise InvalidInput("A group-sequential design needs max_participants.", field="design")
    settings = AnalysisSettings.of(used, [arm not in closed for arm in trial.arms], status=status)
    if unit is not None and unit != settings.unit:
        settings = _with_unit(settings, used.outcome, unit)
    if asked_kind is not None:
        settings = settings.with_kind(asked_kind)
    elif given is None:
        settings = settings.with_kind(settings.kind.kind_in_file(trial))
    if trial.is_subgroup:
        settings = settings.with_no_rules()
    if asked_columns:
        settings = replace(settings, adjust_for=asked_columns)

    analysis = analyze_data(trial, with_analyses_repeated(trial, settings))
    if report is not None:
        page = committee_report(trial, analysis, source=source, simulated=used.mode == "simulation")
        Path(report).write_text(page, encoding="utf-8")
    return analysis


def _design_options(lower_is_better: bool, planned_size: int | None, off_protocol: str | None) -> dict[str, object]:
    """The fields of a design that these options stand for."""
    options: dict[str, object] = {}
    if lower_is_better:
        options["outcome"] = {"higher_is_better": False}
    if off_protocol:
        options["off_protocol"] = off_protocol
    if planned_size is not None:
        options["planned_size"] = _plain(planned_size)
    return options


def _check_not_an_input(report: str | PathLike[str] | None, *inputs: object) -> None:
    if not report or not Path(report).exists():
        return
    paths = [Path(each) for each in inputs if isinstance(each, str | PathLike)]
    if any(path.exists() and path.samefile(report) for path in paths):
        raise InvalidInput(f"The report would overwrite {report}, which is an input. Rename it.", field="report")


def _with_unit(settings: AnalysisSettings, outcome: OutcomeSpec, unit: str) -> AnalysisSettings:
    if settings.unit is not None:
        raise InvalidInput("The design names another unit. Give one only.", field="unit")
    outcome = parse(OutcomeSpec, outcome.model_dump() | {"unit": unit})
    return replace(settings, kind=outcome.make_kind(), unit=outcome.unit_in_words)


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


def _baseline(
    design: Design | None, covariates: list[str], factors: list[str]
) -> tuple[list[WantedColumn], tuple[str, ...]]:
    """The columns to read, and the names of those that were asked for."""
    if design is not None and design.plan is not None and (covariates or factors):
        raise InvalidInput(FIXED_BY_DESIGN, field="covariates")
    wanted = {fold(each.name): each for each in design_columns(design)} if design else {}
    for name in covariates:
        wanted[fold(name)] = replace(wanted.get(fold(name), WantedColumn(name)), required=True)
    for name in factors:
        wanted[fold(name)] = replace(wanted.get(fold(name), WantedColumn(name)), required=True, kind="levels")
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
