"""A time to an event in a running trial: recording it, correcting it, and its looks."""

import copy
import io
import json
import random
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from iabtrial.analysis import analyze
from iabtrial.errors import Conflict, InvalidInput, VerificationFailed
from iabtrial.verification.verify import verify_trial
from tests.support.follow_up import OUTCOME, held, timed_trial
from tests.support.forging import archive_tables, rehash, verify_tables
from tests.support.service import refused

PLAN = {"plan": {"looks": [0.25, 0.5], "futility": False}, "max_participants": 40}


def test_a_design_gets_its_defaults_and_other_kinds_are_stored_as_before(sqlite_service):
    client = sqlite_service.client
    trial = client.trial(sqlite_service.new_trial(outcome=OUTCOME | {"horizon": 6, "unit": "months"}))
    assert (trial.outcome["measure"], trial.policy["name"]) == ("restricted_mean", "uniform")
    assert trial.model_dump()["outcome_due"] == {"days": 183, "grace_days": 7}
    revised = client.request("PATCH", f"/trials/{trial.id}", json={"outcome": {"horizon": 12}}).json()
    assert revised["outcome_due"]["days"] == 366
    revised = client.request("PATCH", f"/trials/{trial.id}", json={"outcome": {"kind": "binary"}}).json()
    assert revised["outcome"] == {"name": None, "kind": "binary", "higher_is_better": True, "min": None, "max": None}
    assert revised["outcome_due"] is None
    sqlite_service.new_trial(strata={"time": ["am", "pm"]})


@pytest.mark.parametrize(
    ("design", "cause"),
    [
        ({"policy": "thompson-itt"}, "cannot use an outcome of the type “Time to an event”"),
        ({"policy": "2sls-directed", **PLAN}, "cannot use an outcome of the type “Time to an event”"),
        ({"stopping": {"superiority": True}}, "use a group-sequential design"),
        ({"stopping": {"futility_margin": 1}}, "use a group-sequential design"),
        ({"outcome_due": {"days": 30}}, "takes 100 days"),
        ({"strata": {"Event": ["a", "b"]}}, "clashes with the column 'event'"),
        ({"outcome": {"kind": "time_to_event"}}, "needs a horizon"),
        ({"outcome": OUTCOME | {"horizon": 0}}, "greater than 0"),
        ({"outcome": OUTCOME | {"max": 5}}, "has no max"),
        ({"outcome": OUTCOME | {"unit": "hours"}}, "months or years, not 'hours'"),
        ({"outcome": {"horizon": 5}}, "continuous outcome has no horizon"),
        ({"outcome": OUTCOME | {"measure": "event_free"}, **PLAN, "plan": {"margin": -5}}, "proportion under 1"),
    ],
)
def test_a_design_that_does_not_fit_is_refused(sqlite_service, design, cause):
    with pytest.raises(InvalidInput, match=cause):
        sqlite_service.new_trial(**{"outcome": OUTCOME} | design)


def test_a_unit_does_not_pass_from_one_kind_of_outcome_to_another(sqlite_service):
    path = f"/trials/{sqlite_service.new_trial(outcome=OUTCOME)}"
    revised = sqlite_service.http.patch(path, json={"outcome": {"kind": "continuous"}}).json()
    assert "unit" not in revised["outcome"]
    assert sqlite_service.http.patch(path, json={"outcome": {"unit": "kg"}}).json()["outcome"]["unit"] == "kg"
    assert sqlite_service.http.patch(path, json={"outcome": OUTCOME}).json()["outcome"]["unit"] == "days"


def test_the_horizon_is_frozen_by_the_first_assignment(sqlite_service):
    trial = timed_trial(sqlite_service, 1)
    for change in ({"horizon": 90}, {"measure": "event_free"}, {"unit": "weeks"}):
        with pytest.raises(Conflict, match="cannot change"):
            sqlite_service.client.amend(trial, {"outcome": change}, "Second thoughts")


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({"time": -1, "event": False}, "negative"),
        ({"event": True}, "needs its time"),
        ({"time": 3}, "Say how the time ended"),
        ({"outcome": 3}, "Give time and event"),
        ({"time": 3, "event": "no"}, "boolean"),
        ({"time": 3, "date": "2020-01-01", "event": True}, "only one of"),
        ({"date": "03/04/2026", "event": True}, "ambiguous"),
        ({"date": "2020-01-01", "event": True}, "before follow-up began"),
        ({"date": "2999-01-01", "event": True}, "in the future"),
    ],
)
def test_bad_follow_up_is_refused(sqlite_service, body, cause):
    trial = timed_trial(sqlite_service, 1)
    refused(sqlite_service.http.post("/outcome", json={"trial_id": trial, "participant_id": "P0", **body}), 422, cause)
    assert held(sqlite_service, trial) == [(None, None, "pending")]


def test_another_kind_of_trial_refuses_a_time(sqlite_service):
    client, trial = sqlite_service.client, sqlite_service.new_trial()
    client.assign(trial, "P0")
    for when in ({"time": 3}, {"date": "2026-01-01"}):
        with pytest.raises(InvalidInput, match="not a time to an event"):
            client.record(trial, "P0", event=True, **when)


def test_follow_up_grows_and_is_corrected_and_no_retry_undoes_it(service):
    client, trial = service.client, timed_trial(service, 1)

    def send(time, event, **more):
        return client.record(trial, "P0", time=time, event=event, **more)

    assert send(0, False, treatment="new").due == ["outcome"]
    assert (send(30, np.False_).status, send(300, False).status, send(310, True).due) == ("pending", "complete", [])
    for stale in ((30, False), (310, False), (320, True), (320, False)):
        with pytest.raises(Conflict, match="give a reason and revision 4"):
            send(*stale)
    assert send(10, False, reason="Another person's notes", revision=4).status == "pending"
    for retry in ((30, False), (300, False), (310, True)):
        with pytest.raises(Conflict, match="had this value before"):
            send(*retry)
    assert send(30, False, revision=5).revision == 6
    assert send(300, True).outcome is None

    history = client.history(trial, "P0")
    assert [each.kind for each in history[1:]] == [*["recorded"] * 4, "corrected", "recorded", "recorded"]
    assert (history[-1].after["time"], history[-1].after["event"]) == (300, True)
    verify_trial(service.database, trial)


def test_a_date_counts_from_the_day_of_assignment_in_any_time_zone(sqlite_service):
    client, trial = sqlite_service.client, timed_trial(sqlite_service, 3, outcome=OUTCOME | {"unit": "weeks"})
    for each, days in zip(client.participants(trial), (-1, 0, 1), strict=True):
        day = datetime.fromisoformat(each.assigned_at).date() + timedelta(days)
        assert client.record(trial, each.participant_id, date=day, event=True).time == max(days, 0) / 7


def test_loss_and_withdrawal_keep_the_time_so_far(service):
    client, trial = service.client, timed_trial(service, 3)
    for who, event in (("P0", False), ("P1", False), ("P2", True)):
        client.record(trial, who, treatment="new", time=40, event=event)
    client.mark_missing(trial, "P0", "Moved")
    client.withdraw(trial, "P1", "Asked to")
    with pytest.raises(Conflict, match="follow-up is complete"):
        client.mark_missing(trial, "P2", "Moved", revision=1)
    client.record(trial, "P0", time=45, event=False)
    assert held(service, trial) == [(45, False, "missing"), (40, False, "withdrawn"), (40, True, "complete")]
    for who in ("P0", "P1"):
        with pytest.raises(Conflict, match="give a reason"):
            client.record(trial, who, time=50, event=True)
    assert client.reinstate(trial, "P1", "Came back").status == "pending"
    verify_trial(service.database, trial)


def test_the_worklist_waits_for_the_horizon(sqlite_service, monkeypatch):
    client, trial = sqlite_service.client, timed_trial(sqlite_service, 3)
    for who, time, event in (("P0", 60, False), ("P1", 60, True), ("P2", 100, False)):
        client.record(trial, who, treatment="new", time=time, event=event)
    for days, timing in ((99, "upcoming"), (101, "due"), (109, "overdue")):
        then = (datetime.now(UTC) + timedelta(days)).isoformat()
        monkeypatch.setattr("iabtrial.trials.disclosure.views.timestamp", lambda then=then: then)
        rows = sqlite_service.http.get(f"/trials/{trial}/worklist").json()["items"]
        assert [(row["due"], row["timing"]) for row in rows] == [(["outcome"], timing), ([], None), ([], None)]


def follow(service, trial, numbers):
    """Everyone takes their arm, and has the event or reaches the horizon."""
    for number in numbers:
        time = min(random.Random(number).expovariate(1 / 90), 100)
        arm = service.client.participant(trial, f"P{number}").arm
        service.client.record(trial, f"P{number}", treatment=arm, time=time, event=time < 100)


def looks(service, trial):
    return [(look.outcomes, look.final) for look in service.client.analysis(trial).plan.looks]


def test_looks_wait_for_their_cohort_and_analyze_takes_them_again(service, tmp_path):
    client, trial = service.client, timed_trial(service, 40, **PLAN)
    follow(service, trial, range(1, 10))
    client.record(trial, "P0", treatment="new", time=20, event=False)
    client.record(trial, "P30", treatment="new", time=5, event=True)
    assert looks(service, trial) == []
    client.record(trial, "P31", treatment="new", time=100, event=False)
    assert looks(service, trial) == [(10, False)]

    client.record(trial, "P0", time=70, event=False)
    client.mark_missing(trial, "P0", "Moved")
    first = client.participant(trial, "P1")
    client.record(trial, "P1", time=first.time, event=not first.event, reason="Adjudicated", revision=1)
    client.withdraw(trial, "P1", "Asked to")
    client.mark_in_error(trial, "P2", "Not eligible")
    follow(service, trial, [*range(10, 30), *range(32, 40)])
    assert looks(service, trial) == [(10, False), (20, False), (40, True)]
    verify_trial(service.database, trial)

    live, design = client.analysis(trial), service.http.get(f"/trials/{trial}").json()
    assert live.contrasts[0].effect.estimate is not None
    assert sum(client.estimates(trial).completed) == 39
    for format in ("odm", "csv"):
        path = tmp_path / f"export.{format}"
        path.write_bytes(service.http.get(f"/trials/{trial}/export", params={"format": format}).content)
        again = analyze(path, design=design)
        assert (again.survival, again.contrasts[0].itt) == (live.survival, live.contrasts[0].itt)
    assert (again.contrasts, again.plan.looks) == (live.contrasts, live.plan.looks)


def test_an_amendment_that_moves_the_looks_counts_afresh(sqlite_service):
    trial = timed_trial(sqlite_service, 12, **PLAN)
    follow(sqlite_service, trial, range(8))
    sqlite_service.client.amend(trial, {"plan": {"looks": [0.1, 0.2, 0.5]}}, "Earlier looks")
    assert looks(sqlite_service, trial) == [(8, False)]
    verify_trial(sqlite_service.database, trial)


@pytest.mark.parametrize(
    ("kind", "forged"),
    [
        ("recorded", {"event": False}),
        ("recorded", {"outcome": -1.0}),
        ("recorded", {"outcome": 10.0}),
        ("marked_missing", {"outcome": 25.0}),
        ("look_taken", {"outcomes": 11}),
    ],
)
def test_verify_refuses_a_forged_entry(archive, kind, forged):
    tables = copy.deepcopy(archive)
    entry = [each for each in tables["ledger"] if each["kind"] == kind][-1]
    data = json.loads(entry["data"])
    data.get("after", data).update(forged)
    entry["data"] = json.dumps(data, sort_keys=True, separators=(",", ":"))
    rehash(tables["ledger"])
    with pytest.raises(VerificationFailed, match=rf"(?i)entry {entry['position']}\b"):
        verify_tables(tables)


@pytest.fixture(scope="module")
def archive(services):
    service = services("sqlite")
    client, trial = service.client, timed_trial(service, 13, **PLAN)
    follow(service, trial, range(10))
    for who in ("P10", "P11"):
        client.record(trial, who, treatment="new", time=20, event=False)
    client.mark_missing(trial, "P10", "Moved")
    client.record(trial, "P11", time=30, event=True)
    client.close_trial(trial, "Done")
    tables = archive_tables(io.BytesIO(client.archive(trial)))
    verify_tables(tables)
    return tables
