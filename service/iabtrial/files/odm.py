"""CDISC ODM 1.3 ClinicalData as a table whose columns are ItemOIDs. Few vendors pass the XSD, so it is lenient."""

import re
from dataclasses import dataclass, field
from functools import cache

from iabtrial.errors import InvalidInput
from iabtrial.files.cells import Exact
from iabtrial.files.files import Note
from iabtrial.files.mapping import Columns, is_export
from iabtrial.files.rows import Table
from iabtrial.files.xml_events import parse_xml

_LEVELS = ("StudyEvent", "Form", "ItemGroup")
_TRANSACTIONS = ("Insert", "Update", "Upsert", "Remove", "Context")
_DOUBLE = re.compile(r"[+-]?\d+\.\d+[dD][+-]\d+")

Path = tuple[tuple[str, str], ...]
"""The OID and repeat key of the event (REDCap's classic projects have none), the form and the group."""


@dataclass(slots=True)
class _Item:
    text: str
    line: int
    unit: str = ""


@dataclass(slots=True)
class _Subject:
    key: str
    name: str
    line: int
    groups: dict[Path, dict[str, _Item]] = field(default_factory=dict)


@dataclass(slots=True)
class _Open:
    """An element that has started, with what its children inherit."""

    transaction: str = ""
    subject: _Subject | None = None
    path: Path = ()
    item: _Item | None = None
    typed: bool = False


def read_odm(text: str, columns: Columns, note: Note) -> Table:
    state = _State(columns)
    parse_xml(text, state)
    if state.study is None:
        raise InvalidInput(
            "The XML has no ODM ClinicalData. Export it as CDISC ODM with the data, not only the metadata."
        )
    if state.removed:
        note(f"The file removes or blanks {state.removed:,} value(s). Any that were imported before stay recorded.")
    header = list(dict.fromkeys(["participant_id", "SubjectKey", *state.item_oids]))
    names = {role: header[index] for role, index in columns.locate(header).items()}
    identifier = names.pop("participant")
    table = Table(["participant", "event", "instance", *names], exported=is_export(header))
    while state.subjects:  # Each subject is dropped as its rows are made.
        subject = state.subjects.pop()
        participant_id = subject.key if identifier == "SubjectKey" else subject.name
        if columns.mapping.participant_column and identifier != "SubjectKey":
            participant_id = next((g[identifier].text for g in subject.groups.values() if identifier in g), "")
        rows_before = len(table.rows)
        for path, group in reversed(subject.groups.items()):
            if items := {role: group[name] for role, name in names.items() if name in group}:
                main = items.get("outcome") or items.get("treatment") or next(iter(items.values()))
                cells = {role: item.text for role, item in items.items()} | {
                    "participant": participant_id,
                    "event": path[0][0] if len(path) == len(_LEVELS) else "",
                    "instance": "/".join(key for _, key in path),
                    "unit": main.unit,
                }
                table.add(main.line, {role: text for role, text in cells.items() if text})
        if len(table.rows) == rows_before and participant_id:
            table.add(subject.line, {"participant": participant_id})
    table.reverse()
    return table


class _State:
    """The study's data after each transaction so far, keeping only the items that may be needed."""

    def __init__(self, columns: Columns) -> None:
        self.may_use = cache(columns.may_use)
        self.item_oids: dict[str, None] = {}
        self.subjects: list[_Subject] = []
        self.by_key: dict[tuple[str | None, str], _Subject] = {}
        self.study: str | None = None
        self.removed = 0
        self.namespace = ""
        self.open: list[_Open] = []

    def start(self, namespace: str, tag: str, attributes: dict[str, str], line: int) -> None:
        if not self.open:
            if namespace.endswith("/v2.0"):
                raise InvalidInput("This is ODM 2.0, which cannot be read. Export ODM 1.3 or CSV.")
            self.namespace = namespace
            self.open.append(_Open("Upsert" if attributes.get("FileType") == "Transactional" else "Insert"))
            return
        parent = self.open[-1]
        element = _Open(attributes.get("TransactionType", parent.transaction), parent.subject, parent.path)
        self.open.append(element)
        if namespace != self.namespace:
            element.subject = None  # A vendor's extension, such as an audit log with old values.
        elif element.transaction not in _TRANSACTIONS:
            raise InvalidInput(f"Line {line}: unknown TransactionType {element.transaction[:60]!r}.")
        elif tag.startswith("ItemData") and element.subject and element.path:
            self._item(element, element.subject, tag, attributes, line)
        elif (level := tag.removesuffix("Data")) in _LEVELS and element.subject:
            oid = attributes.get(f"{level}OID", "").removeprefix("Event.")  # REDCap's prefix to its event names.
            element.path += ((oid, attributes.get(f"{level}RepeatKey", "1")),)
            self._remove(element, element.subject)
        elif tag == "SubjectData":
            element.subject = self._subject(attributes, line)
            self._remove(element, element.subject)
        elif tag == "MeasurementUnitRef" and parent.item:
            parent.item.unit = attributes.get("MeasurementUnitOID", "")
        elif tag == "ClinicalData":
            self.study = attributes.get("StudyOID", "")
        elif tag == "ItemDef":
            self.item_oids[attributes.get("OID", "")] = None

    def end(self, text: str) -> None:
        element = self.open.pop()
        if element.typed and element.item:
            element.item.text = _value(text)
        if not self.open:
            self.by_key.clear()

    def _subject(self, attributes: dict[str, str], line: int) -> _Subject:
        key = attributes.get("SubjectKey", "").strip()
        if not (subject := self.by_key.get((self.study, key))):
            subject = self.by_key[self.study, key] = _Subject(key, key, line)
            self.subjects.append(subject)
        for name, value in attributes.items():
            # The keys of OpenClinica and Rave are internal. These are the IDs that staff know, and Rave's can change.
            if name.endswith(("}StudySubjectID", "}SubjectName")) and value.strip():
                subject.name = value.strip()
        return subject

    def _remove(self, element: _Open, subject: _Subject) -> None:
        if element.transaction == "Remove":
            for path in [path for path in subject.groups if path[: len(element.path)] == element.path]:
                self.removed += len(subject.groups.pop(path))

    def _item(self, element: _Open, subject: _Subject, tag: str, attributes: dict[str, str], line: int) -> None:
        oid = attributes.get("ItemOID", "")
        self.item_oids[oid] = None
        if not self.may_use(oid) or element.transaction == "Context":
            return
        element.typed = tag != "ItemData"
        text = attributes.get("Value")
        group = subject.groups.setdefault(element.path, {})
        if element.transaction == "Remove" or attributes.get("IsNull") == "Yes" or text == "":
            self.removed += bool(group.pop(oid, None)) or element.transaction == "Remove"
        elif text is not None or element.typed:  # Rave's queries upsert an item with no Value, and change nothing.
            if oid in group and element.transaction == "Insert":
                # Nothing says that this replaces the earlier value, so both count and must agree.
                group = subject.groups.setdefault((*element.path[:-1], (f"line {line}", element.path[-1][1])), {})
            element.item = group[oid] = _Item(_value(text or ""), line, attributes.get("MeasurementUnitOID", ""))


def _value(text: str) -> str:
    """ODM's numbers have a decimal point and no thousands mark, but REDCap also lets a decimal comma through."""
    text = text.strip()
    if _DOUBLE.fullmatch(text):
        return text.lower().replace("d", "e")
    return Exact(text) if "." in text else text
