from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext

from iabtrial.errors import Conflict, InvalidInput, Unauthenticated, Unavailable
from iabtrial.identity.tokens import authenticate, ensure_admin
from iabtrial.store.batches import rows_with_keys
from iabtrial.store.ledger import Chain
from iabtrial.store.migrate import open_database
from iabtrial.store.tables import metadata
from iabtrial.store.tables.trials import kits, ledger
from iabtrial.verification.verify import verify_trial
from tests.support.service import enrol, refused


def test_migrations_make_the_tables_that_the_code_expects(service):
    with service.database.read() as connection:
        assert compare_metadata(MigrationContext.configure(connection), metadata) == []


def test_commits_are_durable(service):
    query, expected = ("PRAGMA synchronous", 2) if service.database.path else ("SHOW synchronous_commit", "on")
    with service.database.write() as connection:
        assert connection.exec_driver_sql(query).scalar() == expected


def test_a_newer_database_is_refused(database_url):
    database = open_database(database_url)
    with database.write() as connection:
        connection.exec_driver_sql("UPDATE alembic_version SET version_num = '9999'")
    database.close()
    with pytest.raises(Conflict, match="newer than this code"):
        open_database(database_url)


def test_a_database_that_cannot_be_used_says_why_and_hides_its_password(tmp_path, postgres):
    for url in ("mysql://x/y", "sqlite://", "nonsense"):
        with pytest.raises(InvalidInput, match="must look like"):
            open_database(url)
    (tmp_path / "notes.txt").write_text("not a database, but long enough to have been one" * 9)
    with pytest.raises(Unavailable, match="not a database"):
        open_database(f"sqlite:///{tmp_path}/notes.txt")
    with pytest.raises(Unavailable, match='"absent" does not exist') as caught:
        open_database(postgres.url("absent").replace("postgres@", "postgres:hunter2@"))
    assert "hunter2" not in caught.value.message


def test_the_first_admin_token_is_made_once_and_a_configured_one_can_be_replaced(database_url):
    database = open_database(database_url)
    with ThreadPoolExecutor(4) as pool:
        [made] = filter(None, pool.map(lambda _: ensure_admin(database, None), range(4)))
    for configured in ("first", "first", "second"):
        assert ensure_admin(database, configured) is None
    assert authenticate(database, made).role == authenticate(database, "second").role == "admin"
    with pytest.raises(Unauthenticated):
        authenticate(database, "first")
    database.close()


def test_a_change_whose_ledger_entry_fails_leaves_nothing(service, monkeypatch):
    trial = service.new_trial()
    enrol(service, trial, 1)
    first_entry = service.database.first(ledger.select().where(ledger.c.chain == trial))
    with monkeypatch.context() as patch:
        # The database refuses a second entry at one position.
        patch.setattr(Chain, "append", lambda chain, *_: chain.unsaved.append(dict(first_entry)))
        refused(service.http.post(f"/trials/{trial}/assign", json={"participant_id": "P1"}), 500, "request ID")
        correction = {"trial_id": trial, "participant_id": "P0", "outcome": 5, "reason": "Typo", "revision": 1}
        refused(service.http.post("/outcome", json=correction), 500)
    assert verify_trial(service.database, trial).entries == 3


def test_a_long_list_of_keys_is_never_looked_up_with_a_plan_made_for_an_empty_table(new_database_url):
    database = open_database(new_database_url("postgresql"))
    query = kits.select().where(kits.c.trial_id == "t", kits.c.code_key.in_(sa.bindparam("keys", expanding=True)))
    plans = "SELECT generic_plans, custom_plans > 0 FROM pg_prepared_statements WHERE statement LIKE 'SELECT kits%%'"
    with database.write() as connection:
        assert list(rows_with_keys(connection, query, [f"K{number}" for number in range(10_000)])) == []
        assert connection.exec_driver_sql(plans).all() == [(0, True)]
        assert connection.exec_driver_sql("SHOW plan_cache_mode").scalar() == "auto"
    database.close()
