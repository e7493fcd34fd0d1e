"""Which arms a trial's file has, and which columns hold their allocation probabilities."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from iabtrial.errors import InvalidInput
from iabtrial.files.tables.cells import code_key, no_value
from iabtrial.files.tables.decoding import UNDECODED, Note
from iabtrial.files.tables.mapping import FieldMapping, listed, name_key
from iabtrial.files.tables.rows import Table
from iabtrial.stats.data import MAX_ARMS, OFF_PROTOCOL, Floats
from iabtrial.text import choose, fold

ROUNDING = 0.011  # Three probabilities of 0.33 still count as summing to 1.


def find_arms(table: Table, mapping: FieldMapping, control: str | None, note: Note) -> tuple[list[str], dict[str, str]]:
    """The arms, and the role of each arm's probability column if the file has them."""
    columns = [role for role in table.roles if role.startswith("p_")]
    declared = [_decoded(role[2:], mapping) for role in columns]
    declared += mapping.treatment_codes.values()
    if control is not None and not _match(control, declared, mapping):
        declared.append(_decoded(control, mapping))
    arms = _assigned_arms(table, mapping, declared)
    arms = _without_footnotes(table, arms, declared, note)
    if len(arms) > MAX_ARMS:
        raise InvalidInput(f"The assigned column has more than {MAX_ARMS} different arms: {listed(arms, 5)}.")

    roles = _probability_roles(table, mapping, arms, columns)
    unused = [role for role in columns if role not in roles.values()]
    if unused:
        note(f"{listed(unused, 10)} name(s) no arm, and was not read as an allocation probability.")
    return list(roles) or arms, roles


def choose_arm(text: str, arms: Sequence[str], mapping: FieldMapping, what: str, field: str) -> str:
    """The arm that an option names, by its name or by its code."""
    return _match(text, arms, mapping) or choose(text, arms, what, field=field)


def read_probabilities(texts: Sequence[str]) -> Floats:
    """The texts as numbers, with NaN for any that is not one."""
    try:
        return np.fromiter(map(float, texts), dtype=float, count=len(texts))
    except ValueError:
        return np.fromiter(map(_probability, texts), dtype=float, count=len(texts))


def _probability(text: str) -> float:
    try:
        if "%" in text:
            return float(text.replace(",", ".").removesuffix("%")) / 100
        return float(text.replace(",", "."))
    except ValueError:
        return math.nan


def _decoded(text: str, mapping: FieldMapping) -> str:
    for key in (fold, code_key):
        for code, arm in mapping.treatment_codes.items():
            if key(code) == key(text):
                return arm
    return str(text)


def _match(text: str, arms: Sequence[str], mapping: FieldMapping) -> str | None:
    name = _decoded(text, mapping)
    for key in (fold, code_key):
        for arm in arms:
            if key(arm) == key(name):
                return arm
    return None


def _assigned_arms(table: Table, mapping: FieldMapping, declared: list[str]) -> list[str]:
    """The names in the assigned column. One that is `declared` elsewhere is an arm, even if it is NA."""
    exact = set(map(fold, declared))
    missing = set(map(code_key, mapping.missing_codes))
    seen: dict[str, str] = {}
    for text in filter(None, dict.fromkeys(table.column("assigned"))):
        name = _decoded(text, mapping)
        if fold(name) in exact:
            seen.setdefault(fold(name), name)
        elif not (code_key(name) in missing or no_value(code_key(name)) or UNDECODED.search(name)):
            seen.setdefault(code_key(name), name)
        if len(seen) > 10 * MAX_ARMS:
            break
    seen.pop(OFF_PROTOCOL, None)
    # pandas writes the arms 0 and 1 as 0.0 and 1.0. A column p_0, or the control 0, shows their own names.
    if any(key in exact and key != fold(name) for key, name in seen.items()):
        return [key if re.fullmatch(r"-?\d+", key) else name for key, name in seen.items()]
    return list(seen.values())


def _without_footnotes(table: Table, arms: list[str], declared: list[str], note: Note) -> list[str]:
    """The arms, less any text that stands once in the assigned column with nothing beside it, which is a footnote."""
    assigned = table.column("assigned")
    sizes = Counter(assigned)
    lone = [arm for arm in arms if sizes[arm] == 1]
    if not lone:
        return arms
    mentions = Counter(map(code_key, [*sizes, *set(table.column("treatment")), *declared]))
    footnotes = [arm for arm in lone if mentions[code_key(arm)] == 1 and len(table.row(assigned.index(arm)).cells) == 1]
    if not footnotes or len(arms) - len(footnotes) < 2:
        return arms
    line = table.lines[assigned.index(footnotes[0])]
    note(f"Text with no values beside it was left out, first in {table.unit} {line}: {listed(footnotes, 5)}.")
    table.keep([text not in footnotes for text in assigned])
    return [arm for arm in arms if arm not in footnotes]


def _probability_roles(table: Table, mapping: FieldMapping, arms: list[str], columns: list[str]) -> dict[str, str]:
    """Each arm's probability column, in the file's order. An arm to which nobody was assigned yet may have one."""
    named = {role: _match(role[2:], arms, mapping) for role in columns}
    # R and people respell headers, so p_low.dose is the column of the arm "low dose".
    respelled = {name_key(arm): arm for arm in arms if arm not in named.values()}
    for role in columns:
        named[role] = named[role] or respelled.get(name_key(role[2:]))
    own = [role for role in columns if named[role]]
    further = _further_probabilities(table, own, [role for role in columns if not named[role]])
    if not own:
        if len(further) > 1:
            raise InvalidInput(
                f"{listed(further)} hold allocation probabilities, but name none of the arms {listed(arms)}. "
                "Rename them p_<arm>, or set the option treatment_codes to the arm that each means."
            )
        return {}

    roles: dict[str, str] = {}
    for role in columns:
        if role in own or role in further:
            arm = named[role] or _decoded(role[2:], mapping)
            if arm in roles:
                raise InvalidInput(f"{listed([roles[arm], role])} both hold the probability of {arm[:60]!r}. Keep one.")
            roles[arm] = role
    for arm in arms:
        if arm not in roles:
            column = f"p_{arm[:60]}"
            raise InvalidInput(f"The file has allocation probabilities, but no column {column!r} for {arm[:60]!r}.")
    if len(roles) > MAX_ARMS:
        raise InvalidInput(f"The file has allocation probabilities for more than {MAX_ARMS} arms.")
    return roles


def _further_probabilities(table: Table, own: list[str], others: list[str]) -> list[str]:
    """Which other p_ columns are probabilities too: those that bring the total closest to 1, unlike p_age."""
    candidates = {}
    for role in others:
        values = read_probabilities(table.column(role))
        numbers = values[~np.isnan(values)]
        if len(numbers) and numbers.min() >= 0 and numbers.max() <= 1:
            candidates[role] = np.nan_to_num(values)
    if not candidates:
        return []
    if len(candidates) > 2 * MAX_ARMS:
        raise InvalidInput(f"Too many columns could be allocation probabilities: {listed(candidates, 5)}.")
    total = np.zeros(len(table.lines))
    for role in own:
        total += np.nan_to_num(read_probabilities(table.column(role))).clip(0, 1)

    def gap(roles: tuple[str, ...]) -> float:
        sums = total + sum(candidates[role] for role in roles)
        return float(np.abs(sums[sums > 0] - 1).mean()) if sums.any() else 1.0

    sizes = sorted({len(candidates), len(candidates) - 1, 1, 0}, reverse=True)
    best = min((roles for size in sizes for roles in combinations(candidates, size)), key=gap)
    return list(best) if own or gap(best) <= ROUNDING else []
