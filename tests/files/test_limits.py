"""Files that are too large or unsafe are refused, and no file gives anything but a result or a clear error."""

import io
import random
import struct
import tracemalloc
import zipfile
from contextlib import suppress

import pytest

from iabtrial.errors import InvalidInput, TooLarge
from iabtrial.files.tables import rows
from iabtrial.files.tables.decoding import MAX_BYTES, MAX_JSON_BYTES, read_bytes
from tests.files.helpers import bundle, observation, read, stored, trial_with, workbook
from tests.files.test_odm import item, odm, subject
from tests.support.service import refused

ROWS = [["id", "outcome"], ["P1", 5]]
SHEET = "xl/worksheets/sheet1.xml"


def rezipped(change, method=zipfile.ZIP_DEFLATED):
    """A workbook whose sheet has been changed, and comes last."""
    with zipfile.ZipFile(io.BytesIO(workbook(ROWS))) as old, zipfile.ZipFile(file := io.BytesIO(), "w", method) as new:
        for name in sorted(old.namelist(), key=SHEET.__eq__):
            new.writestr(name, change(old.read(name)) if name == SHEET else old.read(name), compresslevel=1)
    return file.getvalue()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("root", [odm(subject("P1", item("&e;"))), '<Observation xmlns="http://hl7.org/fhir"/>'])
@pytest.mark.parametrize("dtd", ["", '[<!ENTITY e "5">]', '[<!ENTITY e SYSTEM "{file}">]', 'SYSTEM "{file}"'])
def test_dtds_and_entities_are_refused(tmp_path, dtd, root, encoding):
    (file := tmp_path / "value.txt").write_text("5")
    with pytest.raises(InvalidInput, match="DTD or entities"):
        read(f"<!DOCTYPE ODM {dtd.format(file=file.as_uri())}>{root}".encode(encoding))


def test_a_dtd_inside_a_workbook_is_refused():
    with pytest.raises(InvalidInput, match="DTD"):
        read(rezipped(lambda sheet: b'<!DOCTYPE worksheet [<!ENTITY e "5">]>' + sheet))


def test_a_file_past_the_size_limit(sqlite_service, tmp_path):
    with (path := tmp_path / "large.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(TooLarge, match="100 MB"):
        read_bytes(path)
    trial = trial_with(sqlite_service, ["P1"])
    with path.open("rb") as file:
        refused(sqlite_service.http.post(f"/trials/{trial}/import", content=file), 413, "100 M")
    with pytest.raises(TooLarge, match="32 MB"):
        read(b'[{"id": "P1"}]' + b" " * MAX_JSON_BYTES)


def test_a_file_past_the_ordinary_limit_on_requests_is_imported(sqlite_service):
    trial = trial_with(sqlite_service, ["P1"])
    sqlite_service.client.import_file(trial, b"id,outcome,note\n" + (b"P1,5," + b"x" * 50_000 + b"\n") * 30)
    assert stored(sqlite_service, trial) == {"P1": (None, 5)}


def test_too_many_rows(monkeypatch):
    monkeypatch.setattr(rows, "MAX_ROWS", 10)
    assert read("id,outcome\n" + "P1,5\n" * 10) == {"P1": (None, 5)}
    for row in ("P1,5\n", "P1,5,6,7\n"):
        with pytest.raises(TooLarge, match="more than 10 rows"):
            read("id,outcome\n" + row * 11)


def test_a_small_workbook_that_unzips_past_the_limit_is_never_unzipped():
    data = rezipped(lambda sheet: sheet + b" " * MAX_BYTES)
    understated = bytearray(data)
    struct.pack_into("<I", understated, data.rindex(b"PK\x01\x02") + 24, 1000)
    tracemalloc.start()
    try:
        with pytest.raises(TooLarge, match="Unzipped, the workbook is larger than the limit of 100 MB"):
            read(data)
        with pytest.raises(InvalidInput, match="damaged"):
            read(bytes(understated))
        assert tracemalloc.get_traced_memory()[1] < MAX_BYTES / 10
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("cell", ["XFD1048576", "F1000000"])
def test_a_stray_cell_far_from_the_table_cannot_exhaust_memory(cell):
    with pytest.raises(TooLarge, match="stray cells"):
        read(workbook(ROWS, lambda book: book.active.__setitem__(cell, 1)))


@pytest.mark.parametrize(
    "data",
    [
        "[" * 100_000,
        '{"resourceType": "Observation", "code": ' + "[" * 700 + "]" * 700 + "}",
        odm("<a>" * 1000 + "</a>" * 1000),
    ],
    ids=["json", "fhir", "odm"],
)
def test_deep_nesting(data):
    with pytest.raises(InvalidInput, match="nested too deeply"):
        read(data)


@pytest.mark.parametrize(
    "data",
    [
        b'record_id,redcap_event_name,redcap_repeat_instance,received,outcome\n1,a,1,low,"1,5"\n2,a,,high,-99\n',
        b'[{"id": "P1", "received": "low", "outcome": 1.5}, {"id": 2, "outcome": null}]',
        odm(subject("P1", item("1.5"))).encode(),
        bundle(observation("P1", 1.5, "amended", meta={"versionId": "2", "lastUpdated": "2026-01-01T00:00:00Z"})),
    ],
    ids=["csv", "json", "odm", "fhir"],
)
def test_damage_to_a_file_gives_a_result_or_a_clear_error(data):
    numbers, results = random.Random(0), []
    pieces = [b"", b"\0", b"\xff", b"\r", b"\n", b'"', b",", b"[]", b"{}", b"null", b"9" * 5000, b"\\ud800", b"<", b"&"]
    for _ in range(250):
        start = numbers.randrange(len(data))
        with suppress(InvalidInput):
            results.append(read(data[:start] + numbers.choice(pieces) + data[start + numbers.choice((0, 1, 5, 30)) :]))
    assert 0 < len(results) < 250
