"""Shapes of XML, JSON and zip that take far more memory than their size, or that two programs would read apart."""

import io
import warnings
import zipfile

import pytest

from iabtrial.errors import InvalidInput, TooLarge, VerificationFailed
from iabtrial.files.formats.odm import document
from tests.files.helpers import read
from tests.files.test_odm import odm, subject
from tests.support.fuzz_edc import archives, read_archive, read_design


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: "[" + "[[]]," * 700_000 + "[]]", "3,000,000 values"),
        (lambda: odm("".join(f"<a{number}/>" for number in range(10_001))), "different names"),
        (lambda: odm(f'<a b="{"x" * 2**22}"/>'), "tag or comment"),
        (lambda: odm(f'<a xmlns:b="{"x" * 300}"/>'), "namespace"),
        (
            lambda: odm(subject("1", f'<ItemDataFloat ItemOID="outcome">5{" " * 2**21}0</ItemDataFloat>')),
            "not a number",
        ),
    ],
)
def test_refused_before_it_is_built(make, cause):
    with pytest.raises(InvalidInput, match=cause):
        read(make())


def test_a_design_file_has_a_limit_of_its_own():
    with pytest.raises(InvalidInput, match="300,000 values"):
        read_design(b'{"arms": [' + b"0," * 300_000 + b"0]}")


def repacked(change, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(io.BytesIO(archives()[0])) as old, zipfile.ZipFile(file := io.BytesIO(), "w", method) as new:
        for name in old.namelist():
            for content in change(old.read(name)) if name == "trials.jsonl" else [old.read(name)]:
                with warnings.catch_warnings(action="ignore"):
                    new.writestr(name, content)
    return file.getvalue()


def test_an_archive_must_have_one_reading():
    assert read_archive(repacked(lambda rows: [rows])).entries > 0
    with pytest.raises(InvalidInput, match="twice"):
        read_archive(repacked(lambda rows: [b"{}", rows]))
    with pytest.raises(VerificationFailed, match="given twice"):
        read_archive(repacked(lambda rows: [b'{"status":"open",' + rows[1:]]))
    with pytest.raises(InvalidInput, match="unusual way"):
        read_archive(repacked(lambda rows: [rows], zipfile.ZIP_BZIP2))


def test_odm_text_counts_by_the_memory_that_it_takes(monkeypatch):
    monkeypatch.setattr(document, "MAX_KEPT_TEXT", 300)
    subject = '<SubjectData SubjectKey="%s"><FormData><ItemData ItemOID="outcome" Value="5"/></FormData></SubjectData>'
    text = f'<ODM><ClinicalData StudyOID="S">{subject}</ClinicalData></ODM>'
    assert len(read(text % ("x" * 100))) == 1
    with pytest.raises(TooLarge, match="the text of the IDs and values"):
        read(text % ("😀" + "x" * 99))


@pytest.mark.parametrize("number", ["1e999.5", "1e999-", "9" * 5000 + "e"], ids=["point", "minus", "long"])
def test_an_infinite_number_with_more_after_it_is_refused(number):
    with pytest.raises(InvalidInput, match="not a finite number"):
        read(f'[{{"id": "P1", "outcome": {number}}}]')
