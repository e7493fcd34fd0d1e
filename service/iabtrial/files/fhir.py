"""HL7 FHIR resources as a table: Observations give outcomes, and ResearchSubjects give the treatment received."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import chain
from typing import Any

from iabtrial.errors import InvalidInput
from iabtrial.files.cells import Exact, cell_text, code_key
from iabtrial.files.files import Note
from iabtrial.files.mapping import FieldMapping, listed
from iabtrial.files.rows import Table
from iabtrial.files.xml_events import parse_xml
from iabtrial.text import fold

ANY_VALUE = "*"
"""In a row's `retract` cell: take back the outcome, whatever it is."""

_PRECEDENCE = {"final": 1, "amended": 2, "corrected": 2, "entered-in-error": 3}
_NOT_RESULTS = ("registered", "preliminary", "cancelled", "unknown")
_REASON = re.compile(r"FHIR Observation(?: (?P<id>\S+))?(?: version (?P<version>\S+))?(?: of (?P<time>\S+))? is \S+")


@dataclass(frozen=True, slots=True)
class _Observation:
    number: int
    participant_id: str
    id: str
    status: str
    version: tuple[int, float, int]
    value: str
    unit: str
    reason: str


def _all(node: Any, *path: str) -> list[Any]:
    """Everything at a path, whatever repeats along it. A wrong shape gives nothing."""
    if isinstance(node, list):
        return [found for item in node for found in _all(item, *path)]
    if not path:
        return [] if node is None else [node]
    return _all(node.get(path[0]), *path[1:]) if isinstance(node, dict) else []


def _text(node: Any, *path: str) -> str:
    return next((cell_text(found) for found in _all(node, *path) if not isinstance(found, dict)), "")


def resources_from_xml(text: str) -> list[Any]:
    """FHIR's XML in the shape of its JSON, with every value as text."""
    stack: list[dict[str, Any]] = [{}]

    class Builder:
        def start(self, namespace: str, tag: str, attributes: dict[str, str], line: int) -> None:
            if tag[0].isupper():  # A resource's type wraps its elements.
                stack[-1]["resourceType"] = tag
                stack.append(stack[-1])
            else:
                child: dict[str, Any] = {}
                stack[-1].setdefault(tag, []).append(attributes.get("value", child))
                stack.append(child)

        def end(self, text: str) -> None:
            stack.pop()

    parse_xml(text, Builder())
    return stack


def read_fhir(documents: list[Any], mapping: FieldMapping, note: Note) -> Table:
    """Resources are numbered from 1, in the order of the file."""
    unbundled = chain.from_iterable(map(_unbundle, documents))
    entries = [(number, url, resource) for number, (url, resource) in enumerate(unbundled, 1)]
    table = Table(["participant", "treatment", "outcome"], unit="entry")
    people = _People(entries, mapping.participant_column)
    kinds = {_text(resource, "resourceType") for *_, resource in entries}
    if kinds.isdisjoint(("Observation", "ResearchSubject", "ResearchStudy")):
        raise InvalidInput("The file has no FHIR Observation or ResearchSubject.")
    if others := kinds - {"Observation", "ResearchSubject", "ResearchStudy", "Patient"}:
        note(f"Resources of these types were left out: {listed(sorted(kind or '(none)' for kind in others))}.")
    observations, codes, skipped = [], Counter[str](), Counter[str]()
    for number, _, resource in entries:
        try:
            if _text(resource, "resourceType") == "ResearchSubject":
                arm = _text(resource, "actualArm") or _text(resource, "actualComparisonGroup")
                table.add(number, {"participant": people.of_subject(resource)} | ({"treatment": arm} if arm else {}))
            elif _text(resource, "resourceType") == "Observation":
                codes[_text(resource, "code", "coding", "code") or _text(resource, "code", "text")] += 1
                if (part := _measurement(resource, mapping.outcome_column)) is None:
                    continue
                if (status := _text(resource, "status")) in _NOT_RESULTS:
                    skipped[status] += 1
                else:
                    observations.append(_observation(number, resource, part, people, mapping))
        except InvalidInput as error:
            table.reject(number, error.message)
    if mapping.outcome_column and not (observations or skipped or table.problems):
        message = f"No Observation has the code {mapping.outcome_column!r}. Found: {listed(codes)}."
        raise InvalidInput(message, field="outcome_column")
    if not mapping.outcome_column and len(codes) > 1:
        message = f"The Observations have several codes: {listed(codes)}. Set the option outcome_column to one."
        raise InvalidInput(message, field="outcome_column")
    if people.by_server_id:
        note("Some subjects have no identifier in the file, so the ID in Patient/ID was taken as the participant ID.")
    for status, count in skipped.items():
        note(f"{count:,} Observation(s) with the status {status} were left out.")
    for each in _current(observations):
        cells = {"participant": each.participant_id, "reason": each.reason, "unit": each.unit}
        if each.status == "entered-in-error" or (each.reason and not each.value):
            cells["retract"] = each.value or ANY_VALUE
        else:
            cells["outcome"] = each.value
        table.add(each.number, {role: text for role, text in cells.items() if text})
    return table


def follows(reason: str, earlier: str) -> bool | None:
    """Whether a reason that `read_fhir` gave names a later version of the same Observation. None if it cannot tell."""
    new, old = _REASON.fullmatch(reason), _REASON.fullmatch(earlier)
    if not (new and old and new["id"] == old["id"]):
        return None
    with suppress(InvalidInput):  # Anyone can type a reason of this shape.
        for mine, theirs in zip(*(_version(each["version"], each["time"]) for each in (new, old)), strict=True):
            if mine and theirs and mine != theirs:
                return bool(mine > theirs)
    return None


def _version(version: str | None, updated: str | None) -> tuple[int, float]:
    try:
        moment = datetime.fromisoformat(updated).timestamp() if updated else 0.0
    except (ValueError, OverflowError):
        raise InvalidInput(f"{updated!r:.60} is not a valid time.") from None
    return int(version) if version and re.fullmatch("[0-9]{1,18}", version) else 0, moment


def _unbundle(document: Any, url: str = "") -> Iterator[tuple[str, Any]]:
    if _text(document, "resourceType") != "Bundle":
        yield url, document
        return
    for entry in _all(document, "entry"):  # A batch of searches is answered with Bundles inside a Bundle.
        yield from _unbundle(_all(entry, "resource"), _text(entry, "fullUrl"))


class _People:
    """Participant IDs, from identifiers in the file where there are any. `system` picks among several."""

    def __init__(self, entries: list[tuple[int, str, Any]], system: str | None) -> None:
        self.system = system
        self.by_server_id = False
        self.by_reference: dict[str, Any] = {}
        for _, url, resource in entries:
            if _text(resource, "resourceType") == "Patient":
                self.by_reference |= dict.fromkeys((url, f"Patient/{_text(resource, 'id')}"), resource)
        for _, _, resource in entries:  # The ID in the study outranks the hospital's.
            if _text(resource, "resourceType") == "ResearchSubject" and _all(resource, "identifier"):
                self.by_reference[_reference(self._person(resource))] = resource
        self.by_reference.pop("", None)

    def of_subject(self, resource: Any) -> str:
        return self._identifier(resource) or self.of_reference(self._person(resource))

    def of_reference(self, person: Any) -> str:
        reference = _reference(person)
        found = self._identifier(person) or self._identifier(self.by_reference.get(reference))
        if not found and not self.system and reference.startswith("Patient/"):
            found, self.by_server_id = reference.removeprefix("Patient/"), True
        if not found:
            wanted = f"an identifier of the system {self.system!r}" if self.system else "identifier.value or Patient/ID"
            raise InvalidInput(f"The subject does not name a participant. It needs {wanted}.")
        return found

    @staticmethod
    def _person(subject: Any) -> list[Any]:
        return _all(subject, "individual") or _all(subject, "subject")  # R4, then R5.

    def _identifier(self, node: Any) -> str:
        identifiers = [each for each in _all(node, "identifier") if self.system in (None, _text(each, "system"))]
        if len({_text(each, "value") for each in identifiers}) > 1:
            systems = listed(_text(each, "system") for each in identifiers)
            raise InvalidInput(f"The subject has several identifiers. Set participant_column to a system: {systems}.")
        return _text(identifiers, "value")


def _reference(person: Any) -> str:
    reference = _text(person, "reference")
    return found[1] if (found := re.search(r"(?:^|/)(Patient/[^/]+)(/_history/[^/]+)?$", reference)) else reference


def _measurement(resource: Any, code: str | None) -> Any:
    """The Observation, or the component of it, that has the code."""
    for part in (resource, *_all(resource, "component")):
        names = [_text(part, "code", "text")]
        for coding in _all(part, "code", "coding"):
            names += [_text(coding, "code"), f"{_text(coding, 'system')}|{_text(coding, 'code')}"]
        if code is None or fold(code) in map(fold, names):
            return part
    return None


def _observation(number: int, resource: Any, part: Any, people: _People, mapping: FieldMapping) -> _Observation:
    status, name = _text(resource, "status"), _text(resource, "id")[:64]
    if status not in _PRECEDENCE:
        raise InvalidInput(f"Unknown status {status[:60]!r}. Valid: {listed([*_PRECEDENCE, *_NOT_RESULTS])}.")
    version, updated = _text(resource, "meta", "versionId"), _text(resource, "meta", "lastUpdated")
    updated = updated or _text(resource, "issued")
    if not re.fullmatch("[!-~]*", name + version + updated) or len(version + updated) > 200:
        raise InvalidInput("The id, meta.versionId or time has characters that FHIR does not allow.")
    # The version is part of the reason, which is how a repeat of an old amendment is told from a new one.
    words = (
        "FHIR Observation",
        name,
        version and f"version {version[:64]}",
        updated and f"of {updated}",
        f"is {status}",
    )
    return _Observation(
        number,
        people.of_reference(_all(resource, "subject")),
        name,
        status,
        (*_version(version, updated), _PRECEDENCE[status]),
        _value(part, mapping, needed=status != "entered-in-error"),
        _text(part, "valueQuantity", "code") or _text(part, "valueQuantity", "unit"),
        "" if status == "final" else " ".join(filter(None, words)),
    )


def _value(part: Any, mapping: FieldMapping, *, needed: bool) -> str:
    values: list[str] = [Exact(_text(part, "valueQuantity", "value"))]
    values += [_text(part, name) for name in ("valueInteger", "valueBoolean", "valueString")]
    if concept := _all(part, "valueCodeableConcept"):
        # A SNOMED code is all digits, and must never be taken for a number.
        known = set(map(code_key, (*mapping.outcome_codes, *mapping.missing_codes)))
        code = next((code for code in map(cell_text, _all(concept, "coding", "code")) if code_key(code) in known), "")
        values.append(code or f"code {_text(concept, 'coding', 'code') or _text(concept, 'text')}")
    values = [value for value in values if value]
    if needed and _all(part, "valueQuantity", "comparator"):
        raise InvalidInput("The quantity has a comparator, so it is a bound and not a value.")
    if needed and len(values) + bool(_all(part, "dataAbsentReason")) != 1:
        raise InvalidInput(
            "An Observation needs exactly one of valueQuantity, valueInteger, valueBoolean, valueString, "
            "valueCodeableConcept and dataAbsentReason. For a component, set the option outcome_column to its code."
        )
    return values[0] if values else ""


def _current(observations: list[_Observation]) -> list[_Observation]:
    """The latest version of each Observation. Those of one participant that have no `id` count as one Observation."""
    versions: dict[tuple[str, str], list[_Observation]] = {}
    for each in observations:
        versions.setdefault((each.id, "" if each.id else fold(each.participant_id)), []).append(each)
    current = []
    for (name, _), group in versions.items():
        if not name:  # With no id, only its value says which one was entered in error.
            errors = [each for each in group if each.status == "entered-in-error"]
            voided = {each.value for each in errors}
            current += errors
            group = [each for each in group if each.value not in voided and "" not in voided]
        latest = max((each.version for each in group), default=None)
        current += [each for each in group if each.version == latest]
    return sorted(current, key=lambda each: each.number)
