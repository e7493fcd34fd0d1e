"""The analysis and the stopping rules of a trial that the service is running."""

import csv
import io
import json
import random
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from pytest import approx

from iabtrial.analysis import analyze
from iabtrial.domain.roles import SERVICE, Permission
from iabtrial.messages.participants import OutcomeReport
from iabtrial.stats import inference
from iabtrial.store.database import Database
from iabtrial.trials.recording import record
from iabtrial.trials.transaction import reading
from tests.stats import reference
from tests.support.processes import iabtrial
from tests.support.service import refused

TWO_ARMS = {"arms": ("control", "drug"), "policy": "permuted-block", "mode": "simulation", "seed": 1}


def run(service, trial, numbers, effects=(0, 0.5, 1), offset=0.0):
    """Assign participants, a fifth of whom refuse, and return the CSV rows of what happened to them."""
    arms, rows = service.client.trial(trial).arms, []
    for number in numbers:
        arm, rng = service.client.assign(trial, f"P{number}").arm, random.Random(number)
        taken = arm if rng.random() < 0.8 else arms[0]
        rows.append((f"P{number}", taken, offset + effects[arms.index(taken)] + rng.gauss(0, 1)))
    return rows


def report(service, trial, rows):
    for participant, treatment, outcome in rows:
        service.client.record(trial, participant, treatment=treatment, outcome=outcome)


def upload(service, trial, rows):
    text = "participant_id,received,outcome\n" + "".join(f"{who},{taken},{y!r}\n" for who, taken, y in rows)
    service.client.import_file(trial, text.encode())


def entries(service, trial, kind="stopping_rule_met"):
    return [entry.data for entry in service.client.audit(trial) if entry.kind == kind]


def exported(service, trial, folder):
    (path := folder / "export.csv").write_bytes(service.client.export(trial))
    return path


def eventful_trial(service, offset=0.0, **design):
    """Blocks and then adaptation, outcomes late and out of order, and one of everything that can go wrong."""
    client = service.client
    trial = service.new_trial(mode="simulation", seed=2, planned_size=300, min_probability=0.15, **design)
    for start in (0, 30, 60):
        upload(service, trial, run(service, trial, range(start, start + 30), offset=offset)[::-1])
    client.amend(trial, {"min_probability": 0.2, "stopping": {"futility_margin": 0.1}}, "Protocol version 2")
    client.close_arm(trial, "low", "Supply ran out")
    late = run(service, trial, range(90, 130), offset=offset)
    upload(service, trial, late[8:])
    client.record(trial, "P90", treatment="off_protocol", outcome=offset + 3)
    client.record(trial, "P91", treatment="high")
    client.record(trial, "P92", outcome=offset - 1)
    client.mark_missing(trial, "P93", "Lost to follow-up")
    client.withdraw(trial, "P94", "Moved away")
    client.withdraw(trial, "P1", "Withdrew after the outcome")
    client.mark_in_error(trial, "P2", "Ineligible")
    client.mark_in_error(trial, "P95", "Ineligible")
    client.record(trial, "P3", outcome=1e12, reason="Mistyped", revision=1)
    client.record(trial, "P3", treatment="low", outcome=offset + 0.25, reason="Source checked", revision=2)
    client.retract(trial, "P4", "outcome", "Another person's result", revision=1)
    return trial


def check_equal_to_the_export(service, trial, folder):
    """The route, the export read back, the running sums and plain loops all give one answer."""
    served = service.http.get(f"/trials/{trial}/analysis").json()
    design, path = service.http.get(f"/trials/{trial}").json(), exported(service, trial, folder)
    assert analyze(path, design=design).model_dump(mode="json") == served

    arms = design["arms"]
    index = {arm: i for i, arm in enumerate(arms)} | (
        {"off_protocol": 0} if served["off_protocol"] == "control" else {}
    )
    rows = csv.DictReader(io.StringIO(path.read_text(encoding="utf-8-sig")))
    complete = [row for row in rows if row["received"] in index and row["outcome"] and row["status"] != "in_error"]
    outcome = np.array([float(row["outcome"]) for row in complete])
    loops = reference.Fit(
        [index[row["assigned"]] for row in complete],
        [index[row["received"]] for row in complete],
        outcome - outcome[0],
        [np.array([float(row[f"p_{arm}"]) for arm in arms]) for row in complete],
    )
    with reading(service.database, SERVICE, Permission.UNBLIND, trial) as transaction:
        running = inference.contrasts(transaction.trial.sums.centred("moments")[0][None])
    low, high = running.interval(inference.anytime_quantile(running.n, design["planned_size"]))
    assert running.n[0] == served["n"] == len(complete)
    for j, contrast in enumerate(served["contrasts"]):
        expected = loops.guarded_interval(0, j + 1, reference.anytime(len(complete), design["planned_size"]))
        assert contrast["effect"]["anytime_interval"] == approx(expected, rel=1e-7)
        assert (low[0, j], high[0, j]) == approx(expected, rel=1e-7)
    return served


def test_the_route_equals_the_command_on_the_export(sqlite_service, tmp_path):
    trial = eventful_trial(sqlite_service, outcome={"higher_is_better": False})
    served = check_equal_to_the_export(sqlite_service, trial, tmp_path)
    totals = {"assigned": 128, "in_error": 2, "pending": 4, "missing": 1, "withdrawn": 1, "off_protocol": 1}
    assert {name: sum(arm[name] for arm in served["flow"]) for name in totals} == totals
    assert [arm["open"] for arm in served["flow"]] == [True, False, True]
    assert served["adaptive"] and len(served["stopping"]["rules"]) == 2

    flags = "--lower-is-better", "--planned-size", 300, "--closed-arm", "low", "--json"
    printed = json.loads(iabtrial("analyze", tmp_path / "export.csv", *flags).stdout)
    served["stopping"]["rules"].pop()  # No flag gives the futility rule.
    served["rule_comparisons"] = [each for each in served["rule_comparisons"] if each["rule"] != "futility"]
    assert printed == served


def test_off_protocol_as_control_and_outcomes_near_1e9(service, tmp_path):
    trial = eventful_trial(service, 1e9, off_protocol="control", update_every=7)
    check_equal_to_the_export(service, trial, tmp_path)


def test_blocks_are_analysed_at_their_target_ratio(sqlite_service, tmp_path):
    policy = {"name": "permuted-block", "ratio": [2, 1, 1]}
    trial = sqlite_service.new_trial(policy=policy, burn_in=0, mode="simulation", seed=3)
    upload(sqlite_service, trial, run(sqlite_service, trial, range(120)))
    served = check_equal_to_the_export(sqlite_service, trial, tmp_path)
    assert not served["adaptive"]
    for contrast in served["contrasts"]:
        assert contrast["effect"]["estimate"] == approx(contrast["tsls"]["estimate"])
    assert analyze(tmp_path / "export.csv").model_dump(mode="json") == served


def test_a_trial_with_nobody_in_it_has_an_analysis_and_a_report(sqlite_service):
    trial = sqlite_service.new_trial()
    assert "Nobody" in sqlite_service.client.analysis(trial).contrasts[0].effect.reason
    assert "Nobody has been assigned yet" in sqlite_service.client.report(trial)


@pytest.mark.parametrize(
    ("effect", "design", "rule", "arm"),
    [
        (3, {}, "superiority", "drug"),
        (3, {"outcome": {"higher_is_better": False}}, "superiority", "control"),
        (-1, {"stopping": {"superiority": False, "futility_margin": 0.5}}, "futility", None),
        (0, {"stopping": {"equivalence_margin": 2}}, "equivalence", None),
    ],
)
def test_a_crossing_is_recommended_and_logged_once(sqlite_service, effect, design, rule, arm):
    service, trial = sqlite_service, sqlite_service.new_trial(**TWO_ARMS, planned_size=200, **design)
    rows = run(service, trial, range(110), (0, effect))
    upload(service, trial, rows[:99])
    assert entries(service, trial) == []
    assert "too early" in service.client.analysis(trial).stopping.message
    report(service, trial, rows[99:])
    assert entries(service, trial) == [{"rule": rule, "arm": arm, "enrolled": 110, "outcomes": 100}]
    stopping = service.client.analysis(trial).stopping
    assert (stopping.recommendation, stopping.rule, stopping.arm) == ("stop", rule, arm)
    assert service.client.trial(trial).status == "open"


def test_auto_pause_stops_enrolment_until_someone_resumes_it(service):
    trial = service.new_trial(**TWO_ARMS, planned_size=200, stopping={"auto_pause": True})
    rows, site = run(service, trial, range(110), (0, 3)), service.headers("coordinator", trial)
    upload(service, trial, rows[:100])
    assert [change["after"] for change in entries(service, trial, "status_changed")] == ["paused"]
    reply = service.http.post(f"/trials/{trial}/assign", json={"participant_id": "new"}, headers=site)
    assert "superiority" not in str(refused(reply, 409, "paused"))
    assert "superiority" not in service.http.get(f"/trials/{trial}", headers=site).text
    report(service, trial, rows[100:103])
    service.client.resume(trial, "The committee wants longer follow-up")
    report(service, trial, rows[103:])
    assert service.client.trial(trial).status == "open"
    assert len(entries(service, trial)) == 1
    page = service.client.report(trial)
    for text in ("at 100 outcomes", "“drug” is better", "Enrolling → Paused", "wants longer follow-up"):
        assert text in page


def test_no_effect_meets_no_rule_until_the_trial_is_full(sqlite_service, tmp_path):
    service, trial = sqlite_service, sqlite_service.new_trial(**TWO_ARMS, max_participants=106)
    upload(service, trial, run(service, trial, range(105), (0, 0)))
    service.client.mark_in_error(trial, "P0", "Ineligible")
    assert entries(service, trial) == []
    assert service.client.analysis(trial).stopping.recommendation == "continue"
    run(service, trial, [105], (0, 0))
    refused(service.http.post(f"/trials/{trial}/assign", json={"participant_id": "new"}), 409, "full")
    assert [entry["rule"] for entry in entries(service, trial)] == ["maximum_size"]
    assert check_equal_to_the_export(service, trial, tmp_path)["stopping"]["rule"] == "maximum_size"
    assert "reached its maximum sample size" in service.client.report(trial)


def test_a_look_takes_no_more_database_work_as_the_trial_grows(sqlite_service, monkeypatch):
    """It counts the steps of SQLite's virtual machine, which grow with each row that any query reads."""
    service, steps, connect = sqlite_service, [], sqlite3.connect
    trial = service.new_trial(**TWO_ARMS, stopping={"look_every": 1})

    def counting(*arguments, **options):
        connection = connect(*arguments, **options)
        connection.set_progress_handler(lambda: steps.append(1), 1)
        return connection

    def steps_after(numbers):
        *earlier, (who, taken, outcome) = run(service, trial, numbers, (0, 0))
        upload(service, trial, earlier)
        steps.clear()
        with monkeypatch.context() as patch, closing(Database(service.database_url)) as database:
            patch.setattr(sqlite3, "connect", counting)
            record(
                database, SERVICE, OutcomeReport(trial_id=trial, participant_id=who, treatment=taken, outcome=outcome)
            )
        return len(steps)

    early, late = steps_after(range(101)), steps_after(range(101, 201))
    assert 0 < late < early + 100
