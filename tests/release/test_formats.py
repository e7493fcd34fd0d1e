"""What each released format stored must open whole, verify, and go on exactly as that release would have."""

import json
import signal
import subprocess
import sys
from contextlib import closing

import pytest
import sqlalchemy as sa
from pydantic import SecretStr

from iabtrial.console import words
from iabtrial.domain.events import EVENTS
from iabtrial.redcap.access import unseal
from iabtrial.store.database import Database
from iabtrial.store.migrate import MIGRATIONS, open_database
from iabtrial.store.tables.redcap import connections
from iabtrial.store.tables.trials import ledger
from iabtrial.verification.archive import verify_archive
from iabtrial.verification.verify import verify_service, verify_trial
from tests.release.freeze import FORMATS, contents, go_on
from tests.release.frozen import assert_kept, frozen, restore
from tests.support.console import Visitor
from tests.support.service import SECRET_KEY, running_service

released = pytest.mark.parametrize("folder", sorted(FORMATS.iterdir()), ids=lambda folder: folder.name)
NOT_YET_FROZEN = {"meeting_called", "no_analysis_made"}
"""The kinds of entry that format 3 adds. Freezing it empties this."""


@released
def test_a_database_upgrades_verifies_and_goes_on(folder, database_url, request):
    expected = restore(folder, database_url, request)
    # With no key, the service cannot call the stored REDCap address, where nothing of ours listens any more.
    with running_service(database_url, secret_key=None) as service:
        assert_kept(expected["contents"], contents(service.client))
        assert go_on(service.client) == expected["next"]
        for trial, head in expected["heads"].items():
            assert verify_trial(service.database, trial, head).noted_head_position
        assert "everything" in Visitor(service.url).sign_in(expected["admin"]).text
        verify_service(service.database)
        status = service.client.redcap_status("connected")
        sealed = service.database.first(connections.select())["sealed_token"]
        token = unseal(SecretStr(SECRET_KEY), sealed, "connected", status.settings["url"])
        assert (status.written, token.get_secret_value()) == (1, expected["redcap_token"])
        with pytest.raises(sa.exc.DBAPIError, match="append-only"), service.database.write() as connection:
            connection.exec_driver_sql("DELETE FROM ledger")


@released
def test_the_archives_verify(folder):
    participants = frozen(folder, "sqlite")["contents"]["everything"]["participants"]
    verified = {path.name: verify_archive(path) for path in folder.glob("*.zip")}
    assert verified["archive.zip"].assignments == len(participants)


def test_the_newest_format_has_every_kind_of_entry_and_the_console_shows_each(new_database_url, request):
    url = new_database_url("sqlite")
    expected = restore(max(FORMATS.iterdir()), url, request)
    with running_service(url, secret_key=None) as service, service.database.read() as connection:
        entries = connection.execute(sa.select(ledger.c.chain, ledger.c.kind, ledger.c.data)).all()
        trials = {trial: service.client.trial(trial) for trial in expected["heads"]}
    assert {entry.kind for entry in entries} == set(EVENTS) - NOT_YET_FROZEN
    for chain, kind, data in entries:
        shown = dict(words.entry(kind, json.loads(data), trials.get(chain)))
        assert not any("{'" in text for text in shown.values()), shown


_DYING_UPGRADE = """
import os, signal, sys
import sqlalchemy as sa
from iabtrial.store.migrate import open_database

@sa.event.listens_for(sa.Engine, "after_cursor_execute")
def die(connection, cursor, statement, *more):
    if sys.argv[2] in statement:
        os.kill(os.getpid(), signal.SIGKILL)

open_database(sys.argv[1])
"""


def everything_in(database_url):
    with closing(Database(database_url)) as database, database.read() as connection:
        tables = sa.MetaData()
        tables.reflect(connection)
        rows = {name: connection.execute(table.select()).mappings() for name, table in tables.tables.items()}
        indexes = {index.name for table in tables.tables.values() for index in table.indexes}
        return indexes, {name: sorted(map(repr, found)) for name, found in rows.items()}


@pytest.mark.slow
def test_an_upgrade_that_is_killed_changes_nothing_and_can_be_run_again(database_url, request):
    expected = restore(FORMATS / "1", database_url, request)
    before = everything_in(database_url)
    newest = max(path.name[:4] for path in MIGRATIONS.glob("versions/*.py"))
    for moment in ("UPDATE assignments SET lookalike_key", "INSERT INTO mentions", f"SET version_num='{newest}'"):
        killed = subprocess.run([sys.executable, "-c", _DYING_UPGRADE, database_url, moment], timeout=120)
        assert killed.returncode == -signal.SIGKILL, moment
        assert everything_in(database_url) == before, moment
    with closing(open_database(database_url)) as database:
        assert verify_trial(database, "everything", expected["heads"]["everything"]).noted_head_position
        verify_service(database)
