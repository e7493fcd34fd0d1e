"""Sites, strata and covariates in a file that is analysed."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from iabtrial.domain.design.column_names import baseline_columns
from iabtrial.domain.design.spec import Design
from iabtrial.domain.identifiers import lookalike_key
from iabtrial.errors import InvalidInput
from iabtrial.files.reading.follow_up import follow_up_roles
from iabtrial.files.reading.participants import Participants
from iabtrial.files.tables.cells import NumberReader, Quantity, SuspectedCode, code_key, is_number, no_value, unescape
from iabtrial.files.tables.columns import Columns
from iabtrial.files.tables.decoding import Note
from iabtrial.files.tables.mapping import BASELINE, HAD_EVENT, FieldMapping, name_key
from iabtrial.files.tables.rows import MAX_USED_CELLS, Table
from iabtrial.stats.baseline import Column
from iabtrial.stats.data import Ints
from iabtrial.text import fold, typed_number

MOST_SCREENED = 50
FEW_VALUES = 12
"""An unused column with no more distinct numbers than this may well hold codes, so it is screened as levels."""

_NOT_BASELINE = {
    "participant": "participant ID",
    "assigned": "assigned arm",
    "treatment": "treatment taken",
    "outcome": "outcome",
    HAD_EVENT: "event",
}


@dataclass(frozen=True)
class WantedColumn:
    """A column to read. With no `kind`, it is a number if all its values are."""

    name: str
    kind: Literal["number", "levels"] | None = None
    levels: Sequence[str] = ()
    """Those that a design lists. None of them is taken for a missing value."""
    required: bool = True

    @property
    def role(self) -> str:
        return BASELINE + self.name


def design_columns(design: Design) -> list[WantedColumn]:
    """A design's site, factors and covariates. Only those that its analysis adjusts for must be in the file."""
    wanted = [WantedColumn("site", "levels", design.sites)]
    names = baseline_columns(design)
    wanted += [WantedColumn(names[factor], "levels", design.strata[factor]) for factor in design.factors]
    for name, spec in design.covariate_specs.items():
        wanted.append(WantedColumn(names[name], "levels" if spec.levels else "number", spec.levels or ()))
    return [replace(each, required=each.name in design.adjusted_for) for each in wanted]


def trial_columns(mapping: FieldMapping, wanted: Sequence[WantedColumn]) -> Columns:
    extra = {each.role: each.name for each in wanted} | follow_up_roles(mapping)
    optional = [each.role for each in wanted if not each.required]
    if mapping.event_date_column:
        optional.append(HAD_EVENT)
    outcome_names = ["time"] if mapping.event_column else []
    return Columns(mapping, whole_trial=True, outcome_names=outcome_names, extra=extra, optional=optional)


def read_baseline(
    people: Participants, mapping: FieldMapping, wanted: Sequence[WantedColumn], note: Note
) -> list[Column]:
    """Read each wanted column. Rows that cannot be read, or that disagree, are added to `people.problems`."""
    table = people.table
    if table.header:
        _check_roles(trial_columns(mapping, wanted).locate(table.header), wanted)
    columns = []
    for each in wanted:
        if each.required or any(table.column(each.role)):
            columns.append(_read(people, mapping, each, note))
    return columns


def count_corrections(people: Participants) -> int:
    """The total of an export's column `baseline_corrections`."""
    if "baseline_corrections" not in people.table.roles:
        return 0
    return int(sum(filter(None, people.read("baseline_corrections", _count).values)))


def _count(text: str) -> int:
    digits = code_key(text)
    if not (digits.isdecimal() and len(digits) < 10):
        raise InvalidInput(f"baseline_corrections must be a whole number, not {text[:60]!r}.")
    return int(digits)


def _check_roles(positions: Mapping[str, int], wanted: Sequence[WantedColumn]) -> None:
    for each in wanted:
        for role, what in _NOT_BASELINE.items():
            if each.required and role in positions and positions[role] == positions[each.role]:
                message = f"The column {each.name!r} holds the {what}. Adjust only for facts from before randomisation."
                raise InvalidInput(message, field="covariates")


def _read(people: Participants, mapping: FieldMapping, wanted: WantedColumn, note: Note) -> Column:
    texts = _with_values(people.table.column(wanted.role), mapping, wanted.levels)
    words = [] if wanted.kind else [text for text in texts if not is_number(text)]
    if wanted.kind == "number" or not (wanted.kind or words):
        read = _number_reader(people.table, mapping, wanted, texts, note)
        return Column.of_numbers(wanted.name, people.read(wanted.role, read).values)

    if words and len(words) < len(texts) / 2:
        note(
            f"{wanted.name!r} is read as {len(texts):,} levels, because {words[0][:60]!r} is not a number. "
            "If that stands for no value, add it to the option missing_codes."
        )
    spellings = {_level_key(level): level for level in wanted.levels}
    exact = {level: level for level in wanted.levels}
    labels = {}
    for text in texts:
        label = unescape(text)
        labels[text] = exact.get(text) or spellings.setdefault(_level_key(label), label)
    return Column.of_levels(wanted.name, people.read(wanted.role, labels.get).values, wanted.levels)


def _level_key(label: str) -> str:
    """The key under which labels are one level. The service matches unlisted sites by their look in the same way."""
    return lookalike_key(code_key(label))


def _with_values(cells: Sequence[str], mapping: FieldMapping, levels: Sequence[str] = ()) -> list[str]:
    """The distinct texts, less those that stand for no value."""
    codes = set(map(code_key, mapping.missing_codes))
    listed = set(map(code_key, levels))
    texts = []
    for text in dict.fromkeys(cells):
        if not codes and text[:1].isdigit():
            texts.append(text)
            continue
        key = code_key(unescape(text))
        if key in listed or not (key in codes or no_value(key)):
            texts.append(text)
    return texts


def _number_reader(
    table: Table, mapping: FieldMapping, wanted: WantedColumn, texts: list[str], note: Note
) -> Callable[[str], float | None]:
    """Reads a numeric covariate. A likely code such as -999 gets only a note, as it costs precision, not validity."""
    read_number = NumberReader(mapping, texts, Quantity(f"In {wanted.name!r},"), semicolons=table.semicolons)
    has_value = set(texts)

    def read(text: str) -> float | None:
        if text not in has_value:
            return None
        try:
            return read_number(text)
        except SuspectedCode as odd:
            code = typed_number(odd.value)
            note(f"{wanted.name!r} has the value {code}. If it stands for none, add it to the option missing_codes.")
            return odd.value

    return read


def other_columns(
    people: Participants,
    order: Ints,
    mapping: FieldMapping,
    wanted: Sequence[WantedColumn],
    read: Callable[[Columns], Table],
) -> list[Column]:
    """The file's unused columns, to see whether one predicts the arm.

    They are read apart from the rest, so that nothing in a column that was not asked for can get a file refused.
    """
    table = people.table
    if not table.header:
        return []
    used = set(trial_columns(mapping, wanted).locate(table.header).values())
    times_named = Counter(map(name_key, table.header))
    unused = [name for at, name in enumerate(table.header) if at not in used and name_key(name)]
    room = min(MOST_SCREENED, MAX_USED_CELLS // len(table.lines) - len(table.roles))
    others = [WantedColumn(name) for name in unused if times_named[name_key(name)] == 1][:room]
    if not others:
        return []
    try:
        wider = read(trial_columns(mapping, [*wanted, *others]))
    except InvalidInput:
        return []

    row_at_line = {line: row for row, line in enumerate(wider.lines)}
    rows = [row_at_line.get(people.line(person)) for person in order.tolist()]
    columns = []
    for other in others:
        cells = wider.column(other.role)
        columns.append(_screened(other.name, ["" if row is None else cells[row] for row in rows], mapping))
    return columns


def _screened(name: str, cells: list[str], mapping: FieldMapping) -> Column:
    texts = _with_values(cells, mapping)
    if len(texts) > FEW_VALUES:
        try:
            numbers = {text: float(text.replace(",", ".")) for text in texts}
            column = Column.of_numbers(name, map(numbers.get, cells))
            if not (np.abs(column.values) > 1e100).any():
                return column
        except ValueError:
            pass
    labels = {text: fold(text) for text in texts}
    return Column.of_levels(name, map(labels.get, cells))
