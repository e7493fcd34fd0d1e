"""Which column of a table plays each role: the one that the mapping names, or one with a usual name."""

import re
from collections.abc import Iterable, Mapping, Sequence

from iabtrial.errors import InvalidInput, mentioning
from iabtrial.files.tables.mapping import (
    BASELINE,
    COVARIATE,
    DATE,
    EVENT_DATE,
    HAD_EVENT,
    SITE_OF_ID,
    WHERE,
    FieldMapping,
    listed,
    name_key,
)
from iabtrial.text import fold

# For each role, the column names that need no mapping, in ranks. The first rank that a header has wins, and two
# columns of one rank are ambiguous. The last ranks are CDISC's, where STUDYID names the study and not a person.
_USUAL_NAMES = {
    "participant": (
        ("participant_id",),
        (
            *("participant", "record_id", "study_id", "subject_id", "study_subject_id", "subject"),
            *("usubjid", "patient_id", "id"),
        ),
        ("subjid",),
    ),
    "assigned": (("assigned",), ("assigned_arm", "arm"), ("trt01p",), ("trtp",)),
    "treatment": (("received",), ("treatment", "treatment_received"), ("trt01a",), ("trta",)),
    "outcome": (("outcome",), ("aval",)),
    "visit": (("redcap_event_name",), ("event_name",), ("avisit",), ("visit",)),
    "instance": (("redcap_repeat_instance",), ("repeat_instance",)),
    "sequence": (("sequence",),),
    "status": (("status",),),
    "first_look": (("first_look",),),
    "look_notes": (("look_notes",),),
    "baseline_corrections": (("baseline_corrections",),),
}
_GUESSED = {"participant": "participant ID", "assigned": "assigned arm", "treatment": "treatment", "outcome": "outcome"}
_REDCAP_LABELS = {"eventname", "repeatinstrument", "repeatinstance", "dataaccessgroup", "surveyidentifier"}
_PROBABILITY = re.compile(r"p[_ .](.+)", re.IGNORECASE)
_LIKE_PROBABILITY = re.compile(r"(^|[\W_])(pr|probs?|probability|propensity)($|[\W_\d])", re.IGNORECASE)


def is_export(header: Iterable[str]) -> bool:
    """Whether these are the columns of this service's own export."""
    return {"sequence", "participantid", "status", "assignedat"} <= set(map(name_key, header))


class MissingColumn(InvalidInput):
    """A header lacks a needed column. `found` counts the needed ones that it has, to show which row came closest."""

    def __init__(self, message: str, field: str | None, found: int) -> None:
        super().__init__(message, field=field)
        self.found = found


class Columns:
    """Finds the column that plays each role, for an import or, with `whole_trial`, for an analysis.

    `outcome_names` are the trial's own headings for its outcome. `extra` names further columns, by role. They are
    needed, unless their role is `optional`.
    """

    def __init__(
        self,
        mapping: FieldMapping,
        *,
        whole_trial: bool = False,
        outcome_names: Sequence[str | None] = (),
        extra: Mapping[str, str] | None = None,
        optional: Iterable[str] = (),
    ) -> None:
        self.mapping = mapping
        self._optional = set(optional)
        self.whole_trial = whole_trial
        named = {
            "participant": mapping.participant_column,
            "treatment": mapping.treatment_column,
            "outcome": mapping.outcome_column,
            "visit": None,
            "instance": None,
        }
        if whole_trial:
            named |= {"assigned": mapping.assigned_column, "sequence": None, "status": None}
            named |= {"first_look": None, "look_notes": None, "baseline_corrections": None}
        self._named = named | dict(extra or {}) | {WHERE + name: name for name in mapping.where}
        self._ranks: dict[str, list[set[str]]] = {}
        for role, name in self._named.items():
            ranks = [[name]] if name else _USUAL_NAMES[role]
            self._ranks[role] = [set(map(name_key, rank)) for rank in ranks]
        if not mapping.outcome_column:
            self._ranks["outcome"][:0] = [{name_key(name)} for name in outcome_names if name]

    @property
    def covariates(self) -> dict[str, str]:
        """The name or code of each covariate that an import looks for, by role."""
        return {role: name for role, name in self._named.items() if name and role.startswith(COVARIATE)}

    @property
    def event_code(self) -> str | None:
        """If the outcome is a time, the name or code of its event status."""
        return self._named.get(HAD_EVENT)

    def may_use(self, name: str) -> bool:
        """Whether a column of this name could have a role. A format with no header must decide that as it is read."""
        if self.whole_trial and _PROBABILITY.match(name):
            return True
        key = name_key(name)
        return any(key in rank for ranks in self._ranks.values() for rank in ranks)

    def locate(self, header: Sequence[str]) -> dict[str, int]:
        """The position of each role's column. Allocation probabilities have the roles `p_<arm>`."""
        keys = [name_key(name) for name in header]
        matches = {role: self._matches(role, header, keys) for role, name in self._named.items() if name}
        # A column that the mapping names plays no other role by default, though rows may be chosen by any.
        own = [indices for role, indices in matches.items() if not role.startswith((WHERE, BASELINE))]
        taken = {index for indices in own for index in indices}
        free = ["" if index in taken else key for index, key in enumerate(keys)]
        for role, name in self._named.items():
            if not name:
                matches[role] = self._matches(role, header, free)
        if not self._named["participant"]:
            matches["participant"] = _participant_columns(header, keys, matches)
        self._require(header, {role for role, indices in matches.items() if indices})

        for role, indices in matches.items():
            if len(indices) > 1:
                raise _several(role, [header[index] for index in indices])
        positions = {role: matches[role][0] for role in self._named if matches[role]}
        by_subjid = [keys[index] for index in matches["participant"]] == ["subjid"]
        if self.whole_trial and by_subjid and "siteid" in keys:
            positions[SITE_OF_ID] = keys.index("siteid")
        if self.whole_trial:
            positions |= _probability_columns(header, set(positions.values()))
        return positions

    def remarks(self, header: Sequence[str]) -> list[str]:
        """Notes on the columns that `locate` took by a less usual name, and on unused ones that look important."""
        positions = self.locate(header)
        remarks = []
        guessed = [
            f"{header[positions[role]][:60]!r} as the {what}"
            for role, what in _GUESSED.items()
            if role in positions and not self._named[role]
            if name_key(header[positions[role]]) not in self._ranks[role][0]
        ]
        if guessed:
            remarks.append(f"Read {', '.join(guessed)}.")
        if self.whole_trial and not any(role.startswith("p_") for role in positions):
            unused = [name for name in header if _LIKE_PROBABILITY.search(name)]
            if unused:
                remarks.append(f"{listed(unused, 10)} was not read. Allocation probabilities need the names p_<arm>.")
        return remarks

    def _matches(self, role: str, header: Sequence[str], keys: list[str]) -> list[int]:
        name = self._named[role]
        if name:
            # REDCap's checkbox___1 and checkbox____1 (code -1) differ only in punctuation.
            exact = [index for index, column in enumerate(header) if fold(column) == fold(name)]
            if exact:
                return exact
        for rank in self._ranks[role]:
            found = [index for index, key in enumerate(keys) if key and key in rank]
            if found:
                return found
        return []

    def _require(self, header: Sequence[str], found: set[str]) -> None:
        needed = [role for role, name in self._named.items() if name and role not in self._optional]
        if DATE in found or EVENT_DATE in found:
            found = found | {"outcome"}
        if self.whole_trial:
            needed += ["assigned", "treatment", "outcome"]
        elif found.isdisjoint(("treatment", "outcome")) and any(role.startswith(COVARIATE) for role in found):
            needed += ["participant"]
        else:
            needed += ["participant", "treatment" if "treatment" in found else "outcome"]
        for role in needed:
            if role in found:
                continue
            name = self._named[role]
            field = "where" if role.startswith(WHERE) else f"{role}_column"
            if role == HAD_EVENT:
                field = "event_column"
            if role.startswith(BASELINE):
                field = "covariates"
            if name:
                wanted, fix = repr(name), ""
            elif role == "outcome" and not self.whole_trial:
                wanted = "'received', 'time' or 'date'" if self.event_code else "'received' or 'outcome'"
                fix = mentioning(" Rename one, or set the option {treatment_column} or {outcome_column}.")
            else:
                wanted = repr(_USUAL_NAMES[role][0][0])
                fix = mentioning(" Rename one, or set the option {column}.", column=field)
            if role == "outcome" and self.whole_trial and not name and "time" in map(name_key, header):
                fix += " For a time to an event, give --horizon."
            raise MissingColumn(f"There is no column {wanted}. Found: {listed(header)}." + fix, field, len(found))


def _participant_columns(header: Sequence[str], keys: list[str], matches: dict[str, list[int]]) -> list[int]:
    """The columns that could hold the IDs: those with a usual name, unless REDCap's or CDISC's rules apply."""
    usual = matches["participant"]
    if "participantid" in keys or len(keys) < 2:
        return usual
    first = 0 if keys[0] else 1  # REDCap's record ID comes first, whatever its name. R puts row names before.
    is_free = not any(first in indices for role, indices in matches.items() if role != "participant")
    if is_free and any(key.startswith("redcap") for key in keys[1:3]) and not keys[first].startswith("redcap"):
        return [first]
    if is_free and not usual and _REDCAP_LABELS & set(keys[first + 1 : first + 2]):
        return [first]
    if "usubjid" in keys or "subjid" in keys:
        of_people = [index for index in usual if fold(header[index]) != "studyid"]
        return of_people or [index for index, key in enumerate(keys) if key == "subjid"]
    return usual


def _probability_columns(header: Sequence[str], taken: set[int]) -> dict[str, int]:
    positions = {}
    for index, name in enumerate(header):
        found = _PROBABILITY.match(name)
        if found and index not in taken:
            if f"p_{found[1]}" in positions:
                raise InvalidInput(f"There are two columns named {name[:60]!r}. Remove one.")
            positions[f"p_{found[1]}"] = index
    return positions


def _several(role: str, names: list[str]) -> InvalidInput:
    if role not in _GUESSED:
        return InvalidInput(f"Several columns have the same name or meaning: {listed(names)}. Rename one.")
    option = f"{role}_column"
    advice = mentioning("Rename one, or set the option {column}.", column=option)
    return InvalidInput(f"Several columns could hold the {role}: {listed(names)}. " + advice, field=option)
