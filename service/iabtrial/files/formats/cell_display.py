"""Cells that show something other than what they store. calamine gives no formats, so the sheet's XML is rewritten."""

import html
import io
import re
import zipfile
from collections.abc import Iterator
from decimal import Decimal
from itertools import islice
from typing import NamedTuple

from iabtrial.files.tables.cells import Exact, cell_text, unescape
from iabtrial.text import typed_number

_BOTH = "\ue000"
"""Joins a number as it is shown to the number itself, in a rewritten cell."""
_BLOCK = 2**20
_BUILT_IN = {"2": "0.00", "9": "0%", "10": "0.00%"}
_LITERAL = r"""(?:"[^"]*+"|\\.|[-/ ])*+"""
_DIGITS = re.compile(rf"({_LITERAL})#*+(0{{1,30}})(?:\.(0{{1,30}}))?({_LITERAL})")
_NUMERIC_CELL = re.compile(
    rb"<(?P<prefix>(?:\w{1,20}+:)?)c (?P<attributes>[^<>]{0,200}+)(?<!/)>\s*+"
    rb"(?P<formula><(?P=prefix)f\b[^<>]*+(?:(?<=/)>|>[^<]*+</(?P=prefix)f>))?\s*+"
    rb"(?:<(?P=prefix)v ?/>|<(?P=prefix)v>(?P<value>[-+.\dEe]{0,40}+)</(?P=prefix)v>)?\s*+</(?P=prefix)c>"
)
_ERROR_TYPE = re.compile(rb' t="e"(?=[^<>]{0,200}>)')


class NumberFormat(NamedTuple):
    percent: bool = False
    before: str = ""
    digits: int = 1
    decimals: int = 0
    after: str = ""


def shown_text(value: object, *, is_id: bool = False) -> str:
    """A cell of a rewritten sheet. An ID is what the cell shows, such as 007 or 1.10. Any other keeps its number."""
    text = cell_text(value)
    if _BOTH not in text:
        return unescape(text)
    shown, _, stored = text.partition(_BOTH)
    if is_id or shown.isdecimal():
        return shown.strip()
    return Exact(stored)


def number_formats(styles: bytes) -> dict[int, NumberFormat]:
    """The formats that change how a number reads, by the number of their cell style."""
    text = styles.decode(errors="replace")
    codes = dict(_BUILT_IN)
    for element in re.findall(r"<(?:\w+:)?numFmt [^<>]*+>", text.partition("cellXfs")[0]):
        codes[attribute(element, "numFmtId")] = html.unescape(attribute(element, "formatCode"))
    formats = {}
    for index, style in enumerate(re.findall(r"<(?:\w+:)?xf\b[^<>]*+>", text.partition("cellXfs")[2])):
        found = _parse(codes.get(attribute(style, "numFmtId"), "")[:100])
        if found:
            formats[index] = found
    return formats


def as_shown(sheet: bytes, formats: dict[int, NumberFormat]) -> Iterator[bytes]:
    """The sheet in pieces, with text in each cell that would be misread.

    Failed and uncalculated formulas would pass as blank, the ID 007 as 7, and 62.5% as 0.625.
    """
    start = 0
    while start < len(sheet):
        row_end = sheet.find(b"row>", start + _BLOCK)
        end = len(sheet) if row_end < 0 else row_end
        block = _ERROR_TYPE.sub(b' t="str"', sheet[start:end])
        if formats or re.search(rb"[<:]f\b", block):
            block = _NUMERIC_CELL.sub(lambda cell: _rewritten(cell, formats), block)
        yield block
        start = end


def _rewritten(cell: re.Match[bytes], formats: dict[int, NumberFormat]) -> bytes:
    attributes = cell["attributes"].decode(errors="replace")
    if attribute(attributes, "t") not in ("", "n"):
        return cell[0]
    style = attribute(attributes, "s")
    if cell["formula"] and not cell["value"]:
        text = "a formula with no saved result"
    elif cell["value"] and style.isdecimal() and int(style) in formats:
        text = _formatted(float(cell["value"]), formats[int(style)])
    else:
        return cell[0]
    prefix, kept = cell["prefix"].decode(), re.sub(r'\bt="n"', "", attributes)
    return f'<{prefix}c {kept} t="str"><{prefix}v>{html.escape(text)}</{prefix}v></{prefix}c>'.encode()


def _formatted(number: float, style: NumberFormat) -> str:
    stored = typed_number(number)
    if style.percent:
        return f"{Decimal(stored).scaleb(2):f}%"
    decimals = 0 if number.is_integer() else style.decimals  # Excel's Number format shows the ID 1 as 1.00.
    width = style.digits + decimals + bool(decimals)
    digits = f"{number:0{width}.{decimals}f}"
    if number < 0 or float(digits) != number:  # Rounding could make one ID into another.
        digits = stored
    return f"{style.before}{digits}{style.after}{_BOTH}{stored}"


def _parse(code: str) -> NumberFormat | None:
    positive = code.partition(";")[0]
    if "%" in re.sub(r'"[^"]*"|[\\_*].', "", positive):
        return NumberFormat(percent=True)
    found = _DIGITS.fullmatch(re.sub(r"_.$", "", positive))
    if not found or positive == "0":
        return None
    before, after = (re.sub(r'"|\\(.)', r"\1", found[group]) for group in (1, 4))
    return NumberFormat(before=before, digits=len(found[2]), decimals=len(found[3] or ""), after=after)


def attribute(element: str, name: str) -> str:
    found = re.search(rf'\b{name}="([^"]*)"', element)
    return found[1] if found else ""


_LAST_ROW = 2**20
_ROW = re.compile(rb"<(?:\w{1,20}+:)?row\b[^<>]*+>")
_SHEET = re.compile(rb"<(?:\w{1,20}+:)?sheet\s[^<>]*+>")
_RELATIONSHIP = re.compile(rb"<(?:\w{1,20}+:)?Relationship\s[^<>]*+>")


def hidden_rows(data: bytes, sheet_number: int) -> set[int]:
    """The numbers, from 1, of a sheet's hidden rows. `open_workbook` must have accepted the data."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        sheet = _part(archive, _sheet_path(archive, sheet_number))
    hidden: set[int] = set()
    if b"hidden=" not in sheet:
        return hidden
    number = 0
    for row in islice(_ROW.finditer(sheet), _LAST_ROW):
        tag = row[0].decode(errors="replace")
        stated = attribute(tag, "r")[:10]
        number = int(stated) if stated.isdecimal() else number + 1
        if attribute(tag, "hidden") in ("1", "true"):
            hidden.add(number)
    return hidden


def _sheet_path(archive: zipfile.ZipFile, sheet_number: int) -> str:
    sheets = _SHEET.finditer(_part(archive, "xl/workbook.xml"))
    sheet = next(islice(sheets, sheet_number, None), None)
    if sheet is None:
        return ""
    wanted = attribute(sheet[0].decode(errors="replace"), "id")
    for relationship in _RELATIONSHIP.finditer(_part(archive, "xl/_rels/workbook.xml.rels")):
        tag = relationship[0].decode(errors="replace")
        if attribute(tag, "Id") == wanted:
            target = attribute(tag, "Target")
            return target[1:] if target.startswith("/") else f"xl/{target}"
    return ""


def _part(archive: zipfile.ZipFile, path: str) -> bytes:
    if path not in archive.namelist():
        return b""
    return archive.open(path).read(archive.getinfo(path).file_size + 1)
