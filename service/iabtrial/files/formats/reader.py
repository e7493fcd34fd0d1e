"""The one reader behind `analyze`, `simulate` and import. The content shows the format; the file's name is ignored."""

import re
from typing import Any

from iabtrial.errors import InvalidInput
from iabtrial.files.formats.delimited import read_delimited
from iabtrial.files.formats.excel import read_excel
from iabtrial.files.formats.fhir.elements import resources_from_xml
from iabtrial.files.formats.fhir.table import read_fhir
from iabtrial.files.formats.frames import read_records
from iabtrial.files.formats.odm.table import read_odm
from iabtrial.files.formats.selection import select_rows
from iabtrial.files.formats.workbook import XLS, ZIP
from iabtrial.files.formats.xml_events import Xml, declared_encoding
from iabtrial.files.tables.columns import Columns
from iabtrial.files.tables.decoding import (
    MAX_JSON_BYTES,
    Note,
    check_json_size,
    check_size,
    decode,
    parse_json,
    within_memory,
)
from iabtrial.files.tables.rows import Table

_OTHER_FORMATS = {
    b"\x1f\x8b": "Compressed (.gz, .rds, .RData)",
    b"%PDF": "PDF",
    b"$FL": "SPSS",
    b"<stata_dta>": "Stata",
    b"HEADER RECORD*": "SAS",
    bytes(12) + b"\xc2\xea\x81\x60": "SAS",
}
_XML = re.compile(r"\s*<(\?xml|!|[\w:]+[^<>]*\sxmlns|(\w+:)?ODM\b|html\b)")
_XML_ROOT = re.compile(r"<(?![?!])(?:[\w.-]+:)?([\w.-]+)([^<>]*)")
_JSON = re.compile(r'\s*+((//|```).*+\s*+)*+(\{\s*["}]|\[\s*[{\]\[])')


def read_table(data: bytes, columns: Columns, note: Note) -> Table:
    check_size(len(data))
    with within_memory():
        table = _read(data, columns, note)
    select_rows(table, columns, note)
    if "___" in (columns.mapping.outcome_column or "") + " " + (columns.mapping.treatment_column or ""):
        note("REDCap exports a checkbox as 0 even where its form was never opened. Check that each 0 is an answer.")
    return table


def _read(data: bytes, columns: Columns, note: Note) -> Table:
    if data.startswith((ZIP, XLS)):
        return read_excel(data, columns, note)
    for start, name in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise InvalidInput(f"{name} files cannot be read. Save the data as CSV, Excel, ODM or JSON.")
    text = decode(data, columns.mapping.encoding or declared_encoding(data), note)
    if _XML.match(text):
        is_fhir, xml = _is_fhir_xml(text), Xml(text)
        del text  # It can take 400 MB.
        if is_fhir:
            return _read_resources(resources_from_xml(xml), columns, note)
        return read_odm(xml, columns, note)
    if _JSON.match(text):
        return _read_json(text, columns, note)
    return read_delimited(text, columns, note)


def _is_fhir_xml(text: str) -> bool:
    """Whether the XML is FHIR rather than ODM. A web page, a spreadsheet, or FHIR that is too large is refused."""
    root = _XML_ROOT.search(re.sub(r"<!--.*?-->", "", text[:10_000], flags=re.DOTALL))
    if root and "http://hl7.org/fhir" in root[2]:
        check_size(len(text), MAX_JSON_BYTES, "A FHIR file")
        return True
    if root and root[1].lower() in ("html", "workbook"):
        raise InvalidInput("This is a web page or an XML spreadsheet. Open it in Excel, and save it as .xlsx or CSV.")
    return False


def _read_json(text: str, columns: Columns, note: Note) -> Table:
    check_json_size(text)
    if re.match(r"\s*+\{.*\}[^\S\n]*+\n\s*+\{", text):  # One object a line, as FHIR's bulk export writes.
        items = [parse_json(line, number) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    elif isinstance(items := parse_json(text), dict):
        items = items["records"] if isinstance(items.get("records"), list) else [items]
    if not items or not all(isinstance(item, dict) for item in items):
        raise InvalidInput("The JSON must be a FHIR resource, or a list with one object for each row.")
    if any("resourceType" in item for item in items):
        return _read_resources(items, columns, note)
    return read_records(items, columns)


def _read_resources(resources: list[Any], columns: Columns, note: Note) -> Table:
    if columns.whole_trial:
        raise InvalidInput("FHIR does not hold the allocation probabilities that an analysis needs. Use CSV or ODM.")
    try:
        return read_fhir(resources, columns.mapping, note, columns.covariates, columns.event_code)
    except RecursionError:
        raise InvalidInput("The JSON is nested too deeply.") from None
