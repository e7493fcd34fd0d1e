"""An ODM file's data after all its transactions, keeping only the items that may be needed."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from sys import getsizeof, intern

from iabtrial.errors import InvalidInput, TooLarge
from iabtrial.files.tables.cells import Exact
from iabtrial.files.tables.decoding import MEGABYTE, check_size

MAX_DEFINITIONS = 100_000
_MAX_INCLUDES = 20

Version = tuple[str, str]
"""A StudyOID and a MetaDataVersionOID."""
LEVELS = ("StudyEvent", "Form", "ItemGroup")
MAX_KEPT = 1_500_000
"""Subjects, item groups, values and removals, in all."""
MAX_KEPT_TEXT = 64 * MEGABYTE
"""Memory for the characters of IDs, repeat keys and values. Beside an emoji, each takes four bytes."""

_TRANSACTIONS = ("Insert", "Update", "Upsert", "Remove", "Context")
_OPENCLINICA_REMOVED = ("removed", "auto-removed", "invalid")
_DOUBLE = re.compile(r"[+-]?\d+\.\d+[dD][+-]\d+")

GroupPath = tuple[tuple[str, str], ...]
"""The OID and repeat key of the event (REDCap's classic projects have none), the form and the group."""


class Metadata:
    """What the file's Study elements say about its data: the units of items, and which version builds on which."""

    def __init__(self) -> None:
        self.studies: set[str] = set()
        self._units: dict[tuple[Version, str], list[str]] = {}
        self._includes: dict[Version, Version] = {}
        self._parents: dict[str, str] = {}
        self._version: Version = ("", "")
        self._item_units: list[str] = []
        self._count = 0

    def add(self, tag: str, parent_tag: str, attributes: dict[str, str]) -> None:
        oid = attributes.get("OID", "")
        if tag == "Study":
            self.studies.add(oid)
            self._version = (oid, "")
        elif tag == "MetaDataVersion":
            self._version = (self._version[0], oid)
        elif tag == "Include":
            study = attributes.get("StudyOID", "")
            self._includes[self._version] = (study, attributes.get("MetaDataVersionOID", ""))
            if study != self._version[0]:
                self._parents[self._version[0]] = study
        elif tag == "ItemDef":
            self._item_units = self._units[self._version, oid] = []
        elif tag == "MeasurementUnitRef" and parent_tag == "ItemDef":  # One in a RangeCheck is the limit's unit.
            self._item_units.append(attributes.get("MeasurementUnitOID", ""))
        else:
            return
        self._count += 1
        if self._count > MAX_DEFINITIONS:
            raise TooLarge(f"The ODM file has more than {MAX_DEFINITIONS:,} definitions. Export fewer forms.")

    def units(self, version: Version, oid: str) -> list[str]:
        """The units that an item may have. If there is one, it is that of every value that names none."""
        for _ in range(_MAX_INCLUDES):
            if (version, oid) in self._units or version not in self._includes:
                break
            version = self._includes[version]
        return self._units.get((version, oid), [])

    def parent(self, study: str) -> str:
        """The study whose definitions this one includes, as a site does in OpenClinica. Else the study itself."""
        return self._parents.get(study, study)


@dataclass(slots=True)
class Item:
    text: str
    line: int
    unit: str
    version: Version
    order: int
    """How many removals the file had made before it."""


@dataclass(slots=True)
class Subject:
    study: str
    key: str
    name: str
    line: int
    from_openclinica: bool = False
    site: str = ""
    other_site: str = ""
    """A second site that a snapshot gives for the same key."""
    blanked: int = 0
    groups: dict[GroupPath, dict[str, Item]] = field(default_factory=dict)
    removals: dict[GroupPath, int] = field(default_factory=dict)
    """The number of the last removal of everything under a path."""

    def stands(self, path: GroupPath, item: Item) -> bool:
        """Whether no later transaction removed the item."""
        if not self.removals:
            return True
        return all(self.removals.get(path[:depth], 0) <= item.order for depth in range(len(path) + 1))


@dataclass(slots=True)
class _Open:
    """An element that has started, with what its children inherit."""

    tag: str
    transaction: str
    subject: Subject | None = None
    path: GroupPath = ()
    item: Item | None = None
    typed: bool = False
    foreign: bool = False


class Document:
    """Applies an ODM file's transactions as `parse_xml` reports its elements."""

    def __init__(self, may_use: Callable[[str], bool]) -> None:
        self.metadata = Metadata()
        self.item_oids: dict[str, bool] = {}
        """Each item in the file, and whether it may be needed."""
        self.subjects: dict[tuple[str, str], Subject] = {}
        self.version: Version | None = None
        """The version of the ClinicalData that began last."""
        self.continues_a_file = False
        self.ownerless = 0
        self._may_use = may_use
        self._is_transactional = False
        self._namespace = ""
        self._open: list[_Open] = []
        self._removals = 0
        self._kept = 0
        self._kept_text = 0

    def start(self, namespace: str, tag: str, attributes: dict[str, str], line: int) -> None:
        if not self._open:
            self._start_file(namespace, tag, attributes)
            return
        parent = self._open[-1]
        element = _Open(tag, attributes.get("TransactionType", parent.transaction), parent.subject, parent.path)
        element.foreign = parent.foreign or (namespace != self._namespace and parent.subject is not None)
        self._open.append(element)
        if element.foreign or namespace != self._namespace:
            return  # A vendor's extension, such as an audit log with old values.
        if element.transaction not in _TRANSACTIONS:
            raise InvalidInput(f"Line {line}: unknown TransactionType {element.transaction[:60]!r}.")
        if parent.transaction == "Remove" or _removed_in_openclinica(attributes):
            element.transaction = "Remove"
        if tag.startswith("ItemData"):
            self._start_item(element, attributes, line)
        elif tag.removesuffix("Data") in LEVELS and element.subject:
            self._start_level(element, element.subject, attributes, line)
        elif tag == "SubjectData":
            element.subject = self._subject(attributes, line)
            element.path = ()
            self._remove(element, element.subject)
        elif tag == "MeasurementUnitRef" and parent.item:
            parent.item.unit = intern(attributes.get("MeasurementUnitOID", ""))
        elif tag == "SiteRef" and parent.tag == "SubjectData" and parent.subject:
            self._set_site(parent.subject, attributes.get("LocationOID", ""))
        elif tag == "ClinicalData":
            self.version = (intern(attributes.get("StudyOID", "")), intern(attributes.get("MetaDataVersionOID", "")))
        else:
            self.metadata.add(tag, parent.tag, attributes)
            if tag == "ItemDef":
                self._is_needed(attributes.get("OID", ""))

    def end(self, text: str) -> None:
        element = self._open.pop()
        if element.typed and element.item:
            element.item.text = _value(text)
            self._keep_text(text)

    def _start_file(self, namespace: str, tag: str, attributes: dict[str, str]) -> None:
        if namespace.endswith("/v2.0"):
            raise InvalidInput("This is ODM 2.0, which cannot be read. Export ODM 1.3 or CSV.")
        self._namespace = namespace
        self._is_transactional = attributes.get("FileType") == "Transactional"
        self.continues_a_file = bool(attributes.get("PriorFileOID"))
        self._open.append(_Open(tag, "Upsert" if self._is_transactional else "Insert"))

    def _keep(self) -> None:
        self._kept += 1
        if self._kept > MAX_KEPT:
            raise TooLarge(f"The ODM file has more than {MAX_KEPT:,} subjects, item groups and values. Split it.")

    def _keep_text(self, text: str) -> None:
        self._kept_text += len(text) if text.isascii() else getsizeof(text)
        check_size(self._kept_text, MAX_KEPT_TEXT, "In memory, the text of the IDs and values that are read")

    def _is_needed(self, oid: str) -> bool:
        if oid not in self.item_oids:
            if len(self.item_oids) >= MAX_DEFINITIONS:
                raise TooLarge(f"The ODM file has more than {MAX_DEFINITIONS:,} different items. Export fewer forms.")
            self.item_oids[oid] = self._may_use(oid)
        return self.item_oids[oid]

    def _subject(self, attributes: dict[str, str], line: int) -> Subject:
        if self.version is None:
            raise InvalidInput(f"Line {line}: SubjectData must be inside ClinicalData, which names its study.")
        study = self.version[0]
        key = attributes.get("SubjectKey", "").strip()
        if (study, key) not in self.subjects:
            self._keep()
            self._keep_text(key)
            self.subjects[study, key] = Subject(study, key, key, line)
        subject = self.subjects[study, key]
        for name, value in attributes.items():
            # The keys of OpenClinica and Rave are internal. These are the IDs that staff know, and Rave's can change.
            if name.endswith(("}StudySubjectID", "}SubjectName")) and value.strip():
                if subject.name != value.strip():
                    self._keep_text(value)
                subject.name = value.strip()
                subject.from_openclinica = "openclinica" in name
        return subject

    def _set_site(self, subject: Subject, site: str) -> None:
        if subject.site and site != subject.site and not self._is_transactional:  # A transaction may move someone.
            subject.other_site = subject.site
        subject.site = intern(site)

    def _start_level(self, element: _Open, subject: Subject, attributes: dict[str, str], line: int) -> None:
        if len(element.path) == len(LEVELS):
            raise InvalidInput(f"Line {line}: {element.tag} cannot stand inside an item group.")
        level = element.tag.removesuffix("Data")
        oid = attributes.get(f"{level}OID", "").removeprefix("Event.")  # REDCap's prefix to its event names.
        element.path += ((intern(oid), attributes.get(f"{level}RepeatKey", "1")),)
        self._remove(element, subject)

    def _remove(self, element: _Open, subject: Subject) -> None:
        if element.transaction == "Remove":
            self._keep()
            self._removals += 1
            subject.removals[element.path] = self._removals

    def _start_item(self, element: _Open, attributes: dict[str, str], line: int) -> None:
        oid = intern(attributes.get("ItemOID", ""))
        subject, path = element.subject, element.path
        if not self._is_needed(oid) or element.transaction == "Context":
            return
        if subject is None or not path or self.version is None:
            self.ownerless += 1
            return
        text = attributes.get("Value")
        is_null = attributes.get("IsNull") == "Yes"
        if is_null and text:
            raise InvalidInput(f"Line {line}: the item {oid[:60]!r} has a Value, yet says IsNull. Keep one.")
        earlier = subject.groups.get(path, {}).get(oid)
        if earlier and not subject.stands(path, earlier):
            earlier = None
        if element.transaction == "Remove" or is_null or text == "":
            subject.groups.get(path, {}).pop(oid, None)
            subject.blanked += bool(earlier) or element.transaction == "Remove"
            return
        element.typed = element.tag != "ItemData"
        if text is None and not element.typed:  # Rave's queries upsert an item with no Value, and leave the value be.
            element.item = earlier
            return
        unit = attributes.get("MeasurementUnitOID", "")
        if earlier and element.transaction == "Insert":
            # Nothing says that this replaces the earlier value, so both count and must agree.
            oid = f"{oid}\0{self._kept}"
        elif earlier:
            unit = unit or earlier.unit  # An update changes only what it mentions.
        element.item = Item(_value(text or ""), line, intern(unit), self.version, self._removals)
        self._keep_text(element.item.text)
        if path not in subject.groups:
            self._keep()
            self._keep_text("".join(repeat_key for _, repeat_key in path))
            subject.groups[path] = {}
        if oid not in subject.groups[path]:
            self._keep()
        subject.groups[path][oid] = element.item


def item_oid(key: str) -> str:
    """The ItemOID in a key of `Subject.groups[path]`. An item that is inserted again has a number after it."""
    return key.partition("\0")[0]


def _removed_in_openclinica(attributes: dict[str, str]) -> bool:
    """Whether an element's status says that it was deleted. OpenClinica can export those too."""
    for name, value in attributes.items():
        if name.endswith("}Status") and "openclinica" in name:
            return value.lower() in _OPENCLINICA_REMOVED
    return False


def _value(text: str) -> str:
    """An item's value as a cell. In ODM a point is always a decimal point, but REDCap also lets a comma through."""
    text = text.strip()
    if _DOUBLE.fullmatch(text):
        return Exact(text.lower().replace("d", "e"))
    return Exact(text) if "." in text else text
