"""An archive must hold every column of its own format."""

import json
import zipfile

import pytest

from iabtrial.errors import InvalidInput, VerificationFailed
from iabtrial.verification.archive import verify_archive
from iabtrial.verification.rows import ADDED_IN_FORMAT
from tests.release.freeze import FORMATS
from tests.support.forging import archive_tables
from tests.support.service import enrol


@pytest.fixture(scope="module")
def archive(services, tmp_path_factory):
    service = services("sqlite")
    trial = service.new_trial()
    enrol(service, trial, 2)
    service.client.close_trial(trial, "Done")
    path = tmp_path_factory.mktemp("archive") / "trial.zip"
    path.write_bytes(service.client.archive(trial))
    return path


def manifest_of(archive):
    with zipfile.ZipFile(archive) as opened:
        return json.loads(opened.read("manifest.json"))


def packed(path, manifest, tables):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("manifest.json", json.dumps(manifest))
        for name, rows in tables.items():
            archive.writestr(f"{name}.jsonl", "".join(json.dumps(row) + "\n" for row in rows))
    return path


@pytest.mark.parametrize("number", [1, 2])
def test_no_column_of_an_archives_format_may_be_left_out(archive, tmp_path, number):
    source = archive if number == 2 else FORMATS / "1" / "archive.zip"
    manifest, tables = manifest_of(source), archive_tables(source)
    assert manifest["format"] == number
    assert verify_archive(packed(tmp_path / "copy.zip", manifest, tables)).assignments == len(tables["assignments"])
    for name in ("trials", "assignments"):
        first, *rest = tables[name]
        for column in first:
            assert ADDED_IN_FORMAT.get(column, 1) <= number
            without = {other: value for other, value in first.items() if other != column}
            with pytest.raises(VerificationFailed, match=column):
                verify_archive(packed(tmp_path / "copy.zip", manifest, tables | {name: [without, *rest]}))


@pytest.mark.parametrize(("number", "words"), [(3, "Upgrade iabtrial"), (0, "no format 0"), ("2", "not a readable")])
def test_an_unknown_format_is_refused(archive, tmp_path, number, words):
    copy = packed(tmp_path / "copy.zip", manifest_of(archive) | {"format": number}, archive_tables(archive))
    with pytest.raises(InvalidInput, match=words):
        verify_archive(copy)
