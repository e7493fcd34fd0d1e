"""An archive must hold every column of its own format."""

import json
import zipfile

import pytest

from iabtrial.domain.trial.state import FORMAT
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


@pytest.mark.parametrize("number", [1, 2, FORMAT])
def test_no_column_of_an_archives_format_may_be_left_out(archive, tmp_path, number):
    source = archive if number == FORMAT else FORMATS / str(number) / "archive.zip"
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


@pytest.mark.parametrize(
    ("number", "words"), [(FORMAT + 1, "Upgrade iabtrial"), (0, "no format 0"), ("2", "not a readable")]
)
def test_an_unknown_format_is_refused(archive, tmp_path, number, words):
    copy = packed(tmp_path / "copy.zip", manifest_of(archive) | {"format": number}, archive_tables(archive))
    with pytest.raises(InvalidInput, match=words):
        verify_archive(copy)


def doubled(row):
    return row | {"totals": json.dumps([[2 * total for total in totals] for totals in json.loads(row["totals"])])}


def test_the_sums_of_times_that_format_2_kept_are_verified_though_nothing_reads_them(tmp_path):
    source = FORMATS / "2" / "survival.zip"
    manifest, tables = manifest_of(source), archive_tables(source)
    first, *rest = tables["sums"]
    assert {row["kind"] for row in tables["sums"]} == {"left_out"}
    unused = min(set(range(9)) - {row["cell"] for row in tables["sums"]})
    zeros = json.dumps([[0] * len(totals) for totals in json.loads(first["totals"])])

    def verify(sums, number=2):
        return verify_archive(packed(tmp_path / "copy.zip", manifest | {"format": number}, tables | {"sums": sums}))

    assert verify([first, *rest])
    assert verify([first, *rest, first | {"cell": unused, "totals": zeros}])
    assert verify([], number=3)
    for sums, number in [
        ([doubled(first), *rest], 2),
        ([first | {"totals": zeros}, *rest], 2),
        (rest, 2),
        ([first, *rest, first | {"cell": unused}], 2),
        ([first, *rest, first | {"kind": "moments"}], 2),
        ([first, *rest], 3),
    ]:
        with pytest.raises(VerificationFailed, match="sums row"):
            verify(sums, number)
