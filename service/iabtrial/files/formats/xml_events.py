"""XML as a stream of events with line numbers. DTDs, and with them all entities, are refused."""

import re
from collections import deque
from typing import Any, Protocol
from xml.parsers.expat import errors

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser, ParseError

from iabtrial.errors import InvalidInput, TooLarge
from iabtrial.files.tables.decoding import NAME_THE_ENCODING, SURROGATE

MAX_DEPTH = 100
MAX_NAMES = 10_000
"""Different names of elements, attributes and namespaces. The parser keeps every one."""
MAX_TEXT = 2**20
"""Characters in one tag or comment, and in the text that a handler is given."""

_ENDS_EARLY = (errors.codes[errors.XML_ERROR_NO_ELEMENTS], errors.codes[errors.XML_ERROR_UNCLOSED_TOKEN])
_CHUNK = 2**16
_LONG_NAMESPACE = re.compile(r"""xmlns(?<=\sxmlns)(?::[^\s=]*+)?\s*+=\s*+(?:"[^"]{300}|'[^']{300})""")


class Handler(Protocol):
    def start(self, namespace: str, tag: str, attributes: dict[str, str], line: int) -> None: ...

    def end(self, text: str) -> None:
        """`text` is whatever came since the last tag."""


def declared_encoding(data: bytes) -> str | None:
    """What an XML declaration names. UTF-8 needs no naming, and a declaration legible as ASCII is not in UTF-16."""
    found = re.match(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""", data)
    return found[1].decode() if found and not found[1].lower().startswith(b"utf") else None


class Xml:
    """A document to parse once, in pieces of UTF-8. As one text, a single emoji would make it four times as large."""

    def __init__(self, text: str) -> None:
        if found := SURROGATE.search(text):
            raise InvalidInput(f"Line {text.count(chr(10), 0, found.start()) + 1} is not UTF-8. " + NAME_THE_ENCODING)
        if _LONG_NAMESPACE.search(text):  # The parser copies it into every name.
            raise InvalidInput("The XML has a namespace of 300 characters or more.")
        begin = text.index("<")  # expat allows nothing before the declaration.
        self.skipped_lines = text.count("\n", 0, begin)
        self.pieces = deque(text[start : start + _CHUNK].encode() for start in range(begin, len(text), _CHUNK))


def parse_xml(xml: Xml, handler: Handler) -> None:
    events = _Events(handler, xml.skipped_lines)
    try:
        while xml.pieces:
            events.feed(xml.pieces.popleft().decode())
        events.parser.close()
    except DefusedXmlException:
        raise InvalidInput("The XML has a DTD or entities, which are refused. Remove its <!DOCTYPE>.") from None
    except ParseError as error:
        line, column = error.position
        cause = errors.messages[error.code]
        if error.code in _ENDS_EARLY:
            cause = "the file ends too early"
        place = f"Line {line + events.skipped}, column {column + 1}"
        raise InvalidInput(f"{place}: this is not valid XML: {cause}.") from None


class _Events:
    def __init__(self, handler: Handler, skipped: int) -> None:
        self.handler = handler
        self.skipped = skipped
        self.depth = 0
        self.text: list[str] = []
        self.text_length = 0
        self.unparsed = 0
        self.names: set[str] = set()
        self.parser: Any = DefusedXMLParser(target=self, forbid_dtd=True)

    def feed(self, chunk: str) -> None:
        self.unparsed += len(chunk)
        self.parser.feed(chunk)
        if self.unparsed > 2 * MAX_TEXT:  # expat may put off a long tag until it has as much again.
            raise TooLarge("The XML has a tag or comment of more than 1 MB.")

    def start_ns(self, prefix: str, uri: str) -> None:
        self._count_names(prefix, uri)

    def start(self, name: str, attributes: dict[str, str]) -> None:
        self._count_names(name, *attributes)
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise InvalidInput("The XML is nested too deeply.")
        self._clear()
        namespace, _, tag = name.rpartition("}")
        self.handler.start(namespace[1:], tag, attributes, self.parser.parser.CurrentLineNumber + self.skipped)

    def data(self, text: str) -> None:
        self.unparsed = 0
        self.text_length += len(text)
        if self.text_length <= MAX_TEXT:
            self.text.append(text)
        else:  # Such as an attached file. A part of it must not pass for a value.
            self.text = ["(more than 1 MB of text)"]

    def end(self, name: str) -> None:
        self.depth -= 1
        self.handler.end("".join(self.text))
        self._clear()

    def _clear(self) -> None:
        self.text.clear()
        self.text_length = self.unparsed = 0

    def _count_names(self, *names: str) -> None:
        self.names.update(names)
        if len(self.names) > MAX_NAMES:
            raise TooLarge(f"The XML has more than {MAX_NAMES:,} different names of elements and attributes.")
