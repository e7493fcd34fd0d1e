"""From an ODM file's subjects to rows: one study, one ID for each subject, and a unit for each outcome."""

import re
from collections import defaultdict

from iabtrial.errors import InvalidInput, mentioning
from iabtrial.files.formats.odm.document import LEVELS, Document, GroupPath, Item, Metadata, Subject, item_oid
from iabtrial.files.formats.selection import choose_study
from iabtrial.files.formats.xml_events import Xml, parse_xml
from iabtrial.files.tables.columns import Columns, is_export
from iabtrial.files.tables.decoding import Note
from iabtrial.files.tables.mapping import COVARIATE, UNIT, listed
from iabtrial.files.tables.rows import UNIT_ASSUMED, Table
from iabtrial.text import fold

_ENVIRONMENT = re.compile(r"\(\w{1,20}\)$")

_Refusal = tuple[int, str]
"""A line, and what is wrong there."""
ItemGroup = tuple[GroupPath, dict[str, Item]]
"""An item group's values, by ItemOID."""
_COUNT = re.compile(r"[0-9]{1,9}")
_RAVE_COUNT = re.compile(r"\[([0-9]{1,9})\]")
_MAX_KEY = 200


def read_odm(xml: Xml, columns: Columns, note: Note) -> Table:
    document = Document(lambda oid: oid == "participant_id" or columns.may_use(oid))
    parse_xml(xml, document)
    if document.version is None:
        raise InvalidInput(
            "The XML has no ODM ClinicalData. Export it as CDISC ODM with the data, not only the metadata."
        )
    subjects = _of_one_study(document, columns.mapping.study, note)
    rows = _Rows(document, columns)
    subjects.reverse()
    while subjects:  # Each subject is dropped as its rows are made.
        rows.add(subjects.pop())
    if rows.removed:
        note(f"The file removes or blanks {rows.removed:,} value(s). Any that were imported before stay recorded.")
    if len(rows.has_unit) > 1:
        note(UNIT_ASSUMED)
    if document.ownerless:
        note(f"{document.ownerless:,} value(s) outside any subject's forms were left out.")
    if document.continues_a_file:
        note("The file continues another (PriorFileOID), whose values and visits it may not repeat.")
    return rows.table


def _of_one_study(document: Document, wanted: str | None, note: Note) -> list[Subject]:
    subjects = list(document.subjects.values())
    document.subjects.clear()
    if not subjects:
        return []
    from_openclinica = {each.study for each in subjects if each.from_openclinica}
    studies: dict[str, list[str]] = defaultdict(list)
    for oid in dict.fromkeys(each.study for each in subjects):
        studies[_openclinica_study(oid, document.metadata) if oid in from_openclinica else oid].append(oid)
    chosen = studies[choose_study(studies, wanted) or ""]
    if wanted and fold(wanted) not in map(fold, studies):  # It names one site.
        chosen = [oid for oid in chosen if fold(oid) == fold(wanted)]
    if len(chosen) > 1:
        advice = mentioning("To read one, set the option {study}.")
        note(f"{listed(chosen)} were read as the sites of one OpenClinica study. " + advice)
    oids = set(chosen)
    ours = [each for each in subjects if each.study in oids]
    if len(ours) < len(subjects):
        note(f"{len(subjects) - len(ours):,} subject(s) of other studies or sites were left out.")
    return ours


def _openclinica_study(oid: str, metadata: Metadata) -> str:
    """The study of a site, which has its own StudyOID. With no metadata, only (TEST) or (PROD) tells studies apart."""
    if oid in metadata.studies:
        return metadata.parent(oid)
    environment = _ENVIRONMENT.search(oid[-22:])
    return f"OpenClinica{environment[0] if environment else ''}"


class _Rows:
    def __init__(self, document: Document, columns: Columns) -> None:
        header = list(dict.fromkeys(["participant_id", "SubjectKey", *document.item_oids]))
        self._oids = {role: header[index] for role, index in columns.locate(header).items()}
        self._id_oid = self._oids.pop("participant")
        self._roles: dict[str, list[str]] = defaultdict(list)
        for role, oid in self._oids.items():
            self._roles[oid].append(role)
        self._mapping = columns.mapping
        self._metadata = document.metadata
        self._key_of: dict[str, str] = {}
        self.table = Table(["participant", "visit", "instance", *self._oids], exported=is_export(header))
        self.removed = 0
        self.has_unit: set[bool] = set()

    def add(self, subject: Subject) -> None:
        groups = self._standing(subject)
        used = [(path, items) for path, items in groups if not self._roles.keys().isdisjoint(items)]
        ids = self._ids(subject, groups)
        participant = ids[0] if ids else ""
        fault = self._id_fault(subject, ids) if used else None
        fault = fault or self._unit_fault(used)
        fault = fault or self._order_fault(used, "treatment") or self._order_fault(used, "outcome")
        if fault:
            self.table.reject(*fault)
            return
        for path, items in used:
            self._add_group(participant, path, items)
        if participant and not used:
            self.table.add(subject.line, {"participant": participant})

    def _standing(self, subject: Subject) -> list[ItemGroup]:
        """The groups, less what was removed. An item that was inserted twice makes a second group at the same path."""
        self.removed += subject.blanked
        groups = []
        for path, kept in subject.groups.items():
            items: dict[str, Item] = {}
            groups.append((path, items))
            for key, item in kept.items():
                if not subject.stands(path, item):
                    self.removed += 1
                elif key != item_oid(key) and item.text:
                    groups.append((path, {item_oid(key): item}))
                elif item.text:
                    items[key] = item
        return groups

    def _ids(self, subject: Subject, groups: list[ItemGroup]) -> list[str]:
        """Everything that claims to be the subject's participant ID."""
        if self._id_oid == "SubjectKey":
            return [subject.key]
        ids = [items[self._id_oid].text for _, items in groups if self._id_oid in items]
        if not self._mapping.participant_column:
            ids.insert(0, subject.name)
        return list({fold(each): each for each in reversed(ids)}.values())[::-1]

    def _id_fault(self, subject: Subject, ids: list[str]) -> _Refusal | None:
        who = f"The subject {subject.key[:60]!r}"
        if len(ids) > 1:
            advice: str = mentioning("Set the option {participant_column} to SubjectKey or participant_id.")
            if self._mapping.participant_column:
                advice = "Keep one."
            return subject.line, f"{who} has several IDs: {listed(ids, 5)}. " + advice
        if subject.other_site:
            sites = listed((subject.other_site, subject.site))
            return subject.line, f"{who} is at two sites, {sites}, and may be two people. Export one site."
        if ids and ids[0]:
            other = self._key_of.setdefault(fold(ids[0]), subject.key)
            if fold(other) != fold(subject.key):
                return (subject.line, f"{who} has the ID {ids[0][:60]!r}, and so has the subject {other[:60]!r}.")
        return None

    def _with_role(self, groups: list[ItemGroup], role: str) -> list[tuple[GroupPath, Item]]:
        """The values of the treatment or the outcome, in the event that the options choose."""
        oid = self._oids.get(role)
        event = getattr(self._mapping, f"{role}_event")
        found = [(path, items[oid]) for path, items in groups if oid is not None and oid in items]
        return [(path, item) for path, item in found if not event or fold(_event(path)) == fold(event)]

    def _unit_fault(self, groups: list[ItemGroup]) -> _Refusal | None:
        for _, item in self._with_role(groups, "outcome"):
            allowed = self._metadata.units(item.version, self._oids["outcome"])
            if not item.unit and len(allowed) > 1:
                return item.line, f"The outcome has no unit, and could be in any of {listed(allowed[:6], 5)}."
            self.has_unit.add(bool(self._unit(item)))
        return None

    def _unit(self, outcome: Item) -> str:
        allowed = self._metadata.units(outcome.version, self._oids["outcome"])
        return outcome.unit or (allowed[0] if len(allowed) == 1 else "")

    def _order_fault(self, groups: list[ItemGroup], role: str) -> _Refusal | None:
        instance = getattr(self._mapping, f"{role}_instance")
        if not instance:
            return None
        by_event = defaultdict(list)
        for path, item in self._with_role(groups, role):
            key = _uncounted_key(path)
            if key is not None and instance.isdigit():
                return item.line, f"The repeat key {key[:60]!r} is no count, so it has no instance number."
            by_event[_event(path)].append((path, item))
        for values in by_event.values() if instance in ("first", "last") else ():
            if len({_series_of(path) for path, _ in values}) > 1 and len({item.text for _, item in values}) > 1:
                places = listed((" ".join(f"{oid[:20]}={key[:20]}" for oid, key in path) for path, _ in values[:4]), 3)
                return (
                    values[-1][1].line,
                    f"The {role} repeats under keys that have no order, so none is the {instance}: {places}. "
                    "Export only the one to read.",
                )
        return None

    def _add_group(self, participant: str, path: GroupPath, items: dict[str, Item]) -> None:
        by_role = {role: item for oid, item in items.items() for role in self._roles.get(oid, ())}
        cells = {role: item.text for role, item in by_role.items()}
        cells |= {"participant": participant, "visit": _event(path), "instance": _instance_of(path)}
        if "outcome" in by_role:
            cells["unit"] = self._unit(by_role["outcome"])
        cells |= {UNIT + role: item.unit for role, item in by_role.items() if role.startswith(COVARIATE)}
        main = by_role.get("outcome") or by_role.get("treatment") or next(iter(by_role.values()))
        self.table.add(main.line, {role: text for role, text in cells.items() if text})


def _event(path: GroupPath) -> str:
    return path[0][0] if len(path) == len(LEVELS) else ""


def _instance_of(path: GroupPath) -> str:
    """The counts in a path's repeat keys, such as 1/2/1. ODM's keys need only differ, so some are not counts."""
    return "/".join(count for _, key in path for count in _counts(key))


def _uncounted_key(path: GroupPath) -> str | None:
    return next((key for _, key in path if not _counts(key)), None)


def _series_of(path: GroupPath) -> GroupPath:
    """The path without its counts. Only instances of one series have an order among them."""
    return tuple((oid, _without_counts(key)) for oid, key in path)


def _counts(key: str) -> list[str]:
    """The counts in a repeat key: the key itself, or those in brackets, as in Rave's YEAR1[1]/CYCLE1[2]."""
    if _COUNT.fullmatch(key):
        return [key]
    return _RAVE_COUNT.findall(key) if len(key) <= _MAX_KEY else []


def _without_counts(key: str) -> str:
    if not _counts(key):
        return key
    return "" if _COUNT.fullmatch(key) else _RAVE_COUNT.sub("[]", key)
