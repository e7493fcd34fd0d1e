"""The rows of an .xlsx sheet that Excel does not show. calamine does not tell."""

import io
import re
import zipfile
from itertools import islice

from iabtrial.files.cell_formats import attribute

_LAST_ROW = 2**20
_ROW = re.compile(rb"<(?:\w{1,20}+:)?row\b[^<>]*+>")
_SHEET = re.compile(rb"<(?:\w{1,20}+:)?sheet\s[^<>]*+>")
_RELATIONSHIP = re.compile(rb"<(?:\w{1,20}+:)?Relationship\s[^<>]*+>")


def hidden_rows(data: bytes, sheet_number: int) -> set[int]:
    """Their numbers, from 1. `open_workbook` must have accepted the data."""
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
