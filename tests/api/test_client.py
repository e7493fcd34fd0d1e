"""The client takes what a notebook holds."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from iabtrial.errors import Conflict, InvalidInput

EMPTY = [np.nan, np.float32("nan"), pd.NA, pd.NaT]
TIMES = [np.datetime64(55, "ns"), np.timedelta64(55, "ns"), pd.Timestamp(55)]


@pytest.fixture
def client(sqlite_service):
    return sqlite_service.client


@pytest.mark.parametrize(
    "given",
    [55, 55.0, np.int64(55), np.uint8(55), np.float32(55), np.longdouble(55), np.str_("55"), np.array(55)],
    ids=repr,
)
def test_a_whole_number_is_the_participant_with_its_digits(sqlite_service, client, given):
    trial = sqlite_service.new_trial()
    replies = [
        client.assign(trial, given),
        client.assign(trial, "55"),
        client.record(trial, given, outcome=1),
        client.retract(trial, given, "outcome", "Typo", revision=np.int64(1)),
        client.mark_missing(trial, given, "Lost", revision=np.float64(2)),
        client.withdraw(trial, given, "Moved"),
        client.mark_in_error(trial, given, "Not eligible"),
        client.reinstate(trial, given, "Was eligible"),
        client.participant(trial, given),
    ]
    assert {(reply.participant_id, reply.assignment_id) for reply in replies} == {("55", replies[0].assignment_id)}


def test_a_long_integer_keeps_every_digit(sqlite_service, client):
    assert client.assign(sqlite_service.new_trial(), np.uint64(2**64 - 1)).participant_id == "18446744073709551615"


@pytest.mark.parametrize("given", [*EMPTY, *TIMES, np.inf, 5.5, 2.0**53, np.float32(2**24), True, np.True_], ids=repr)
def test_what_names_nobody_for_certain_uses_no_draw(sqlite_service, client, given):
    trial = sqlite_service.new_trial(strata={"sex": ["0", "1"]})
    calls = {
        "participant_id": lambda: client.assign(trial, given, strata={"sex": 0}),
        "site": lambda: client.assign(trial, "P1", site=given, strata={"sex": 0}),
        "strata.sex": lambda: client.assign(trial, "P1", strata={"sex": given}),
    }
    for field, call in calls.items():
        with pytest.raises(InvalidInput, match="whole number") as refusal:
            call()
        assert refusal.value.field == field
    assert client.trial(trial).enrolled == 0


def test_the_rows_of_a_data_frame_can_be_sent_as_they_are(client):
    frame = pd.DataFrame({"id": [7, 8], "site": [1, 2], "sex": [0, 1], "taken": [1, 0], "score": [0.5, 2.25]})
    design = {
        "id": "20260",
        "arms": np.arange(2),
        "sites": frame["site"].astype("Int64").unique(),
        "strata": {"sex": frame["sex"]},
        "stratify_by_site": np.True_,
        "max_participants": frame["id"].max(),
        "outcome": {"max": np.float32(2.5)},
    }
    view = client.create_trial(design)
    assert (view.arms, view.sites, view.max_participants, view.outcome["max"]) == (["0", "1"], ["1", "2"], 8, 2.5)
    trial = np.int64(20260)
    for _, row in frame.iterrows():  # Each row is all floats.
        client.assign(trial, row["id"], site=row["site"], strata=row[["sex"]])
        client.record(trial, row["id"], treatment=row["taken"], outcome=row["score"])
    stored = [(p.participant_id, p.site, p.strata, p.treatment, p.outcome) for p in client.participants(trial)]
    assert stored == [("7", "1", {"sex": "0"}, "1", 0.5), ("8", "2", {"sex": "1"}, "0", 2.25)]
    assert client.amend(trial, {"update_every": np.int32(3)}, "Version 2").update_every == 3
    assert client.close_arm(trial, np.float64(1), "Safety").closed_arms == ["1"]
    assert client.issue_token("Nurse", "coordinator", trial_id=trial, site=np.int8(2)).site == "2"
    mapping = {"treatment_codes": {np.int64(9): np.str_("1")}}
    preview = client.import_file(trial, b"participant_id,treatment\n7,9\n", mapping, dry_run=np.True_)
    assert (preview.saved, preview.unchanged) == (False, 1)


@pytest.mark.parametrize("given", [np.True_, np.int16(1), np.float32(1), np.array(1.0), Decimal(1)], ids=repr)
def test_any_kind_of_number_is_an_outcome(sqlite_service, client, given):
    trial = sqlite_service.new_trial()
    client.assign(trial, "P1")
    assert client.record(trial, "P1", outcome=given).outcome == 1


@pytest.mark.parametrize("given", [*EMPTY, *TIMES, np.inf, "1"], ids=repr)
def test_an_empty_cell_is_no_outcome_and_no_setting(client, given):
    with pytest.raises(InvalidInput, match="outcome must be a finite number"):
        client.record("any", "P1", treatment="low", outcome=given)
    with pytest.raises(InvalidInput, match="max"):
        client.create_trial({"id": "any", "arms": ["a", "b"], "outcome": {"max": given}})


def test_a_mark_with_a_revision_needs_the_participant_unchanged(sqlite_service, client):
    trial = sqlite_service.new_trial()
    client.assign(trial, "P1")
    client.record(trial, "P1", treatment="low")
    for revision, action in enumerate([client.withdraw, client.reinstate, client.mark_in_error], start=1):
        with pytest.raises(Conflict, match="has changed since"):
            action(trial, "P1", "Asked for", revision=revision - 1)
        assert action(trial, "P1", "Asked for", revision=revision).revision == revision + 1
