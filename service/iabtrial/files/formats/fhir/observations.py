"""What Observations say: an outcome or covariate for a code, and the order of a participant's visits."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from iabtrial.errors import InvalidInput, mentioning
from iabtrial.files.formats.fhir.bundles import Resource
from iabtrial.files.formats.fhir.elements import find, instant, refuse_modifiers, text, texts
from iabtrial.files.formats.fhir.versions import reason_for
from iabtrial.files.tables.cells import Exact, code_key
from iabtrial.files.tables.mapping import UNIT, FieldMapping, listed
from iabtrial.text import fold

IN_ERROR = "entered-in-error"
RESULTS = ("final", "amended", "corrected")
AWAITED = ("registered", "preliminary", "unknown")
STATUSES = (*RESULTS, IN_ERROR, *AWAITED, "cancelled")

_VALUES = ("valueQuantity", "valueInteger", "valueBoolean", "valueString", "valueCodeableConcept")
_MAY_STILL_COME = ("temp-unknown", "masked")
_DECIMAL = re.compile(r"[+-]?[0-9]+(\.[0-9]+)?([eE][+-]?[0-9]+)?")
_DATE = re.compile(r"[0-9]{4}(-[0-9]{2}(-[0-9]{2})?)?")
CovariatePart = tuple[str, Any, Any]
"""A covariate's role, an Observation, and the Observation itself or the component of it that has the value."""


@dataclass(slots=True)
class ObservedValue:
    """What an Observation, or one component of it, says."""

    number: int
    has_id: bool
    status: str
    time: str
    """When it was measured, as precisely as the file says. It may be blank."""
    value: str = ""
    unit: str = ""
    missing: bool = False
    """There is no value, and none is to come."""
    reason: str = ""
    event: str = ""
    """For a time to an event, how it ended."""


def code_of(part: Any) -> str:
    codes = texts(part, "code", "coding", "code")
    return codes[0] if codes else text(part, "code", "text")


def parts_with(observation: Any, code: str | None) -> list[Any]:
    """The Observation and those of its components that have the code. With no code, the Observation."""
    if code is None:
        return [observation]
    components = [part for part in find(observation, "component") if _has_code(part, code)]
    only_heads_them = components and not _value_names(observation)
    if _has_code(observation, code) and not only_heads_them:
        return [observation, *components]
    return components


def system_of(part: Any, code: str) -> str:
    """The system in which the part has the code. One code can mean different things in two systems."""
    codings = find(part, "code", "coding")
    return min((text(each, "system") for each in codings if fold(text(each, "code")) == fold(code)), default="")


def read_result(observation: Resource, part: Any, mapping: FieldMapping) -> ObservedValue:
    status = text(observation.body, "status")
    if status not in STATUSES:
        raise InvalidInput(f"Unknown status {status[:60]!r}. Valid: {listed(STATUSES)}.")
    result = ObservedValue(observation.number, bool(observation.id), status, _measured_at(observation.body))
    if status not in (*RESULTS, IN_ERROR):
        return result
    refuse_modifiers(observation.entry, observation.body, part)
    result.reason = reason_for(observation, status)
    result.value = value_of(part, mapping)
    result.unit = unit_of(part)
    if status == IN_ERROR:
        return result
    refuse_bound(part)
    absence = find(part, "dataAbsentReason")
    values = [value for name in _value_names(part) for value in find(part, name)]
    if len(values) > 1 or bool(result.value) == bool(absence):
        raise InvalidInput(
            f"An Observation needs exactly one of {', '.join(_VALUES)} and dataAbsentReason. "
            + mentioning("For a component, set the option {outcome_column} to its code.")
        )
    result.missing = bool(absence) and set(texts(absence, "coding", "code")).isdisjoint(_MAY_STILL_COME)
    return result


def unit_of(part: Any) -> str:
    return text(part, "valueQuantity", "code") or text(part, "valueQuantity", "unit")


def refuse_bound(part: Any) -> None:
    if find(part, "valueQuantity", "comparator"):
        raise InvalidInput("The quantity has a comparator, so it is a bound and not a value.")


def event_of(observation: Resource, code: str) -> str:
    parts = [part for part in find(observation.body, "component") if _has_code(part, code)]
    if len(parts) != 1:
        raise InvalidInput(
            f"A time needs one component with the code {code!r}, whose valueBoolean says whether it ended in the "
            + mentioning("event. For another code, set the option {event_column}.")
        )
    refuse_modifiers(observation.entry, observation.body, parts[0])
    codes = texts(parts[0], "valueCodeableConcept", "coding", "code")
    return codes[0] if codes else value_of(parts[0], FieldMapping())


def visit_numbers(results: list[ObservedValue]) -> list[int]:
    """Each result's visit, from 1 in order of time. Times are compared at the precision of the least precise."""
    times: list[Any] = [each.time for each in results]
    if all("T" in time for time in times):
        times = [instant(time) for time in times]
    else:
        precision = min(map(len, times))
        times = [time[:precision] for time in times]
    numbers = {time: number for number, time in enumerate(sorted(set(times)), 1)}
    return [numbers[time] for time in times]


def _has_code(part: Any, code: str) -> bool:
    names = [text(part, "code", "text")]
    for coding in find(part, "code", "coding"):
        names += [text(coding, "code"), f"{text(coding, 'system')}|{text(coding, 'code')}"]
    return fold(code) in map(fold, names)


def _measured_at(observation: Any) -> str:
    time = text(observation, "effectiveDateTime") or text(observation, "effectiveInstant")
    time = time or text(observation, "effectivePeriod", "start") or text(observation, "effectivePeriod", "end")
    if time and not _DATE.fullmatch(time):
        return instant(time).isoformat()
    return time


def _value_names(part: Any) -> list[str]:
    return [name for node in find(part) if isinstance(node, dict) for name in node if name.startswith("value")]


def value_of(part: Any, mapping: FieldMapping) -> str:
    if mapping.date_column and (day := text(part, "valueDateTime")):
        return day
    if quantity := text(part, "valueQuantity", "value"):
        if not _DECIMAL.fullmatch(quantity):
            raise InvalidInput(f"The quantity {quantity[:60]!r} is not a number as FHIR writes one, such as 1234.5.")
        return Exact(quantity)
    if concept := find(part, "valueCodeableConcept"):
        return _concept(concept, mapping)
    return text(part, "valueInteger") or text(part, "valueBoolean") or text(part, "valueString")


def _concept(concept: Any, mapping: FieldMapping) -> str:
    """A coded value as a cell. An unmapped code gets the prefix `code`, or a SNOMED code would pass for a number."""
    meanings: dict[str, float | None] = dict.fromkeys(map(code_key, mapping.missing_codes))
    meanings |= {code_key(code): number for code, number in mapping.outcome_codes.items()}
    codes = texts(concept, "coding", "code")
    known = [code for code in codes if code_key(code) in meanings]
    if len({meanings[code_key(code)] for code in known}) > 1:
        raise InvalidInput(f"The value has the codes {listed(known, 5)}, which the options give different meanings.")
    if known:
        return known[0]
    return f"code {codes[0] if codes else text(concept, 'text')}"


def covariate_parts(resource: Resource, codes: Mapping[str, str]) -> list[CovariatePart]:
    """The covariates in an Observation, or in those that a ResearchSubject contains. `codes` has each role's code."""
    if not codes:
        return []
    bodies = [resource.body] if resource.kind == "Observation" else []
    if resource.kind == "ResearchSubject":
        contained = find(resource.body, "contained")
        bodies = [body for body in contained if text(body, "focus", "reference") == "#"]
    parts = []
    for body in bodies:
        for role, code in codes.items():
            parts += [(role, body, part) for part in parts_with(body, code)]
    return parts


def covariate_cells(resource: Resource, parts: list[CovariatePart]) -> Iterator[dict[str, str]]:
    """A row for each finished result that has a value."""
    for role, observation, part in parts:
        if text(observation, "status") not in RESULTS or find(part, "dataAbsentReason"):
            continue
        refuse_modifiers(resource.entry, observation, part)
        refuse_bound(part)
        value = value_of(part, FieldMapping())
        if not value:
            raise InvalidInput("The Observation has no quantity, integer, boolean, string or concept.")
        yield {role: value, UNIT + role: unit_of(part)}
