"""Covariates in FHIR: Observations that have a covariate's code, on their own or contained in a ResearchSubject."""

from collections.abc import Iterator, Mapping
from typing import Any

from iabtrial.errors import InvalidInput
from iabtrial.files.formats.fhir import observations
from iabtrial.files.formats.fhir.bundles import Resource
from iabtrial.files.formats.fhir.elements import find, refuse_modifiers, text
from iabtrial.files.tables.mapping import UNIT, FieldMapping

CovariatePart = tuple[str, Any, Any]
"""A covariate's role, an Observation, and the Observation itself or the component of it that has the value."""


def covariate_parts(resource: Resource, codes: Mapping[str, str]) -> list[CovariatePart]:
    """`codes` gives the code of each role."""
    if not codes:
        return []
    bodies = [resource.body] if resource.kind == "Observation" else []
    if resource.kind == "ResearchSubject":
        contained = find(resource.body, "contained")
        bodies = [body for body in contained if text(body, "focus", "reference") == "#"]
    parts = []
    for body in bodies:
        for role, code in codes.items():
            parts += [(role, body, part) for part in observations.parts_with(body, code)]
    return parts


def covariate_cells(resource: Resource, parts: list[CovariatePart]) -> Iterator[dict[str, str]]:
    """A row for each finished result that has a value."""
    for role, observation, part in parts:
        if text(observation, "status") not in observations.RESULTS or find(part, "dataAbsentReason"):
            continue
        refuse_modifiers(resource.entry, observation, part)
        observations.refuse_bound(part)
        value = observations.value_of(part, FieldMapping())
        if not value:
            raise InvalidInput("The Observation has no quantity, integer, boolean, string or concept.")
        yield {role: value, UNIT + role: observations.unit_of(part)}
