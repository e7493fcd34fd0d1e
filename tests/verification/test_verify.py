import io
import json
import zipfile

import pytest
import sqlalchemy as sa

from iabtrial.errors import InvalidInput, VerificationFailed
from iabtrial.store.ledger import GENESIS, entry_hash
from iabtrial.text import canonical
from iabtrial.verification.archive import verify_archive
from iabtrial.verification.rows import TABLES
from iabtrial.verification.verify import verify_rows, verify_trial
from tests.support.blinded import blinded_trial
from tests.support.forging import archive_tables
from tests.support.processes import iabtrial
from tests.support.service import enrol, running_service


@pytest.fixture(scope="module")
def archive(services, tmp_path_factory):
    service = services("sqlite")
    trial = service.new_trial(burn_in=6, update_every=2)
    enrol(service, trial, 12)
    service.client.record(trial, "P3", outcome=9, reason="Typo", revision=1)
    service.client.close_trial(trial, "Done")
    path = tmp_path_factory.mktemp("archive") / "trial.zip"
    path.write_bytes(service.client.archive(trial))
    return path


@pytest.fixture
def tables(archive):
    with zipfile.ZipFile(archive) as opened:
        return {name: list(map(json.loads, opened.read(f"{name}.jsonl").splitlines())) for name in TABLES}


def verify(tables, head=None):
    return verify_rows(lambda name: iter(tables[name]), head)


def forge(tables, position, **data):
    """Change an entry and redo every hash, as somebody with full access to the database could."""
    entry = tables["ledger"][position - 1]
    entry["data"] = canonical(json.loads(entry["data"]) | data)
    previous = GENESIS
    for entry in tables["ledger"]:
        previous = entry["hash"] = entry_hash(previous, entry)
    tables["trials"][0].update(ledger_head=previous, ledger_length=len(tables["ledger"]))


def test_an_archive_verifies_with_no_database(archive, tables, tmp_path):
    head = tables["ledger"][4]["hash"]
    result = iabtrial("verify", archive, "--head", head.upper(), "--json", cwd=tmp_path)
    document = json.loads(result.stdout)
    assert (document["assignments"], document["noted_head_position"]) == (12, 5)
    assert list(tmp_path.iterdir()) == []


def test_a_damaged_archive_is_refused(archive, tmp_path):
    whole, copy = archive.read_bytes(), tmp_path / "copy.zip"
    for damaged in (b"", whole[:-50], whole[:2000] + b"xxxx" + whole[2004:]):
        copy.write_bytes(damaged)
        with pytest.raises((InvalidInput, VerificationFailed)):
            verify_archive(copy)


@pytest.fixture(scope="module")
def blinded_archive(services):
    """One with rows in every table."""
    service = services("sqlite")
    trial = blinded_trial(service, per_arm=12)
    for number in range(12):
        service.client.record(trial.id, f"P{number}", treatment=trial.assign(f"P{number}"), outcome=number)
    service.client.correct_baseline(trial.id, "P3", "Typo", revision=1, new_participant_id="Q3")
    service.client.close_trial(trial.id, "Done")
    return service.client.archive(trial.id)


@pytest.mark.parametrize("table", TABLES)
def test_a_change_to_any_column_of_any_table_is_found(blinded_archive, table):
    tables = archive_tables(io.BytesIO(blinded_archive))
    row = tables[table][len(tables[table]) // 2]
    for column, value in row.items():
        row[column] = "1" if value is None else value + 1 if isinstance(value, int | float) else value + "0"
        with pytest.raises(VerificationFailed, match="fails verification"):
            verify(tables)
        row[column] = value
    assert verify(tables).assignments == 12
    for rows in (
        tables[table][:-1],
        [*tables[table], tables[table][-1] | {"sequence": 13, "cell": 99, "stratum": "x", "code_key": "x"}],
    ):
        if table != "trials" or not rows:
            with pytest.raises(VerificationFailed):
                verify(tables | {table: rows})


def test_the_first_disagreement_is_named(tables):
    totals = json.loads(tables["sums"][0]["totals"])
    totals[1][0] += 1
    tables["sums"][0]["totals"] = canonical(totals)
    with pytest.raises(VerificationFailed, match="sums row for evidence cell 0"):
        verify(tables)
    tables["assignments"][7]["outcome"] = tables["assignments"][4]["outcome"] = 0.5
    with pytest.raises(VerificationFailed, match=r"sequence 5 \(participant 'P4'\).*outcome is 0.5"):
        verify(tables)
    del tables["ledger"][9]
    with pytest.raises(VerificationFailed, match=r"Ledger entry 10 .*missing"):
        verify(tables)


def test_a_rehashed_chain_cannot_hide_a_changed_draw(tables):
    drawn = json.loads(tables["ledger"][19]["data"])
    forge(tables, 20, arm="low" if drawn["arm"] == "high" else "high")
    with pytest.raises(VerificationFailed, match=r"entry 20 \(assigned\).*the arm"):
        verify(tables)
    first, second, third = drawn["probabilities"]
    forge(tables, 20, arm=drawn["arm"], probabilities=[first + 1e-6, second - 1e-6, third])
    with pytest.raises(VerificationFailed, match=r"entry 20 \(assigned\).*the probabilities"):
        verify(tables)


@pytest.mark.parametrize("shorten", [False, True])
def test_only_a_noted_head_catches_a_consistent_rewrite(tables, shorten):
    noted = tables["ledger"][-1]["hash"]
    if shorten:
        tables["ledger"].pop()
    forge(tables, 26, **({} if shorten else {"reason": "Another story"}))
    verify(tables)
    with pytest.raises(VerificationFailed, match="rewritten or shortened"):
        verify(tables, noted)


def test_the_command_names_a_tampered_row_and_fails(service):
    trial = service.new_trial()
    enrol(service, trial, 2)
    with service.database.write() as connection:
        connection.exec_driver_sql(f"UPDATE assignments SET arm = 'x' WHERE trial_id = '{trial}' AND sequence = 2")
    result = iabtrial("verify", trial, database_url=service.database_url)
    assert (result.returncode, result.stdout) == (1, "")
    assert "sequence 2 (participant 'P1')" in result.stderr


def test_the_database_refuses_to_change_the_ledger(service):
    statements = ["UPDATE ledger SET actor = 'x'", "DELETE FROM ledger"]
    statements.append(
        "INSERT OR REPLACE INTO ledger SELECT * FROM ledger" if service.database.path else "TRUNCATE ledger"
    )
    for statement in statements:
        with pytest.raises(sa.exc.DBAPIError, match="append-only"), service.database.write() as connection:
            connection.exec_driver_sql(statement)


def test_a_backup_of_a_running_service_restores_and_verifies(database_url, tmp_path, request):
    with running_service(database_url) as service:
        trial = service.new_trial()
        enrol(service, trial, 5)
        head = service.client.trial(trial).ledger_head
        if service.database.path:
            assert iabtrial("backup", tmp_path / "copy.db", database_url=database_url).returncode == 0
            assert "File exists" in iabtrial("backup", tmp_path / "copy.db", database_url=database_url).stderr
            restored_url = f"sqlite:///{tmp_path}/copy.db"
        else:
            postgres = request.getfixturevalue("postgres")
            dump = postgres.run("pg_dump", "--format=custom", database_url).stdout
            restored_url = postgres.new_database()
            postgres.run("pg_restore", "--no-owner", "--single-transaction", "--dbname", restored_url, input=dump)
        enrol(service, trial, 1, start=5)
        later_head = service.client.trial(trial).ledger_head
    with running_service(restored_url) as restored:
        assert verify_trial(restored.database, trial, head).assignments == 5
        with pytest.raises(VerificationFailed, match="shortened"):
            verify_trial(restored.database, trial, later_head)
        test_the_database_refuses_to_change_the_ledger(restored)
