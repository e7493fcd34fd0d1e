"""From a user's file to text or JSON: size limits, encodings, and errors that name the place."""

import codecs
import json
import logging
import math
import re
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from iabtrial.errors import InvalidInput, TooLarge, mentioning
from iabtrial.text import fold

MEGABYTE = 2**20
MAX_BYTES = 100 * MEGABYTE
MAX_JSON_BYTES = 32 * MEGABYTE  # Parsed JSON takes about ten times its size.
MAX_JSON_VALUES = 3_000_000  # An object or list counts as two, for the memory that it takes.
MAX_SETTINGS_VALUES = 300_000

Note = Callable[[str], None]
"""Tells the user about an assumption that a reader made."""
log_note: Note = logging.getLogger(__name__).warning

UNDECODED = re.compile("[\udc80-\udcff]")
"""Bytes that `decode` could not read. They matter only in a value that is used."""
SURROGATE = re.compile("[\ud800-\udfff]")
"""Undecoded bytes, and the lone surrogates that a JSON escape can spell."""
NAME_THE_ENCODING = mentioning("Save the file as UTF-8, or set the option {encoding}, such as cp1251 or shift_jis.")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # Begins like the UTF-16 mark, so it comes first.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "surrogateescape") for byte in range(128, 256)}
_KEYWORDS = ("kind", "mode", "off_protocol", "treatment_instance", "outcome_instance")
_JSON_NUMBER = r"-?[0-9]+(?:\.[0-9]+)?(?:[eE][+-]?[0-9]+)?"
_JSON_STRING = r'"(?:[^"\\]|\\.)*+"'


def check_size(size: int, limit: int = MAX_BYTES, what: str = "The file") -> None:
    if size > limit:
        raise TooLarge(f"{what} is larger than the limit of {limit // MEGABYTE} MB. Split it, or leave out columns.")


@contextmanager
def within_memory() -> Iterator[None]:
    """Turn running out of memory into TooLarge. A small machine can run out on a file that is within the limits."""
    try:
        yield
    except MemoryError as error:
        traceback.clear_frames(error.__traceback__)  # They hold what was read, and the refusal needs room too.
        raise TooLarge("There is not enough memory to read the file. Split it, or leave out columns.") from None


def read_bytes(path: Path | str) -> bytes:
    try:
        with Path(path).open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InvalidInput(f"Cannot read {path}: {error.strerror}.") from None
    check_size(len(data))
    return data


def marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero bytes of UTF-16 that has none."""
    if data.startswith(codecs.BOM_UTF8):
        return "utf-8"
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if re.match(rb"([^\0]\0){4}", data):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(\0[^\0]){4}", data) else None


def decode(data: bytes, encoding: str | None = None, note: Note = log_note) -> str:
    """Text in the encoding that the file marks, else in `encoding`, else UTF-8, else Windows-1252 with a note.

    Western text has its accented letters one or two at a time. Longer runs belong to another script, whose code page
    cannot be told from the bytes, so those stay UNDECODED.
    """
    encoding = marked_encoding(data) or encoding
    start = len(codecs.BOM_UTF8) if data.startswith(codecs.BOM_UTF8) else 0  # Cutting it off later copies the text.
    try:
        text = str(memoryview(data)[start:], encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding not in (None, "utf-8"):
            line = data[: error.start].decode(error.encoding, "replace").count("\n") + 1
            raise InvalidInput(f"Line {line} is not valid {encoding} text. " + NAME_THE_ENCODING) from None
        text = data.decode("utf-8", "surrogateescape")
        if not encoding and not re.search(rb"[\x80-\xff]{3}", data):
            advice = mentioning("If names look wrong, set the option {encoding}.")
            note("The file is not UTF-8, so it was read as Windows-1252. " + advice)
            text = text.translate(_WINDOWS_1252)
    except (LookupError, ValueError):
        raise InvalidInput(f"Unknown encoding {encoding!r}. " + NAME_THE_ENCODING, field="encoding") from None
    return text.lstrip("\ufeff").rstrip("\x1a")  # DOS programs end a file with Ctrl-Z.


def check_json_size(text: str, most_values: int = MAX_JSON_VALUES) -> None:
    """Refuse JSON with too many values before it is parsed, since brackets alone grow to forty times their size."""
    check_size(len(text), MAX_JSON_BYTES, "The JSON")
    if text.count(",") + 2 * (text.count("{") + text.count("[")) > most_values:
        raise TooLarge(f"The JSON has more than {most_values:,} values. Split it, or leave out columns.")


def parse_json(text: str, first_line: int = 1) -> Any:
    """Strict JSON: a repeated key, NaN or an infinite number is refused rather than quietly accepted."""
    check_json_size(text)
    try:
        if found := UNDECODED.search(text):
            raise json.JSONDecodeError("This is not UTF-8 text. " + NAME_THE_ENCODING, text, found.start())
        try:
            return json.loads(text, object_pairs_hook=_unique, parse_constant=_finite, parse_float=_finite)
        except json.JSONDecodeError as error:
            raise json.JSONDecodeError(_syntax_fault(error), text, error.pos) from None
        except ValueError:
            raise _refused_token(text) from None
    except json.JSONDecodeError as error:
        raise InvalidInput(f"Line {error.lineno + first_line - 1}, column {error.colno}: " + error.msg) from None
    except RecursionError:
        raise InvalidInput("The JSON is nested too deeply.") from None


def read_json(path: Path | str) -> Any:
    """Read a design, population or mapping file."""
    data = read_bytes(path)
    try:
        text = decode(data)
        if not text.strip():
            raise InvalidInput("The file is empty.")
        if found := UNDECODED.search(text):
            raise InvalidInput(f"Line {text.count(chr(10), 0, found.start()) + 1} is not UTF-8. Save it as UTF-8.")
        check_json_size(text, MAX_SETTINGS_VALUES)
        return _tidied(parse_json(text))
    except RecursionError:
        raise InvalidInput(f"{path}: The JSON is nested too deeply.") from None
    except InvalidInput as error:
        raise type(error)(f"{path}: {error.message}") from None


def _tidied(value: Any, key: str = "") -> Any:
    """Tidy a settings file's values: remove stray spaces and capitals in a keyword, and read 600.0 as 600."""
    if isinstance(value, dict):
        return {name: _tidied(member, name) for name, member in value.items()}
    if isinstance(value, list):
        return [_tidied(item) for item in value]
    if isinstance(value, str):
        return fold(value) if key in _KEYWORDS else value.strip()
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 else value


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(members := dict(pairs)) < len(pairs):
        raise ValueError
    return members


def _finite(token: str) -> float:
    if not math.isfinite(number := float(token)):
        raise ValueError
    return number


def _refused_token(text: str) -> json.JSONDecodeError:
    """Find what a parser hook refused, since hooks are not told their position."""
    keys: list[set[str]] = []
    for token in re.finditer(rf"({_JSON_STRING})(\s*:)?|[{{}}]|(NaN|-?Infinity|{_JSON_NUMBER})", text):
        if token[0] == "{":
            keys.append(set())
        elif token[0] == "}":
            keys.pop()
        elif token[2]:
            if (key := json.loads(token[1])) in keys[-1]:
                return json.JSONDecodeError(f"The key {key[:60]!r} is given twice. Keep one.", text, token.start())
            keys[-1].add(key)
        elif token[3] and not math.isfinite(float(token[3])):
            return json.JSONDecodeError(f"{token[3][:20]} is not a finite number.", text, token.start())
    return json.JSONDecodeError("This is not valid JSON.", text, 0)


def _syntax_fault(error: json.JSONDecodeError) -> str:
    before, after = error.doc[max(0, error.pos - 200) : error.pos].rstrip(), error.doc[error.pos : error.pos + 20]
    if not after:
        cause = "it ends too early"
    elif after.startswith(("//", "/*", "#")):
        cause = "comments are not allowed"
    elif after[0] in "'“”„‘’":
        cause = 'text needs straight double quotes (")'
    elif after[0] in "]}" and before.endswith(","):
        cause = "remove the comma before the closing bracket"
    elif after[0].isdigit() and re.search(r"\d,$", before):
        cause = "numbers need a decimal point, not a comma"
    else:
        cause = f"{error.msg}: {after!r}"
    return f"This is not valid JSON: {cause}."
