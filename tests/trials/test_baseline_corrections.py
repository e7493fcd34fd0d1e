"""A wrong ID, site, stratum or covariate is put right, and nobody's draw changes."""

import io

import pytest

from iabtrial.domain.identifiers import are_twins, twin_key
from iabtrial.domain.roles import Actor
from iabtrial.errors import VerificationFailed
from iabtrial.trials.listing import WITH_TWIN_KEY, randomised_by
from iabtrial.trials.results import unblinded
from iabtrial.verification.verify import verify_trial
from tests.support.forging import archive_tables, verify_tables
from tests.support.service import refused

DESIGN = {
    "sites": ["North", "South"],
    "strata": {"sex": ["f", "m"]},
    "covariates": {"age": {"kind": "number"}, "smoker": {"levels": ["no", "yes"]}},
}
FIRST = {"site": "North", "strata": {"sex": "f"}, "covariates": {"age": 17}}
ADMIN = Actor("a", "Admin", "admin")


def post(service, trial, route, participant_id, headers=None, **body):
    if route == "correct-baseline":
        body = {"reason": "Mistyped", "revision": 0} | body
    return service.http.post(
        f"/trials/{trial}/{route}", json={"participant_id": participant_id} | body, headers=headers
    )


def test_both_values_are_kept_and_the_analysis_uses_the_new(service):
    client, trial = service.client, service.new_trial(**DESIGN)
    first = client.assign(trial, "P1", **FIRST)
    right = {"site": "south", "strata": {"Sex": "M"}, "covariates": {"age": None, "smoker": "yes"}}
    after = client.correct_baseline(trial, "P1", "Wrong notes", revision=0, **right)
    assert (after.arm, after.site, after.strata, after.covariates) == (
        first.arm,
        "South",
        {"sex": "m"},
        {"smoker": "yes"},
    )
    assert after.as_randomised.model_dump() == FIRST | {"participant_id": "P1"}
    assert client.correct_baseline(trial, "P1", "Wrong notes", revision=0, **right) == after
    assert client.assign(trial, "P1", **FIRST) == client.assign(trial, "P1", **right) == first
    client.correct_baseline(trial, "P1", "Mistyped", revision=1, new_participant_id="P2")
    data = unblinded(service.database, ADMIN, trial, "analysis").data
    assert [str(each.values[0]) for each in data.baseline] == ["1.0", "1.0", "nan", "1.0"]
    assert data.baseline_corrections == 1
    assert verify_trial(service.database, trial).assignments == 1


def test_the_old_id_never_draws_or_records_again(service):
    client, trial = service.client, service.new_trial()
    first = client.assign(trial, "P-1")
    client.assign(trial, "P-9")
    renamed = client.correct_baseline(trial, "P-1", "Mistyped", revision=0, new_participant_id="P-2")
    assert client.correct_baseline(trial, "P-1", "Mistyped", revision=0, new_participant_id="P-2") == renamed
    assert client.assign(trial, "P-2").assignment_id == first.assignment_id
    for old in ("P-1", "p\u20131"):
        refused(post(service, trial, "assign", old), 409, "never randomised again")
        refused(post(service, trial, "withdraw", old, reason="Moved"), 404, "corrected to 'P-2'")
    for taken in ("P-1", "p-2"):
        refused(post(service, trial, "correct-baseline", "P-9", new_participant_id=taken), 409, "another participant's")
    for revision, (old, new) in enumerate([("P-2", "P-1"), ("P-1", "p-1"), ("p-1", "P-3")], start=1):
        assert client.correct_baseline(trial, old, "Again", revision=revision, new_participant_id=new).arm == first.arm
    late = post(service, trial, "correct-baseline", "P-1", new_participant_id="P-2")
    refused(late, 409, "revision 4")
    assert verify_trial(service.database, trial).assignments == 2

    client.close_trial(trial, "Done")
    tables = archive_tables(io.BytesIO(client.archive(trial)))
    verify_tables(tables)
    tables["former_ids"].pop()
    with pytest.raises(VerificationFailed, match="former_ids"):
        verify_tables(tables)


def test_a_correction_moves_no_later_draw(sqlite_service):
    client, arms = sqlite_service.client, []
    for corrects in (False, True):
        trial = sqlite_service.new_trial(**DESIGN, balance="minimisation", mode="simulation", seed=4)
        for number in range(12):
            client.assign(trial, f"P{number}", **FIRST)
            if corrects:
                client.correct_baseline(trial, f"P{number}", "Wrong", revision=0, site="South", strata={"sex": "m"})
        arms.append([entry.data["probabilities"] for entry in client.audit(trial) if entry.kind == "assigned"])
    assert arms[0] == arms[1]


def test_a_site_keeps_to_its_own(sqlite_service):
    service, trial = sqlite_service, sqlite_service.new_trial(**DESIGN)
    north = service.headers("coordinator", trial, "North")
    service.client.assign(trial, "P1", **FIRST)
    refused(post(service, trial, "correct-baseline", "P1", north, site="South"), 403, "Ask an admin")
    service.client.correct_baseline(trial, "P1", "Wrong site", revision=0, site="South")
    refused(post(service, trial, "assign", "P1", north, **FIRST), 409, "another site")
    service.client.correct_baseline(trial, "P1", "Mistyped", revision=1, new_participant_id="P2")
    retry = post(service, trial, "correct-baseline", "P1", north, revision=1, new_participant_id="P2")
    assert "P2" not in refused(retry, 404)["detail"]


def test_what_cannot_be_corrected_is_refused(sqlite_service):
    service, trial = sqlite_service, sqlite_service.new_trial(**DESIGN, id_pattern="P#")
    service.client.assign(trial, "P1", **FIRST)
    for body, status, words in [
        ({}, 422, "any of"),
        ({"site": "West"}, 422, "'North', 'South'"),
        ({"strata": {"sex": "x"}}, 422, "'f', 'm'"),
        ({"covariates": {"age": "old"}}, 422, "must be a number"),
        ({"new_participant_id": "Q1"}, 422, "P#"),
        ({"site": "South", "revision": 3}, 409, "revision 0"),
        ({"site": "South", "reason": " "}, 422, "blank"),
    ]:
        refused(post(service, trial, "correct-baseline", "P1", **body), status, words)
    service.client.mark_in_error(trial, "P1", "Not eligible")
    refused(post(service, trial, "correct-baseline", "P1", site="South", revision=1), 409, "in error")
    service.client.reinstate(trial, "P1", "Was eligible")
    service.client.close_trial(trial, "Done")
    service.client.lock(trial, "Done")
    refused(post(service, trial, "correct-baseline", "P1", site="South", revision=2), 409, "locked")


@pytest.mark.parametrize(
    ("first", "others", "expected"),
    [
        ("LDS-001", ["LDS 001", "LDS001", "LDS-01", "LDS-OO1", "LDS1", "lds_o1", "LDS-00l", "LD\u0405-001"], True),
        ("HULL-001", ["HULL01", "HULL-1", "\u041dULL.001", "\u0397ULL-\u039f\u041e1", "H\u00dcLL-001"], True),
        ("01-001", ["1-1", "01001", "01-01"], True),
        ("LDS-001", ["LDS-002", "LDS-010", "LDS-100", "LDS-011", "YRK-001", "001"], False),
        ("10", ["1", "100", "101"], False),
    ],
)
def test_near_twins(first, others, expected):
    for other in others:
        assert are_twins(first, other) == are_twins(other, first) == expected, other
        assert twin_key(first) == twin_key(other) or not expected


def test_twins_are_found_through_an_index(sqlite_service):
    with sqlite_service.database.read() as connection:
        query = f"EXPLAIN QUERY PLAN {WITH_TWIN_KEY.compile(connection)}"
        [step] = connection.exec_driver_sql(query, ("trial", "key"))
    assert "ix_assignments_twin (trial_id=? AND twin_key=?)" in step.detail


def test_each_assignment_is_traced_to_whoever_asked_for_it(sqlite_service):
    service, trial = sqlite_service, sqlite_service.new_trial()
    for number in range(7):
        token = service.client.issue_token(f"Nurse {number}", "coordinator", trial_id=trial).token
        post(service, trial, "assign", f"P{number}", {"Authorization": f"Bearer {token}"})
    names = [randomised_by(service.database, ADMIN, trial, f"P{number}") for number in range(7)]
    assert names == [f"Nurse {number}" for number in range(7)]
