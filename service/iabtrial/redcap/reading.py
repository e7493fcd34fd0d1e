"""What REDCap says about each record, in the trial's own terms."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import sqlalchemy as sa

from iabtrial.errors import InvalidInput
from iabtrial.files.cells import Exact, code_key, number_text
from iabtrial.files.mapping import FieldMapping, listed
from iabtrial.files.people import Entry, collect
from iabtrial.files.rows import Row, Table
from iabtrial.redcap.config import GROUP, Coded, Outcome, Place, Treatment
from iabtrial.redcap.plan import Plan, match
from iabtrial.redcap.wire import Api, Item, RedcapError
from iabtrial.store.tables.trials import assignments
from iabtrial.text import choose, fold
from iabtrial.trials.transaction import TrialTransaction

EVENT, INSTANCE = "redcap_event_name", "redcap_repeat_instance"
COMPLETE = "2"
MISSING = "missing"
"""An outcome for which REDCap holds a missing-data code."""

Value = str | float | None

_NO_RECORD = "iabtrial-no-such-record"
_FULL_RIGHTS = "Give the token's user the export right Full Data Set on every mapped form"


class Restricted(RedcapError):
    """An export lacks what was asked for, whichever records it names."""


@dataclass
class Reading:
    complete: bool = False
    """The eligibility form is Complete."""
    eligible: bool | None = None
    site: str | None = None
    strata: dict[str, str] = field(default_factory=dict)
    arm: str = ""
    """The code in the arm's field."""
    in_schedule: bool = True
    """Writing the arm would not create the record in another REDCap arm."""
    values: dict[str, Value] = field(default_factory=dict)
    """The treatment and the outcome, with None for a blank. One that is not mapped or has a fault is left out."""
    faults: dict[str, str] = field(default_factory=dict)
    """Why the `enrolment`, `treatment` or `outcome` cannot be taken."""


def record_ids(api: Api, plan: Plan, since: str | None = None) -> list[str]:
    return list(_by_record(plan, api.export([plan.id_field], since=since), [plan.id_field]))


def fetch(api: Api, plan: Plan, records: Sequence[str]) -> dict[str, list[Item]]:
    """The rows of those records that exist. With no records named, of all."""
    settings = plan.settings
    measured = [plan.forms[place.field] for place in (settings.treatment, settings.outcome) if place]
    statuses = [f"{form}_complete" for form in (settings.eligibility.form, *measured)]
    # REDCap adds the ID, and with it the event, only when asked.
    fields = list(dict.fromkeys([plan.id_field, *plan.forms, *statuses]))
    columns = [settings.eligibility.field if settings.eligibility.field.startswith(f"{n}___") else n for n in fields]
    columns += [EVENT] if plan.schedule else []
    columns += [GROUP] if settings.site and settings.site.field == GROUP else []
    found = _by_record(plan, api.export(fields, records), columns)
    if records and not set(map(fold, found)) <= set(map(fold, records)):
        raise hidden_ids()
    return found


def fetch_readable(api: Api, plan: Plan, records: Sequence[str]) -> tuple[dict[str, list[Item]], dict[str, str]]:
    """`fetch`, and why for each record whose own data make the export fail. Those hold up no other."""
    try:
        return fetch(api, plan, records), {}
    except RedcapError as error:
        if isinstance(error, Restricted) or error.details.get("wait"):
            raise
        fetch(api, plan, [_NO_RECORD])  # If this fails too, REDCap is at fault and no record is.
        if len(records) == 1:
            return {}, {records[0]: error.message}
    middle = len(records) // 2
    first, second = (fetch_readable(api, plan, half) for half in (records[:middle], records[middle:]))
    return first[0] | second[0], first[1] | second[1]


def hidden_ids() -> Restricted:
    return Restricted(f"REDCap gave other records than were asked for, as it does when it hashes IDs. {_FULL_RIGHTS}.")


def _by_record(plan: Plan, rows: list[Item], columns: list[str]) -> dict[str, list[Item]]:
    found = defaultdict(list)
    for row in rows:
        # Taken for blanks, dropped columns would retract every value.
        if absent := [name for name in columns if name not in row]:
            advice = f"{_FULL_RIGHTS}, or, if the project has changed, send the connection again"
            if absent == [GROUP]:
                advice = "The project needs data access groups, and the token's user must be in none"
            raise Restricted(f"REDCap's export leaves out {listed(absent)}. {advice}.")
        found[row[plan.id_field]].append(row)
    return dict(found)


class Reader:
    def __init__(self, plan: Plan, transaction: TrialTransaction) -> None:
        self._plan, self._transaction, self._design = plan, transaction, transaction.trial.design
        self._missing = set(map(code_key, plan.missing_codes))

    def __call__(self, rows: list[Item]) -> Reading:
        plan, settings = self._plan, self._plan.settings
        reading = Reading(in_schedule=not plan.schedule or any(row[EVENT] in plan.schedule for row in rows))
        reading.arm = next(iter(self._cells(rows, settings.arm.field, settings.arm.event)), "")
        try:
            eligibility = settings.eligibility
            reading.complete = COMPLETE in self._cells(rows, f"{eligibility.form}_complete", eligibility.event)
            if code := self._single(rows, eligibility):
                reading.eligible = code_key(code) in map(code_key, eligibility.codes)
            self._single(rows, settings.arm)
            if settings.site:
                reading.site = self._level(rows, "site", settings.site, self._design.sites)
            for factor, place in settings.strata.items():
                if level := self._level(rows, f"strata.{factor}", place, self._design.strata.get(factor, [])):
                    reading.strata[factor] = level
        except InvalidInput as error:
            reading.faults["enrolment"] = error.message
        for role, measured in (("treatment", settings.treatment), ("outcome", settings.outcome)):
            try:
                if measured:
                    reading.values[role] = self._value(rows, role, measured)
            except InvalidInput as error:
                reading.faults[role] = error.message
        return reading

    def _cells(self, rows: list[Item], name: str, event: str | None) -> list[str]:
        return [text for row in rows if event in (None, row.get(EVENT)) and (text := row[name].strip())]

    def _single(self, rows: list[Item], place: Place) -> str | None:
        if place.field != GROUP and self._cells([row for row in rows if row.get(INSTANCE)], place.field, place.event):
            raise InvalidInput(f"{place.field!r} is in a repeating form or event. Map one that each record has once.")
        code = next(iter(self._cells(rows, place.field, place.event)), None)
        return None if code is None or code_key(code) in self._missing else code

    def _level(self, rows: list[Item], role: str, place: Coded, levels: Sequence[str]) -> str | None:
        if (code := self._single(rows, place)) is None:
            return None
        name = next((name for known, name in place.codes.items() if fold(known) == fold(code)), None)
        if name is None and place.field not in self._plan.choice_fields:
            name = match(code, levels) if levels else code
        if name is None:
            valid = f" Valid choices: {listed(levels)}." if levels else ""
            raise InvalidInput(f"{place.field!r} holds {code[:60]!r}, which {role}.codes does not name.{valid}")
        return choose(name, levels, role) if levels else name

    def _value(self, rows: list[Item], role: str, place: Treatment | Outcome) -> Value:
        """By the rules of a file import, except that a missing-data code marks the outcome as missing."""
        missing = [*self._plan.missing_codes, *place.missing_codes]
        options = {f"{role}_{name}": getattr(place, name) for name in ("event", "instance", "codes")}
        mapping = FieldMapping.model_construct(
            **options, missing_codes=missing, decimal=getattr(place, "decimal", None)
        )
        entry = self._entry(rows, role, place, mapping)
        value: Value = getattr(entry, role)
        if value is None and role == "outcome" and missing:
            entry = self._entry(
                rows, role, place, mapping.model_copy(update={"outcome_codes": dict.fromkeys(missing, 0)})
            )
            value = None if entry.outcome is None else MISSING
        form = self._plan.forms[place.field]
        waits = value is not None and self._plan.settings.wait_for_complete
        if waits and rows[entry.lines[role] - 1][f"{form}_complete"] != COMPLETE:
            raise InvalidInput(f"The {role} is not taken until the form {form!r} is marked Complete.")
        return value

    def _entry(self, rows: list[Item], role: str, place: Place, mapping: FieldMapping) -> Entry:
        table = Table(["participant", role], unit="row")
        for number, row in enumerate(rows, 1):
            text = row[place.field].strip()
            if role == "outcome" and self._plan.numeric_outcome and re.fullmatch(r"[+-]?\d*[.,]\d+", text):
                text = Exact(text.replace(",", "."))
            cells = {"participant": row[self._plan.id_field], "event": row.get(EVENT), "instance": row.get(INSTANCE)}
            table.add(number, {name: cell for name, cell in (cells | {role: text}).items() if cell})
        # A file's other rows show whether 999 stands out as a code. Here the trial's other outcomes do.
        if any("99" in row.cells.get("outcome", "") for row in table.rows):
            for text in self._extremes:
                table.add(0, {"outcome": text})
        entries, problems = collect(table, mapping, self._design.arms, self._is_recorded)
        if problems := [problem for problem in problems if problem.line]:
            options = rf"the option {role}_|(?<=the option )(?=decimal|missing_codes)|(?<= or )(?=missing_codes)"
            raise InvalidInput(re.sub(options, f"{role}.", problems[0].message).replace("the option ", ""))
        return entries[0] if entries else Entry("", 0)

    @cached_property
    def _extremes(self) -> list[str]:
        column, trial_id = assignments.c.outcome, self._transaction.trial.id
        query = sa.select(sa.func.min(column), sa.func.max(column)).where(assignments.c.trial_id == trial_id)
        found = self._transaction.connection.execute(query).one()
        return [Exact(number_text(value)) for value in found if value is not None]

    def _is_recorded(self, row: Row, outcome: float) -> bool:
        participant = self._transaction.find(row.cells["participant"])
        return participant is not None and participant.outcome == outcome
