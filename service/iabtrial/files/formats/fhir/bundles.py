"""Listing the resources in a file's Bundles, and noting any pages that are missing."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

from iabtrial.errors import InvalidInput, TooLarge
from iabtrial.files.formats.fhir.elements import find, text, texts
from iabtrial.files.tables.decoding import Note

MAX_RESOURCES = 250_000
READ_TYPES = ("Observation", "ResearchSubject", "ResearchStudy", "Patient")

_RESTFUL = re.compile(r"(?:(?P<server>https?://.+?)/)?(?P<kind>[A-Z][A-Za-z]+)/(?P<id>[^/?]+)(?:/_history/[^/]+)?")
_MAX_URL = 2000


class Address(NamedTuple):
    server: str = ""
    kind: str = ""
    id: str = ""


def address(url: str) -> Address:
    """The parts of a URL such as Patient/17 or https://example.org/fhir/Patient/17/_history/2. Else all are blank."""
    if len(url) > _MAX_URL:
        raise InvalidInput(f"A URL is longer than {_MAX_URL:,} characters.")
    found = _RESTFUL.fullmatch(url)
    return Address(found["server"] or "", found["kind"], found["id"]) if found else Address()


@dataclass(slots=True, eq=False)
class Resource:
    number: int
    """Its place in the file, from 1."""
    server: str
    kind: str
    id: str
    url: str
    body: Any
    entry: Any
    """The Bundle's entry that holds it."""
    history: int | None
    """Which history Bundle it is in. Those list the newest version first."""
    deleted: bool


@contextmanager
def at_entry(number: int) -> Iterator[None]:
    """Put the entry's number before any error. The error ends the reading, as it leaves the whole file in doubt."""
    try:
        yield
    except InvalidInput as error:
        raise InvalidInput(f"Entry {number}: " + error.message) from None


def unbundle(documents: list[Any], note: Note) -> list[Resource]:
    contents = _Contents()
    for document in documents:
        contents.add(document, None, None)
    if contents.lacks_pages():
        note(
            "The file is not the whole result: a Bundle has further pages, or fewer entries than its total. "
            "Fetch every page into one file, since a later version or visit may be on another."
        )
    if contents.failed:
        note(f"{contents.failed:,} request(s) in the Bundle failed, and were left out.")
    return contents.resources


class _Contents:
    def __init__(self) -> None:
        self.resources: list[Resource] = []
        self.failed = 0
        self._bundles = 0
        self._with_next = 0
        self._with_previous = 0
        self._searches = 0
        self._matches = 0
        self._total = 0

    def add(self, body: Any, entry: Any, history: int | None) -> None:
        number = len(self.resources) + 1
        if number + self._bundles > MAX_RESOURCES:
            raise TooLarge(f"The file has more than {MAX_RESOURCES:,} FHIR resources. Split it.")
        if "Bundle" in find(body, "resourceType"):  # A batch of searches is answered with Bundles inside a Bundle.
            self._add_bundle(body)
            return
        with at_entry(number):
            status = text(entry, "response", "status")
            if status.startswith(("4", "5")) and not status.startswith("410"):
                self.failed += 1
            else:
                self.resources.append(_resource(number, body, entry, history))

    def lacks_pages(self) -> bool:
        if self._total:
            return self._matches < self._total or self._with_next == self._searches
        return self._searches > 0 and self._searches in (self._with_next, self._with_previous)

    def _add_bundle(self, bundle: Any) -> None:
        self._bundles += 1
        links = find(bundle, "link")
        self._count_page(bundle, set(texts(links, "relation")))
        is_resorted = any("_sort=" in url for url in texts(links, "url"))
        history = self._bundles if text(bundle, "type") == "history" and not is_resorted else None
        for entry in find(bundle, "entry"):
            self.add(find(entry, "resource"), entry, history)

    def _count_page(self, bundle: Any, relations: set[str]) -> None:
        if text(bundle, "type") not in ("searchset", "history"):
            return
        self._searches += 1
        self._with_previous += not relations.isdisjoint(("previous", "prev"))
        self._with_next += "next" in relations
        total = text(bundle, "total")
        if re.fullmatch("[0-9]{1,10}", total):
            self._total = max(self._total, int(total))
        self._matches += sum(text(entry, "search", "mode") in ("", "match") for entry in find(bundle, "entry"))


def _resource(number: int, body: Any, entry: Any, history: int | None) -> Resource:
    url = text(entry, "fullUrl")
    method = text(entry, "request", "method")
    request_url = text(entry, "request", "url")
    located = address(url)
    if not located.id:
        located = address(request_url.removeprefix("/"))
    deleted = method == "DELETE" or text(entry, "response", "status").startswith("410")
    kind = text(body, "resourceType") or located.kind
    requested_kind = located.kind or request_url.removeprefix("/").partition("?")[0]
    is_patch = method == "PATCH" and (kind != requested_kind or not body)
    if requested_kind in READ_TYPES and (is_patch or (deleted and not located.id and not body)):
        raise InvalidInput(f"Only a FHIR server can apply this {method}. Export the resources as they are after it.")
    if not body and not deleted:
        kind = ""
    return Resource(number, located.server, kind, text(body, "id") or located.id, url, body, entry, history, deleted)
