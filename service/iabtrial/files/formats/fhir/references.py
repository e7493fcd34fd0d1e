"""What a Reference points to, in each of the ways that FHIR lets it be written."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple
from urllib.parse import unquote

from iabtrial.errors import InvalidInput
from iabtrial.files.formats.fhir.bundles import Address, Resource, address, at_entry
from iabtrial.files.formats.fhir.elements import find, text

MAX_IDENTIFIERS = 100


class Identifier(NamedTuple):
    system: str
    value: str


@dataclass(slots=True)
class Target:
    kind: str
    """The type of resource, where anything shows it."""
    place: Address | None
    """The same for all references that lead to one resource. None if it is contained, or only identified."""
    stated: list[Identifier]
    """The identifiers in the reference itself."""
    body: Any
    """The resource, if the file has it."""
    identifiers: list[Identifier]
    """Those of the resource."""


def identifiers_of(node: Any) -> list[Identifier]:
    """Its current identifiers. One that is marked old may since have gone to someone else."""
    found = find(node, "identifier")
    if len(found) > MAX_IDENTIFIERS:
        raise InvalidInput(f"A resource has more than {MAX_IDENTIFIERS} identifiers.")
    current = [Identifier(text(each, "system"), text(each, "value")) for each in found if text(each, "use") != "old"]
    return [each for each in current if each.value]


def person_reference(resource: Resource) -> list[Any]:
    return find(resource.body, "individual") or find(resource.body, "subject")  # A ResearchSubject in R4, then R5.


class References:
    def __init__(self, resources: list[Resource]) -> None:
        servers = set()
        for each in resources:
            with at_entry(each.number):
                servers.add(each.server)
                servers.add(address(text(person_reference(each), "reference")).server)
        self.several_servers = len(servers - {""}) > 1
        self._by_url: dict[str, Resource] = {}
        self._by_place: dict[Address, Resource] = {}
        self._by_identifier: dict[tuple[str, Identifier], list[Resource]] = defaultdict(list)
        self._identifiers: dict[Resource, list[Identifier]] = {}
        for each in resources:
            if each.kind != "Observation":
                with at_entry(each.number):
                    self._add(each)

    def follow(self, reference: Any, source: Resource) -> Target:
        url = text(reference, "reference")
        kind = text(reference, "type").rpartition("/")[2]
        stated = identifiers_of(reference)
        if url.startswith("#"):
            return _contained(url, source, stated)
        if "?" in url:
            kind, identifier = _condition(url)
            return self._identified(kind, [*stated, identifier])
        if not url:
            return self._identified(kind, stated)
        named = address(url)
        place = Address(id=url)
        if named.id:
            place = named._replace(server=self._server(named.server or source.server))
        if resource := self._by_place.get(place) or self._by_url.get(url):
            return self._found(resource, stated)
        return Target(named.kind or kind, place, stated, None, [])

    def place_of(self, resource: Resource) -> Address:
        if resource.id:
            return Address(self._server(resource.server), resource.kind, resource.id)
        return Address(id=resource.url or f"entry {resource.number}")

    def _server(self, server: str) -> str:
        return server if self.several_servers else ""

    def _add(self, resource: Resource) -> None:
        if resource.url and self._by_url.setdefault(resource.url, resource) is not resource:
            raise InvalidInput(f"Entry {self._by_url[resource.url].number} has the same fullUrl, but another id.")
        self._by_place[self.place_of(resource)] = resource
        self._identifiers[resource] = identifiers_of(resource.body)
        for identifier in set(self._identifiers[resource]):
            self._by_identifier[resource.kind, identifier].append(resource)

    def _found(self, resource: Resource, stated: list[Identifier]) -> Target:
        return Target(resource.kind, self.place_of(resource), stated, resource.body, self._identifiers[resource])

    def _identified(self, kind: str, stated: list[Identifier]) -> Target:
        for identifier in stated:
            matches = self._by_identifier.get((kind or "Patient", identifier), [])
            if len(matches) == 1:
                return self._found(matches[0], stated)
        return Target(kind, None, stated, None, [])


def _contained(url: str, source: Resource, stated: list[Identifier]) -> Target:
    matches = [body for body in find(source.body, "contained") if text(body, "id") == url[1:]]
    if len(matches) != 1:
        raise InvalidInput(f"The reference {url[:60]!r} must lead to one contained resource, not {len(matches)}.")
    return Target(text(matches[0], "resourceType"), None, stated, matches[0], identifiers_of(matches[0]))


def _condition(url: str) -> tuple[str, Identifier]:
    """The type and identifier in a conditional reference, such as Patient?identifier=urn:trial|2."""
    path, _, query = url.partition("?")
    name, _, token = query.partition("=")
    system, _, value = unquote(token).rpartition("|")
    if name != "identifier" or not value or "&" in token or "," in system + value or "\\" in system + value:
        raise InvalidInput(f"Only a FHIR server can follow the reference {url[:80]!r}. It needs just one identifier.")
    return path.rpartition("/")[2], Identifier(system, value)
