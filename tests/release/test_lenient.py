"""What format 1 accepted is never judged again by the stricter rules that came after it."""

import numpy as np
import pytest

from iabtrial.client import Client
from iabtrial.domain.identifiers import lookalike_key
from iabtrial.errors import Conflict, Unauthenticated
from iabtrial.store.clock import timestamp
from iabtrial.store.tables.people import sessions
from iabtrial.verification.archive import verify_archive
from iabtrial.verification.verify import verify_service, verify_trial
from tests.conftest import BACKENDS
from tests.release.freeze import FORMATS, contents
from tests.release.freeze_lenient import COOKIE, LOOKALIKES, access, go_on
from tests.release.frozen import assert_kept, frozen, restore
from tests.support.console import Visitor
from tests.support.service import running_service

FOLDER = FORMATS / "1" / "lenient"


@pytest.fixture(params=BACKENDS)
def upgraded(request, new_database_url):
    """A service on a new copy of the frozen database, and what the release saw in it."""
    database_url = new_database_url(request.param)
    expected = restore(FOLDER, database_url, request)
    # With no key, the service cannot call the stored REDCap address, where nothing of ours listens any more.
    with running_service(database_url, secret_key=None) as service:
        yield service, expected


def test_every_trial_opens_whole_goes_on_with_the_same_draws_and_verifies(upgraded):
    service, expected = upgraded
    assert_kept(expected["contents"], contents(service.client))
    found = go_on(service.client)
    assert found.keys() == expected["next"].keys()
    for trial, released in expected["next"].items():
        now = found[trial]
        assert (now["arms"], now["status"]) == (released["arms"], released["status"]), trial
        np.testing.assert_allclose(now["probabilities"], released["probabilities"], atol=1e-9, err_msg=trial)
        assert_kept(released["met"], now["met"])
        assert verify_trial(service.database, trial, expected["heads"][trial]).noted_head_position


def test_each_lookalike_id_reaches_its_own_participant(upgraded):
    service, expected = upgraded
    client, trial = service.client, "lookalike-ids"
    stored = expected["contents"][trial]["participants"]
    assert [each["participant_id"] for each in stored] == LOOKALIKES
    for each in stored:
        name = each["participant_id"]
        assert client.participant(trial, name).assignment_id == each["assignment_id"]
        assert client.assign(trial, name.lower()).assignment_id == each["assignment_id"]
        client.record(trial, name, outcome=each["outcome"] + 100, reason="Typo", revision=1)
    rows = [f"{name},{200 + number}" for number, name in enumerate(LOOKALIKES)]
    client.import_file(trial, "\n".join(["participant_id,outcome", *rows]).encode(), reason="Measured again")
    now = [(each.participant_id, each.outcome, each.revision) for each in client.participants(trial)]
    assert now == [(name, 200 + number, 3) for number, name in enumerate(LOOKALIKES)]

    # The release would have drawn again for these.
    assert client.assign(trial, "P-002").participant_id == "P\N{MINUS SIGN}002"
    assert service.http.post(f"/trials/{trial}/assign", json={"participant_id": "P\N{EM DASH}001"}).is_client_error
    assert verify_trial(service.database, trial).assignments == len(LOOKALIKES)


def test_a_corrected_id_does_not_pass_to_its_lookalike(upgraded):
    service, _ = upgraded
    client, trial = service.client, "lookalike-ids"
    *corrected, last = [name for name in LOOKALIKES if lookalike_key(name) == "p-001"]
    for number, name in enumerate(corrected):
        client.correct_baseline(trial, name, "Mistyped", revision=1, new_participant_id=f"Q{number}")
    assert client.participant(trial, last).participant_id == last
    assert service.http.post(f"/trials/{trial}/assign", json={"participant_id": corrected[0]}).status_code == 409
    assert verify_trial(service.database, trial).assignments == len(LOOKALIKES)


def test_old_designs_can_be_amended_and_old_marks_undone(upgraded):
    service, expected = upgraded
    client = service.client
    for trial, stored in expected["contents"].items():
        amended = client.amend(trial, {"title": "Renamed"}, "Version 9")
        changes = {"title": "Renamed", "amendment": stored["trial"]["amendment"] + 1}
        assert_kept(stored["trial"] | changes, amended.model_dump())
        client.analysis(trial)

    assert client.reinstate("marks", "P1", "Was eligible").status == "withdrawn"
    assert client.reinstate("marks", "P3", "Came back").status == "missing"
    assert client.reinstate("marks", "P4", "Came back again").status == "pending"
    # The release left this one pending. No mark lies under that, so there is none to come back.
    client.mark_in_error("marks", "P0", "A duplicate")
    assert client.reinstate("marks", "P0", "Not a duplicate").status == "pending"
    with pytest.raises(Conflict):
        client.withdraw("marks", "P0", "Moved")
    for trial in expected["contents"]:
        verify_trial(service.database, trial)


def test_tokens_and_people_keep_their_access(upgraded):
    service, expected = upgraded
    assert_kept(expected["access"], access(service.client))
    for name, secret in expected["secrets"].items():
        with Client(service.url, secret) as client:
            if name.startswith("Revoked"):
                with pytest.raises(Unauthenticated):
                    list(client.trials())
            else:
                assert list(client.trials())
    with Client(service.url, expected["secrets"]["North"]) as client:
        assert {each.site for each in client.participants("two-spellings")} == {"North", "north"}

    nurse = Visitor(service.url)
    nurse.sign_in(expected["username"])
    assert nurse.get("/console/trials/two-spellings/results").status == 200
    assert nurse.get("/console/trials/marks/results").status == 403
    assert nurse.get("/console/trials/no-floor/results").status == 403
    verify_service(service.database)


def test_a_demo_session_loses_its_role_in_a_live_trial(upgraded):
    service, expected = upgraded
    with service.database.write() as connection:  # It would have expired since it was frozen.
        connection.execute(sessions.update().values(created_at=timestamp(), seen_at=timestamp()))
    visitor = Visitor(service.url)
    visitor.http.cookies[COOKIE] = expected["demo_cookie"]
    page = visitor.get("/console/trials/marks/results")
    assert page.status == 403 or page.url.path == "/console/sign-in"


def test_every_archive_verifies():
    expected = frozen(FOLDER, "sqlite")
    for trial, head in expected["heads"].items():
        verified = verify_archive(FOLDER / "archives" / f"{trial}.zip", head)
        assert verified.assignments == len(expected["next"][trial]["probabilities"])
