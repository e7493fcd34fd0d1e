"""XML as a stream of events with line numbers. DTDs, and with them all entities, are refused."""

import re
from typing import Any, Protocol

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser, ParseError

from iabtrial.errors import InvalidInput
from iabtrial.files.files import NAME_THE_ENCODING, UNDECODED

MAX_DEPTH = 100
_CHUNK = 2**20


class Handler(Protocol):
    def start(self, namespace: str, tag: str, attributes: dict[str, str], line: int) -> None: ...

    def end(self, text: str) -> None:
        """`text` is whatever came since the last tag."""


def declared_encoding(data: bytes) -> str | None:
    """What an XML declaration names. UTF-8 needs no naming, and a declaration legible as ASCII is not in UTF-16."""
    found = re.match(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""", data)
    return found[1].decode() if found and not found[1].lower().startswith(b"utf") else None


def parse_xml(text: str, handler: Handler) -> None:
    if found := UNDECODED.search(text):
        raise InvalidInput(f"Line {text.count(chr(10), 0, found.start()) + 1} is not UTF-8. {NAME_THE_ENCODING}")
    begin = text.index("<")  # expat allows nothing before the declaration.
    events = _Events(handler, text.count("\n", 0, begin))
    try:
        for start in range(begin, len(text), _CHUNK):
            events.parser.feed(text[start : start + _CHUNK])
        events.parser.close()
    except DefusedXmlException:
        raise InvalidInput("The XML has a DTD or entities, which are refused. Remove its <!DOCTYPE>.") from None
    except ParseError as error:
        cause, (line, column) = str(error).partition(":")[0], error.position
        if cause in ("no element found", "unclosed token"):
            cause = "the file ends too early"
        raise InvalidInput(
            f"Line {line + events.skipped}, column {column + 1}: this is not valid XML: {cause}."
        ) from None


class _Events:
    def __init__(self, handler: Handler, skipped: int) -> None:
        self.handler = handler
        self.skipped = skipped
        self.depth = 0
        self.text: list[str] = []
        self.parser: Any = DefusedXMLParser(target=self, forbid_dtd=True)

    def start(self, name: str, attributes: dict[str, str]) -> None:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise InvalidInput("The XML is nested too deeply.")
        self.text.clear()
        namespace, _, tag = name.rpartition("}")
        self.handler.start(namespace[1:], tag, attributes, self.parser.parser.CurrentLineNumber + self.skipped)

    def data(self, text: str) -> None:
        self.text.append(text)

    def end(self, name: str) -> None:
        self.depth -= 1
        self.handler.end("".join(self.text))
        self.text.clear()
