"""The rules of an import, through the API on both databases, and through the command."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from iabtrial.errors import InvalidInput
from iabtrial.outcomes.continuous import Continuous
from iabtrial.verification.verify import verify_trial
from tests.files.helpers import stored, trial_with, workbook
from tests.support.processes import ADMIN_TOKEN, iabtrial
from tests.support.service import refused

PEOPLE = ["P1", "P2", "P3", "007"]
FILE = b"participant_id,received,outcome\np1,LOW,5\nP2,control,\nP3,,\n007,high,7.5\n"
VALUES = {"P1": ("low", 5), "P2": ("control", None), "P3": (None, None), "007": ("high", 7.5)}
NOTHING = dict.fromkeys(PEOPLE, (None, None))


def counts(result):
    return result.saved, result.recorded, result.corrected, result.unchanged, result.blank


def post(service, trial, data, headers=None, **params):
    return service.http.post(f"/trials/{trial}/import", content=data, params=params, headers=headers)


def test_a_dry_run_shows_what_the_import_then_does_and_a_repeat_does_nothing(service):
    client, trial = service.client, trial_with(service, PEOPLE)
    head = client.trial(trial).ledger_head
    preview = client.import_file(trial, FILE, dry_run=True)
    assert counts(preview) == (False, 3, 0, 0, 1)
    assert client.trial(trial).ledger_head == head
    assert stored(service, trial) == NOTHING

    result = client.import_file(trial, FILE)
    assert counts(result) == (True, 3, 0, 0, 1)
    assert result.changes == preview.changes
    assert [(change.line, change.participant_id) for change in result.changes] == [(2, "P1"), (3, "P2"), (5, "007")]
    assert stored(service, trial) == VALUES

    head = client.trial(trial).ledger_head
    assert counts(client.import_file(trial, FILE)) == (True, 0, 0, 3, 1)
    assert client.trial(trial).ledger_head == head
    assert sum(client.estimates(trial).completed) == 2
    verify_trial(service.database, trial)


@pytest.mark.parametrize("dry_run", [False, True])
def test_every_bad_row_is_listed_and_nothing_is_saved(service, dry_run):
    trial = trial_with(service, [*PEOPLE, "P4", "P5", "P6"], outcome={"min": 0, "max": 10})
    service.client.record(trial, "P4", outcome=1)
    service.client.mark_in_error(trial, "P5", "Not eligible")
    before = stored(service, trial)
    rows = {
        "P1,low,5": None,
        "P2,lwo,5": "Unknown treatment 'lwo'",
        "P3,low,11": "at most 10",
        "7,low,5": "leading zeros",
        "P4,low,2": "To correct that, give a reason",
        "P5,low,2": "assigned in error",
        "P6,low,high": "not a number",
        "P\x006,low,1": "U+0000",
        **{f"X{number},low,1": "Unknown participant" for number in range(30)},
    }
    problem = refused(post(service, trial, "\n".join(["id,received,outcome", *rows]), dry_run=dry_run), 422, "Nothing")
    expected = [(line, cause) for line, cause in enumerate(rows.values(), 2) if cause]
    for found, (line, cause) in zip(problem["problems"], expected, strict=True):
        assert found["line"] == line
        assert cause in found["message"]
    assert stored(service, trial) == before


@pytest.mark.parametrize("bad_row", ["P9,low,1", "P3,low,x"], ids=["refused by the trial", "refused by the reader"])
def test_one_bad_row_at_the_end_undoes_the_rest(service, bad_row):
    trial = trial_with(service, PEOPLE)
    head = service.client.trial(trial).ledger_head
    refused(post(service, trial, FILE + bad_row.encode()), 422, "Line 6")
    assert service.client.trial(trial).ledger_head == head
    assert stored(service, trial) == NOTHING


def test_imports_at_the_same_time_record_each_value_once(service):
    trial = trial_with(service, PEOPLE)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: service.client.import_file(trial, FILE), range(4)))
    assert sorted(result.recorded for result in results) == [0, 0, 0, 3]
    verify_trial(service.database, trial)


def test_a_correction_needs_a_reason_and_an_old_file_cannot_undo_a_newer_one(service):
    client, trial = service.client, trial_with(service, PEOPLE)
    client.import_file(trial, FILE)
    second = b"id,received,outcome\nP1,,6\n"
    refused(post(service, trial, second), 422, "give a reason")
    [change] = client.import_file(trial, second, reason="Source check").changes
    assert (change.kind, change.previous_outcome, change.outcome, change.treatment) == ("corrected", 5, 6, "low")
    assert [entry.data["reason"] for entry in client.audit(trial) if entry.kind == "corrected"] == ["Source check"]

    client.record(trial, "P1", outcome=7, reason="The lab repeated it", revision=2)
    refused(post(service, trial, second, reason="Source check"), 422, "corrected since")
    client.retract(trial, "P1", "outcome", "Another patient's", revision=3)
    refused(post(service, trial, FILE), 422, "corrected since")
    assert counts(client.import_file(trial, FILE, reason="The first value was right")) == (True, 1, 0, 2, 1)


def test_other_spellings_of_an_id_have_the_same_history_and_must_agree(sqlite_service):
    client, trial = sqlite_service.client, trial_with(sqlite_service, ["P-001"])
    dashed, joined = "P\N{EN DASH}001", "P-001\N{ZERO WIDTH JOINER}"
    both = f"id,outcome\nP-001,5\n{dashed},6"
    [problem] = refused(post(sqlite_service, trial, both, reason="Source check"), 422)["problems"]
    assert (problem["line"], problem["participant_id"]) == (3, "P-001")

    old = f"id,received,outcome\n{dashed},low,\n{joined},,5".encode()
    assert counts(client.import_file(trial, old)) == (True, 1, 0, 0, 0)
    client.retract(trial, "P-001", "outcome", "Another patient's", revision=1)
    refused(post(sqlite_service, trial, f"id,outcome\n{joined},5"), 422, "corrected since")
    assert stored(sqlite_service, trial) == {"P-001": ("low", None)}


def test_a_coordinator_imports_only_for_their_site_and_learns_nothing_of_others(service):
    trial = service.new_trial()
    for participant, site in (("P1", "north"), ("P2", "south")):
        service.client.assign(trial, participant, site=site)
    service.client.record(trial, "P2", outcome=1)
    service.client.record(trial, "P2", outcome=-999, reason="Typo", revision=1)
    north = service.headers("coordinator", trial, "north")
    for outcome in (1, 2, -999):
        other, nobody = (post(service, trial, f"id,outcome\nP1,5\n{who},{outcome}", north) for who in ("P2", "P9"))
        assert other.status_code == 422
        assert other.text == nobody.text.replace("P9", "P2")
    assert post(service, trial, "id,outcome\nP1,5", north).json()["recorded"] == 1
    assert stored(service, trial) == {"P1": (None, 5), "P2": (None, -999)}
    refused(post(service, trial, FILE, service.headers("monitor", trial)), 403)
    refused(post(service, service.new_trial(), FILE, north), 403)
    refused(service.http.get(f"/trials/{trial}/export", headers=north), 403)


def test_a_closed_trial_takes_late_outcomes_and_a_locked_one_does_not(service):
    trial = trial_with(service, PEOPLE)
    service.client.close_trial(trial, "Full")
    service.client.import_file(trial, FILE)
    service.client.lock(trial, "Clean")
    for dry_run in (True, False):
        refused(post(service, trial, "id,outcome\nP2,1", dry_run=dry_run), 409, "locked")
    assert stored(service, trial) == VALUES


def test_a_missing_data_code_typed_into_an_export_is_not_an_outcome(sqlite_service):
    client, trial = sqlite_service.client, trial_with(sqlite_service, ["P1"])
    filled = client.export(trial).replace(b",,,pending", b",low,-999,pending")
    with pytest.raises(InvalidInput, match="missing-data code"):
        client.import_file(trial, filled)
    client.import_file(trial, filled, {"missing_codes": ["-999"]})
    assert stored(sqlite_service, trial) == {"P1": ("low", None)}


def test_a_column_that_was_not_found_is_pointed_out(sqlite_service):
    result = sqlite_service.client.import_file(trial_with(sqlite_service, ["P1"]), b"id,received,score\nP1,low,5")
    assert "outcome_column" in result.notes[0]


def test_bad_requests(sqlite_service):
    trial = trial_with(sqlite_service, PEOPLE)
    for params, cause in (
        ({"mapping": "{"}, "mapping"),
        ({"mapping": '{"outcome": "x"}'}, "Valid fields"),
        ({"mapping": '{"encoding": "hex"}'}, "Unknown encoding"),
        ({"mapping": '{"treatment_codes": {"1": "lwo"}}'}, "unknown arm 'lwo'"),
        ({"dryrun": "true"}, "dry_run"),
    ):
        refused(post(sqlite_service, trial, FILE, **params), 422, cause)
    refused(post(sqlite_service, trial, "id,outcome\n"), 422, "no participants")
    refused(post(sqlite_service, "no-such-trial", FILE), 404)
    refused(sqlite_service.http.post(f"/trials/{trial}/import", files={"file": FILE}), 422, "--data-binary")
    assert stored(sqlite_service, trial) == NOTHING


def test_the_command(sqlite_service, tmp_path):
    trial = trial_with(sqlite_service, PEOPLE)
    (tmp_path / "visits.xlsx").write_bytes(workbook([["Nr", "Drug", "Pain"], ["P1", 1, 4.5], ["007", 2, -9]]))
    mapping = {"participant_column": "Nr", "treatment_column": "Drug", "outcome_column": "Pain"}
    (tmp_path / "mapping.json").write_text(json.dumps(mapping))

    def run(*options):
        arguments = ("import", trial, "visits.xlsx", "--mapping", "mapping.json", *options)
        return iabtrial(*arguments, cwd=tmp_path, url=sqlite_service.url, token=ADMIN_TOKEN)

    failed = run()
    assert (failed.returncode, failed.stdout) == (1, "")
    assert "Row 2: Unknown treatment '1'" in failed.stderr
    assert "Row 3: Unknown treatment '2'" in failed.stderr
    codes = ("--treatment-codes", "1=low", "--treatment-codes", "2=high", "--missing-codes", "-9")
    assert "Row 2: P1: treatment low, outcome 4.5\n" in run(*codes, "--dry-run").stdout
    assert stored(sqlite_service, trial) == NOTHING
    assert json.loads(run(*codes, "--json").stdout)["recorded"] == 2
    assert stored(sqlite_service, trial) == NOTHING | {"P1": ("low", 4.5), "007": ("high", None)}


@pytest.mark.parametrize("format", ["csv", "odm", "fhir"])
def test_a_kind_that_names_its_own_column_imports_what_it_exports(sqlite_service, monkeypatch, format):
    monkeypatch.setattr(Continuous, "columns", {"titre": "double"})
    client, trial = sqlite_service.client, trial_with(sqlite_service, ["1"])
    assert client.import_file(trial, b"participant_id,received,titre\n1,low,40\n").recorded == 1
    empty = trial_with(sqlite_service, ["1"])
    client.import_file(empty, client.export(trial, format))
    assert stored(sqlite_service, empty) == {"1": ("low", 40)}
