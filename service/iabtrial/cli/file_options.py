"""The options that say how to read a data file, shared by `analyze`, `simulate` and `import`."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from iabtrial.errors import InvalidInput

_OPTIONS = {
    "mapping": (Path, "FILE", "A JSON file that holds any of the options below."),
    "participant_column": (str, "NAME", "The column of participant IDs."),
    "assigned_column": (str, "NAME", "The column of assigned arms. An import never reads it."),
    "treatment_column": (str, "NAME", "The column or ODM item of the treatment received."),
    "outcome_column": (str, "NAME", "The column, ODM item or FHIR code of the outcome."),
    "treatment_event": (str, "EVENT", "Take the treatment from this event only."),
    "outcome_event": (str, "EVENT", "Take the outcome from this event only."),
    "treatment_instance": (str, "first|last|N", "Take the treatment from this instance of a repeating form."),
    "outcome_instance": (str, "first|last|N", "Take the outcome from this instance of a repeating form."),
    "treatment_codes": (list[str], "CODE=ARM", "The arm that a code means. Repeat for each code."),
    "outcome_codes": (list[str], "CODE=NUMBER", "The number that a code means. Repeat for each code."),
    "event_column": (str, "NAME", "The column that is 1 for the event. --outcome-column is the time."),
    "event_codes": (list[str], "CODE=1|0", "Whether a code means the event. Repeat for each code."),
    "date_column": (str, "NAME", "In place of a time: the day of the event or last contact."),
    "event_date_column": (str, "NAME", "The day of the event, if it has a column of its own."),
    "start_column": (str, "NAME", "The day that dates count from. An import's default is that of randomisation."),
    "date_order": (str, "dmy|mdy", "Settles dates such as 03/04/2026."),
    "covariate_columns": (list[str], "NAME=COLUMN", "For an import: a covariate's column, or - to skip it."),
    "covariate_codes": (list[str], "NAME:CODE=LEVEL", "For an import: the level that a code means."),
    "covariate_event": (str, "EVENT", "For an import: take covariates from this event only."),
    "missing_codes": (list[str], "CODE", "A code for no value, such as -999. Repeat for each code."),
    "where": (list[str], "COLUMN=VALUE", "Read only the rows with this value. Repeat for each column."),
    "decimal": (str, ".|,", "The decimal mark, which settles numbers such as 1,234."),
    "encoding": (str, "NAME", "For text that is not Unicode, such as cp1251 or shift_jis."),
    "sheet": (str, "NAME", "The Excel sheet, when several have the columns."),
    "study": (str, "NAME", "The ODM or FHIR study, when the file has several."),
}


def file_options(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's `reading` parameter by the file options. It receives them as `FieldMapping` fields."""

    @functools.wraps(command)
    def with_options(**arguments: Any) -> None:
        given = {name: value for name in _OPTIONS if (value := arguments.pop(name))}
        command(**arguments, reading=_reading(given))

    parameters = [
        parameter for parameter in inspect.signature(command).parameters.values() if parameter.name != "reading"
    ]
    for name, (kind, metavar, description) in _OPTIONS.items():
        option = typer.Option(f"--{name.replace('_', '-')}", metavar=metavar, help=description)
        annotation = Annotated[kind | None, option]  # type: ignore[valid-type]
        parameters.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation))
    with_options.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_options.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_options


def _reading(given: dict[str, Any]) -> dict[str, Any]:
    """The options as `FieldMapping` takes them: pairs as dictionaries, over those of any `--mapping` file."""
    for name, values in given.items():
        if "=" in _OPTIONS[name][1]:
            given[name] = _pairs(name, values)
    if path := given.pop("mapping", None):
        from iabtrial.files.tables.decoding import read_json

        if not isinstance(saved := read_json(path), dict):
            raise InvalidInput(f"{path} must hold one JSON object.")
        return saved | given
    return given


def _pairs(name: str, texts: list[str]) -> dict[str, object]:
    flag = f"--{name.replace('_', '-')}"
    convert = float if name == "outcome_codes" else str
    try:
        pairs = [(code, convert(value)) for code, value in (text.split("=", 1) for text in texts)]
    except ValueError:
        raise InvalidInput(f"Write {flag} as {_OPTIONS[name][1]}.") from None
    if len(dict(pairs)) < len(set(pairs)):
        raise InvalidInput(f"{flag} gives one name two different values. Keep one.")
    return dict(pairs)
