"""Looking into a resource, whether it came as JSON or as XML."""

import re
from datetime import UTC, datetime
from typing import Any

from iabtrial.errors import InvalidInput, TooLarge
from iabtrial.files.formats.xml_events import Xml, parse_xml
from iabtrial.files.tables.cells import cell_text
from iabtrial.files.tables.decoding import SURROGATE
from iabtrial.files.tables.mapping import listed

MAX_XML_ELEMENTS = 1_200_000

_NAMESPACE = "http://hl7.org/fhir"


def find(node: Any, *path: str) -> list[Any]:
    """Everything at a path, whatever repeats along it. A wrong shape gives nothing."""
    while path and isinstance(node, dict):
        node, path = node.get(path[0]), path[1:]
    if isinstance(node, list):
        return [found for item in node for found in find(item, *path)]
    if node is None or path:
        return []
    return [node]


def texts(node: Any, *path: str) -> list[str]:
    """The distinct values at a path."""
    found = find(node, *path)
    if not found:
        return []
    values = list(dict.fromkeys([cell_text(each) for each in found if not isinstance(each, dict)]))
    if any(map(SURROGATE.search, values)):
        raise InvalidInput(f"{'.'.join(path)} is not valid Unicode text.")
    return values


def text(node: Any, *path: str) -> str:
    """The value of an element that FHIR allows only once."""
    value = node
    for name in path:
        if not isinstance(value, dict):
            break
        value = value.get(name)
    else:
        if isinstance(value, str) and value.isascii():  # Nothing repeats on the way, as is usual in JSON.
            return value.strip()
    if value is None:
        return ""
    values = texts(node, *path)
    if len(values) > 1:
        raise InvalidInput(f"{'.'.join(path)} has several values: {listed(values, 5)}. Keep one.")
    return values[0] if values else ""


def instant(value: str) -> datetime:
    """Read a time. One that lacks its zone is in UTC, so that no result depends on where the service runs."""
    try:
        moment = datetime.fromisoformat(re.sub(r"(T\d\d:\d\d):60", r"\1:59", value))  # A leap second is allowed.
    except ValueError:
        raise InvalidInput(f"{value[:60]!r} is not a valid time.") from None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def refuse_modifiers(*nodes: Any) -> None:
    """Refuse elements whose meaning an extension or rule may change. FHIR forbids using those unless it is known."""
    if modifiers := find(list(nodes), "modifierExtension"):
        raise InvalidInput(
            f"A modifierExtension ({listed(texts(modifiers, 'url'), 3)}) may change what this means, so it cannot be "
            "read. Leave the resource out, or remove the extension if the value stands."
        )
    if rules := texts(list(nodes), "implicitRules"):
        raise InvalidInput(
            f"Its implicitRules ({listed(rules, 3)}) may change what this means, so it cannot be read. "
            "Leave the resource out, or remove implicitRules if the value stands."
        )


def resources_from_xml(xml: Xml) -> list[Any]:
    """FHIR's XML in the shape of its JSON, with every value as text."""
    builder = _Builder()
    parse_xml(xml, builder)
    return builder.open


class _Builder:
    def __init__(self) -> None:
        self.open: list[dict[str, Any]] = [{}]
        self.count = 0

    def start(self, namespace: str, tag: str, attributes: dict[str, str], line: int) -> None:
        self.count += 1
        if self.count > MAX_XML_ELEMENTS:
            raise TooLarge(f"The FHIR file has more than {MAX_XML_ELEMENTS:,} elements. Split it.")
        parent = self.open[-1]
        element: dict[str, Any] = {}
        if namespace == _NAMESPACE and tag[0].isupper():  # A resource's type wraps its elements.
            parent.setdefault("resourceType", []).append(tag)
            element = parent
        elif namespace == _NAMESPACE:  # The narrative is XHTML, and holds no data.
            if "url" in attributes:
                element["url"] = [attributes["url"]]
            parent.setdefault(tag, []).append(attributes.get("value", element))
        self.open.append(element)

    def end(self, text: str) -> None:
        self.open.pop()
