"""`verify` takes every planned look again."""

import pytest

from iabtrial.domain.roles import SERVICE
from iabtrial.errors import VerificationFailed
from tests.support.forging import forged_tables, forgeries, rehash, verify_tables
from tests.support.planned import Planned
from tests.verification.test_events import entries, passes, without


@pytest.fixture(scope="module")
def tables(services):
    means = {"control": 0, "low": -1, "high": 0.15}
    trial = Planned(services("sqlite"), means, size=60, plan={"looks": 3, "drop_arms": True})
    return trial.enrol(20, 20, 20).archived()


def test_no_figure_of_a_look_can_be_changed(tables):
    position, data = entries(tables, "look_taken")[0]
    assert passes(tables)
    first, second = data["comparisons"]
    forged_comparisons = [
        (how, field, data | {"comparisons": [first, forged]}) for how, field, forged in forgeries(second)
    ]
    for how, field, forged in [*forgeries(data), *forged_comparisons]:
        with pytest.raises(VerificationFailed, match=f"entry {position} "):
            verify_tables(forged_tables(tables, position, forged))
            pytest.fail(f"{field} was {how}")


def test_the_last_bits_of_a_figure_may_differ(tables):
    position, data = entries(tables, "look_taken")[0]
    assert passes(forged_tables(tables, position, data | {"boundary": data["boundary"] * (1 + 1e-12)}))


def test_a_look_cannot_be_left_out(tables):
    for position, _ in entries(tables, "look_taken"):
        with pytest.raises(VerificationFailed, match=f"entry {position} .*an interim or final analysis was due"):
            verify_tables(without(tables, position))
    with pytest.raises(VerificationFailed, match="an interim or final analysis was due"):
        verify_tables(without(tables, *range(position, len(tables["ledger"]) + 1)))


def test_a_look_cannot_be_made_up_or_made_by_a_person(tables):
    position, data = entries(tables, "look_taken")[0]
    for place in (position - 1, position + 1):
        forgery = forged_tables(tables, place, data, kind="look_taken", actor_id=SERVICE.id)
        with pytest.raises(VerificationFailed, match=f"entry {place} .*no interim or final analysis was due"):
            verify_tables(forgery)
    with pytest.raises(VerificationFailed, match=f"entry {position} .*actor"):
        verify_tables(forged_tables(tables, position, data, actor_id="someone"))


def test_a_look_cannot_wait_for_another_persons_outcome(sqlite_service):
    trial = Planned(sqlite_service, {"control": 0, "drug": 0}).assign(26).record(25)
    trial.client.record(trial.id, "P25", treatment="drug", outcome=1)
    tables = trial.archived()
    position, _ = entries(tables, "look_taken")[0]
    ledger = tables["ledger"]
    ledger[position - 1], ledger[position] = ledger[position], ledger[position - 1]
    tables["trials"][0].update(rehash(ledger))
    with pytest.raises(VerificationFailed, match=f"entry {position} .*an interim or final analysis was due"):
        verify_tables(tables)


def test_the_stored_progress_is_rebuilt(tables):
    forgery = without(tables)
    forgery["trials"][0]["progress"] = forgery["trials"][0]["progress"].replace('"finished":true', '"finished":false')
    with pytest.raises(VerificationFailed, match="progress"):
        verify_tables(forgery)
