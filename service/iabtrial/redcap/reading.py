"""What REDCap says about each record, in the trial's own terms."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import sqlalchemy as sa

from iabtrial.errors import InvalidInput, renamed
from iabtrial.files.importing.trial_reader import read_for_trial
from iabtrial.files.reading.participants import IsRecorded, Participants
from iabtrial.files.tables.cells import Exact, NumberReader, SuspectedCode, code_key, is_number
from iabtrial.files.tables.mapping import DATE, HAD_EVENT, FieldMapping, listed
from iabtrial.files.tables.rows import Row, Table
from iabtrial.outcomes.measured import Measured
from iabtrial.redcap.api import ApiRow
from iabtrial.redcap.config import GROUP, Coded, Covariate, Outcome, Place, Treatment
from iabtrial.redcap.exports import EVENT, INSTANCE
from iabtrial.redcap.groups import Group, why_no_site
from iabtrial.redcap.project import match
from iabtrial.redcap.project_map import GROUPS_RIGHT, ProjectMap
from iabtrial.store.tables.trials import assignments
from iabtrial.text import choose, fold, typed_number
from iabtrial.trials.transaction import TrialTransaction

COMPLETE = "2"
COVARIATE = "covariates."
"""The prefix of a covariate's name in the settings, and in a record's problems."""
MISSING = "missing"
"""An outcome for which REDCap holds a missing-data code."""

_DECIMAL = re.compile(r"[+-]?\d*[.,]\d+")

FieldValue = str | float | None


@dataclass
class Reading:
    """What one record says, and what could not be read of it."""

    complete: bool = False
    """The eligibility form is Complete."""
    eligible: bool | None = None
    eligible_in: str | None = None
    """Another event than the mapped one, in which the form is Complete and eligible."""
    site: str | None = None
    strata: dict[str, str] = field(default_factory=dict)
    covariates: dict[str, FieldValue] = field(default_factory=dict)
    """With None for a blank. One that is not mapped or has a fault is left out."""
    covariate_faults: dict[str, str] = field(default_factory=dict)
    arm: str = ""
    """The code in the arm's field."""
    in_schedule: bool = True
    """Writing the arm would not create the record in another REDCap arm."""
    values: dict[str, FieldValue] = field(default_factory=dict)
    """The treatment and the outcome, with None for a blank. One that is not mapped or has a fault is left out."""
    faults: dict[str, str] = field(default_factory=dict)
    """Why the `enrolment`, `treatment` or `outcome` cannot be taken."""

    @property
    def is_screened(self) -> bool:
        return self.complete or bool(self.eligible)

    @property
    def asks_for_arm(self) -> bool:
        return self.complete and bool(self.eligible) and not self.arm


class RecordReader:
    def __init__(self, project_map: ProjectMap, transaction: TrialTransaction) -> None:
        self._project_map, self._transaction, self._design = project_map, transaction, transaction.trial.design
        self._missing = set(map(code_key, project_map.missing_codes))
        self._eligibility = project_map.settings.eligibility.model_copy(
            update={"field": project_map.eligibility_column}
        )

    def __call__(self, rows: list[ApiRow]) -> Reading:
        project_map, settings = self._project_map, self._project_map.settings
        reading = Reading(
            in_schedule=not project_map.schedule or any(row[EVENT] in project_map.schedule for row in rows)
        )
        reading.arm = next(iter(self._cells(rows, settings.arm.field, settings.arm.event)), "")
        reading.eligible_in = self._other_eligible_event(rows)
        try:
            self._read_enrolment(rows, reading)
        except InvalidInput as error:
            reading.faults["enrolment"] = error.message
        for name, covariate in settings.covariates.items():
            try:
                if name in self._design.covariate_specs and covariate.field not in project_map.gone:
                    reading.covariates[name] = self._covariate(rows, name, covariate)
            except InvalidInput as error:
                reading.covariate_faults[name] = error.message
                reading.faults.setdefault("enrolment", error.message)
        for role, place in project_map.measured.items():
            try:
                reading.values[role] = self._value(rows, role, place)
            except InvalidInput as error:
                reading.faults[role] = error.message
        return reading

    def _read_enrolment(self, rows: list[ApiRow], reading: Reading) -> None:
        """Read the values that randomisation needs from a record, stopping at the first invalid one."""
        settings, eligibility = self._project_map.settings, self._eligibility
        reading.complete = COMPLETE in self._cells(rows, f"{eligibility.form}_complete", eligibility.event)
        code = self._single(rows, eligibility)
        if code is not None:
            reading.eligible = self._means_eligible(code)
        self._single(rows, settings.arm)
        if settings.site and self._project_map.groups is not None:
            reading.site = self._site_of_group(self._single(rows, settings.site), self._project_map.groups)
        elif settings.site:
            reading.site = self._level(rows, "site", settings.site, self._design.sites)
        for factor, place in settings.strata.items():
            level = self._level(rows, f"strata.{factor}", place, self._design.strata.get(factor, []))
            if level is not None:
                reading.strata[factor] = level

    def _means_eligible(self, code: str) -> bool:
        return code_key(code) in map(code_key, self._eligibility.codes)

    def _other_eligible_event(self, rows: list[ApiRow]) -> str | None:
        eligibility = self._eligibility
        for row in rows:
            elsewhere = row.get(EVENT) != eligibility.event
            complete = row[f"{eligibility.form}_complete"] == COMPLETE
            if elsewhere and complete and self._means_eligible(row[eligibility.field].strip()):
                return row.get(EVENT)
        return None

    def _site_of_group(self, unique_name: str | None, groups: list[Group]) -> str | None:
        if unique_name is None:
            return None
        if self._project_map.groups_hidden:
            raise InvalidInput(f"The data access groups cannot be listed, so the site is unknown. {GROUPS_RIGHT}.")
        named = [group for group in groups if group.unique_name == unique_name]
        if len(named) != 1:
            raise InvalidInput(f"{len(named)} data access groups have the unique name {unique_name[:60]!r}.")
        sites = self._design.sites
        problem = why_no_site(named[0], sites)
        if problem is not None:
            raise InvalidInput(f"{problem} Valid choices: {listed(sites)}.")
        return choose(named[0].site, sites, "site") if sites else named[0].site

    def _cells(self, rows: list[ApiRow], name: str, event: str | None) -> list[str]:
        return [text for row in rows if event in (None, row.get(EVENT)) and (text := row[name].strip())]

    def _single(self, rows: list[ApiRow], place: Place) -> str | None:
        if place.field != GROUP and self._cells([row for row in rows if row.get(INSTANCE)], place.field, place.event):
            raise InvalidInput(f"{place.field!r} is in a repeating form or event. Map one that each record has once.")
        code = next(iter(self._cells(rows, place.field, place.event)), None)
        return None if code is None or code_key(code) in self._missing else code

    def _level(self, rows: list[ApiRow], role: str, place: Coded, levels: Sequence[str]) -> str | None:
        if (code := self._single(rows, place)) is None:
            return None
        name = next((name for known, name in place.codes.items() if fold(known) == fold(code)), None)
        if name is None and place.field not in self._project_map.choice_fields:
            name = match(code, levels) if levels else code
        if name is None:
            valid = f" Valid choices: {listed(levels)}." if levels else ""
            raise InvalidInput(f"{place.field!r} holds {code[:60]!r}, which {role}.codes does not name.{valid}")
        return choose(name, levels, role) if levels else name

    def _covariate(self, rows: list[ApiRow], name: str, place: Covariate) -> FieldValue:
        text, spec = self._single(rows, place), self._design.covariate_specs[name]
        if text is None or code_key(text) in map(code_key, place.missing_codes):
            return None
        if spec.levels is not None:
            return self._level(rows, COVARIATE + name, place, spec.levels)
        if place.field in self._project_map.numeric_covariates:
            text = Exact(text.replace(",", "."))
        try:
            return NumberReader(FieldMapping(), ())(text)
        except SuspectedCode as suspected:
            advice = f"If it stands for no value, list it in {COVARIATE}{name}.missing_codes."
            raise InvalidInput(f"{place.field!r} holds {typed_number(suspected.value)}. {advice}") from None
        except InvalidInput:
            raise InvalidInput(f"{place.field!r} holds {text[:60]!r}, and {name} must be a plain number.") from None

    def _value(self, rows: list[ApiRow], role: str, place: Treatment | Outcome) -> FieldValue:
        """The treatment or outcome, as a file import reads it, except that a missing-data code gives MISSING.

        Follow-up is given in words, which a record's state can store and a conflict can show.
        """
        people = self._read_rows(rows, role, place)
        entry = next(people.entries(), None)
        if entry is None:
            return None
        value: FieldValue = getattr(entry, role)
        line = entry.lines.get(role)
        if entry.event is not None:
            value = Measured(entry.outcome, entry.event).as_text()
        if value is None and role == "outcome":
            value, line = self._missing_outcome(people, place)
        if line is not None:
            self._require_complete(rows[line - 1], role, place)
        return value

    def _missing_outcome(self, people: Participants, place: Treatment | Outcome) -> tuple[FieldValue, int | None]:
        """For a record with no outcome: MISSING and the line of its missing-data code, if it has one."""
        codes = self._missing | set(map(code_key, place.missing_codes))

        def read(text: str) -> str | None:
            # A number that gave no outcome was a code in another format, such as -999.000.
            return MISSING if code_key(text) in codes or is_number(text) else None

        role = DATE if DATE in people.table.roles else "outcome"
        found = people.read(role, read, place.event, place.instance)
        if not found.given[0]:
            return None, None
        return MISSING, people.table.lines[found.rows[0]]

    def _require_complete(self, row: ApiRow, role: str, place: Place) -> None:
        form = self._project_map.forms[place.field]
        if self._project_map.settings.wait_for_complete and row[f"{form}_complete"] != COMPLETE:
            raise InvalidInput(f"The {role} is not taken until the form {form!r} is marked Complete.")

    def _read_rows(self, rows: list[ApiRow], role: str, place: Treatment | Outcome) -> Participants:
        """Read the record as a file with one participant, and raise its first problem."""
        options: dict[str, Any] = {f"{role}_{name}": getattr(place, name) for name in ("event", "instance", "codes")}
        options["missing_codes"] = [*self._project_map.missing_codes, *place.missing_codes]
        options["decimal"] = getattr(place, "decimal", None)
        is_recorded: IsRecorded = self._is_recorded
        if isinstance(place, Outcome) and self._design.outcome_kind.time_unit is not None:
            table = self._follow_up_table(rows, place)
            options["outcome_event"] = None  # The table has only that event's rows, of which the latest counts.
            options["event_codes"] = {code: str(int(happened)) for code, happened in place.event_codes.items()}
            is_recorded = _is_ordinary_time
        else:
            table = self._table(rows, {role: place.field})
            # A file's other rows show whether 999 stands out as a code. Here the trial's other outcomes do.
            if any("99" in text for text in table.column("outcome")):
                for text in self._extremes:
                    table.add(0, {"outcome": text})
        mapping = FieldMapping.model_construct(**options)
        people = read_for_trial(table, mapping, self._transaction, is_recorded, enrols=True)
        problems = [problem for problem in people.problems if problem.line]
        if problems:
            message = min(problems, key=lambda problem: problem.line).message
            # The connection calls the option outcome_codes `outcome.codes`, and so on.
            raise InvalidInput(renamed(message, lambda option: f"{role}.{option.removeprefix(f'{role}_')}"))
        return people

    def _follow_up_table(self, rows: list[ApiRow], place: Outcome) -> Table:
        if place.event_field is None:
            message = "The trial's outcome is now a time to an event. Set outcome.event_field in the REDCap connection."
            raise InvalidInput(message)
        time_role = DATE if self._project_map.dated_outcome else "outcome"
        table = self._table(rows, {time_role: place.field, HAD_EVENT: place.event_field})
        table.keep([place.event in (None, row.get(EVENT)) for row in rows])
        return table

    def _table(self, rows: list[ApiRow], fields: dict[str, str]) -> Table:
        """The rows, numbered from 1, with the field of each role."""
        table = Table(["participant", *fields], unit="row")
        for number, row in enumerate(rows, 1):
            cells = {role: row[name].strip() for role, name in fields.items()}
            if self._project_map.numeric_outcome and _DECIMAL.fullmatch(cells.get("outcome", "")):
                cells["outcome"] = Exact(cells["outcome"].replace(",", "."))
            cells |= {"participant": row[self._project_map.id_field], "visit": row.get(EVENT, "")}
            table.add(number, cells | {"instance": row.get(INSTANCE, "")})
        return table

    @cached_property
    def _extremes(self) -> list[str]:
        column, trial_id = assignments.c.outcome, self._transaction.trial.id
        query = sa.select(sa.func.min(column), sa.func.max(column)).where(assignments.c.trial_id == trial_id)
        found = self._transaction.connection.execute(query).one()
        return [Exact(typed_number(value)) for value in found if value is not None]

    def _is_recorded(self, row: Row, outcome: float) -> bool:
        participant = self._transaction.find(row.cells["participant"])
        return participant is not None and participant.outcome == outcome


def _is_ordinary_time(row: Row, time: float) -> bool:
    """999 days is a time like any other, since REDCap has its own missing-data codes."""
    return time == 999
