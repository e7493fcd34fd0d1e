"""What each released format stored must open whole, verify, and go on exactly as that release would have."""

import pytest
import sqlalchemy as sa
from pydantic import SecretStr

from iabtrial.redcap.vault import unseal
from iabtrial.store.tables.redcap import connections
from iabtrial.verification.archive import verify_archive
from iabtrial.verification.verify import verify_service, verify_trial
from tests.release.freeze import FORMATS, contents, go_on
from tests.release.frozen import assert_kept, frozen, restore
from tests.support.console import Visitor
from tests.support.service import SECRET_KEY, running_service

released = pytest.mark.parametrize("folder", sorted(FORMATS.iterdir()), ids=lambda folder: folder.name)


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
def test_an_archive_verifies(folder):
    participants = frozen(folder, "sqlite")["contents"]["everything"]["participants"]
    assert verify_archive(folder / "archive.zip").assignments == len(participants)
