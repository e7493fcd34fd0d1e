"""Treatments and outcomes, and changes to them on either side."""

import csv
import json

import pytest

from iabtrial.errors import Conflict
from tests.shared import SHARED, needs_shared
from tests.support.redcap import EVENTS, field


def test_values_flow_in_and_a_change_is_an_audited_correction(study):
    study.enrol("1")
    study.save("1", "dosing", taken="8")
    study.save("1", "result", score="5", status="0")
    study.problem("'result'", "Complete")
    assert (study.participant("1").treatment, study.participant("1").outcome) == ("off_protocol", None)
    for score in ("5", "5.0", "6.5", "", "7"):
        study.save("1", "result", score=score)
    study.save("1", "result", score="70", status="0")
    changes = [(e.kind, e.data["after"]["outcome"], e.data["reason"]) for e in study.entries("recorded", "corrected")]
    assert changes[1:] == [
        ("recorded", 5, None),
        ("corrected", 6.5, "Changed in REDCap."),
        ("corrected", None, "Changed in REDCap."),
        ("recorded", 7, None),
    ]
    study.connect(wait_for_complete=False, reason="Sites do not mark forms")
    assert (study.participant("1").outcome, study.participant("1").status, study.problems()) == (70, "complete", [])


def test_a_sync_never_undoes_a_correction_made_here(study):
    study.enrol("1")
    study.save("1", "result", score="5")
    study.correct("1", outcome=6)
    first = study.problem("6 here and 5 in REDCap")
    study.sync()
    assert (study.participant("1").outcome, study.problems()) == (6, [first])
    study.settle(first, "here")
    assert (study.sync().problems, study.participant("1").outcome) == (0, 6)
    study.save("1", "result", score="7")
    with pytest.raises(Conflict, match="Look again"):
        study.settle(first, "here")
    study.settle(study.problem("6 here and 7 in REDCap"), "redcap")
    last = study.entries("corrected")[-1]
    assert (last.actor, last.data["reason"], last.data["after"]["outcome"]) == (
        "First administrator",
        "Asked the site",
        7,
    )
    study.save("1", "result", score="8")
    assert (study.participant("1").outcome, study.problems()) == (8, [])
    assert [entry.data["kept"] for entry in study.entries("redcap_conflict_settled")] == ["here", "redcap"]


def test_a_conflict_ends_when_redcap_is_put_right(study):
    study.enrol("1")
    study.save("1", "dosing", taken="1")
    study.correct("1", treatment="low")
    study.save("1", "result", score="3")
    assert (study.problem().field, study.participant("1").outcome) == ("treatment", 3)
    assert study.save("1", "dosing", taken="2").problems == 0
    study.save("1", "dosing", taken="3")
    assert study.participant("1").treatment == "high"


def test_corrections_from_before_the_connection_stand_too(new_study):
    study = new_study()
    for record in ("retracted", "missing", "withdrawn", "other", "only-here"):
        study.client.assign(study.trial, record)
        study.project.save(record, "result", score="" if record == "only-here" else "5")
    study.client.record(study.trial, "retracted", outcome=5)
    study.client.retract(study.trial, "retracted", "outcome", "Another person's result", revision=1)
    study.client.mark_missing(study.trial, "missing", "Sample spoiled")
    study.client.record(study.trial, "other", outcome=4)
    study.client.record(study.trial, "only-here", outcome=4)
    study.connect(outcome=None)
    study.client.withdraw(study.trial, "withdrawn", "Took back consent")
    before = list(study.client.participants(study.trial))
    study.connect(reason="Add the outcome")
    assert list(study.client.participants(study.trial)) == before
    assert {each.record: (each.here, each.redcap, each.keep) for each in study.problems()} == {
        record: (here, 5, ["here", "redcap"])
        for record, here in [("retracted", None), ("missing", "missing"), ("withdrawn", None), ("other", 4)]
    }


def test_a_conflict_cannot_be_settled_over_a_newer_correction(study):
    study.enrol("1")
    study.save("1", "result", score="5")
    study.correct("1", outcome=6)
    seen = study.problem()
    study.project.intercept = lambda call: (503, b"")  # So that the list of problems stays as it was.
    study.client.record(study.trial, "1", outcome=7, reason="Again", revision=2)
    with pytest.raises(Conflict, match="Look again"):
        study.settle(seen, "redcap")


def outcomes(study, name, texts, **settings):
    """Each record's outcome or status, and the reason for each that was not taken."""
    for record, text in texts.items():
        study.project.save(record, "screening", eligible="1")
        study.project.save(record, "result", **{name: text})
    study.connect(outcome={"field": name, **settings})
    found = {each.participant_id: each for each in study.client.participants(study.trial)}
    values = {record: each.status if each.outcome is None else each.outcome for record, each in found.items()}
    return values, {problem.record: problem.message for problem in study.problems()}


def test_a_decimal_comma_is_never_a_thousands_mark(new_sqlite_study):
    """REDCapR 366."""
    texts = {"a": "1,5", "b": "22.1", "c": "1,234", "d": "22.125"}
    expected = {"a": 1.5, "b": 22.1, "c": 1.234, "d": 22.125}
    assert outcomes(new_sqlite_study(), "score_comma", texts) == (expected, {})
    assert outcomes(new_sqlite_study(), "score_calc", texts) == (expected, {})
    values, reasons = outcomes(new_sqlite_study(), "score_text", texts)
    assert values == expected | {"c": "pending"}
    assert "1.234 or 1234. Set the option outcome.decimal" in reasons["c"]


def test_missing_data_codes_are_missing_and_the_other_records_load(new_sqlite_study):
    """REDCapTidieR 181."""
    study = new_sqlite_study({"outcome": {"max": 5000}}, missing_codes="UNK, Unknown | -999, Not done")
    texts = {"a": "UNK", "b": "-999", "c": "12", "d": "888", "e": "-9999", "f": "NaN", "g": "1e308", "h": "6000"}
    values, reasons = outcomes(study, "score_text", texts, missing_codes=["888"])
    assert values == dict.fromkeys("abd", "missing") | dict.fromkeys("efgh", "pending") | {"c": 12}
    assert reasons.keys() == set("egh")
    assert "outcome.missing_codes" in reasons["e"] and "too large" in reasons["g"] and "at most 5000" in reasons["h"]
    study.save("f", "result", score_text="999")
    study.save("a", "result", score_text="14")
    study.save("b", "result", score_text="")
    study.save("c", "dosing", taken="UNK")
    study.save("d", "dosing", taken="9")
    assert [(study.participant(r).outcome, study.participant(r).treatment) for r in "fabcd"] == [
        (outcome, None) for outcome in (None, 14, None, 12, None)
    ]
    assert (study.participant("b").status, [each.record for each in study.problems()]) == ("pending", list("efgh"))


def test_choice_codes_give_a_binary_outcome(new_sqlite_study):
    study = new_sqlite_study({"outcome": {"kind": "binary"}})
    assert outcomes(study, "cured", {"a": "1", "b": "2"}, codes={"1": 1, "2": 0}) == ({"a": 1, "b": 0}, {})


def test_events_and_instances_choose_the_value(new_sqlite_study):
    study = new_sqlite_study(events=EVENTS, repeating=[("week_12_arm_1", "result"), ("week_1_arm_1", "")]).connect()
    study.save("1", "result", event="baseline_arm_1", score="40")
    assert study.enrol("1", event="baseline_arm_1") == study.participant("1").arm
    study.save("1", "dosing", event="week_1_arm_1", instance=1, taken="2")
    study.save("1", "result", event="week_12_arm_1", instance=1, score="50")
    study.save("1", "result", event="week_12_arm_1", instance=2, score="60")
    study.problem("two different outcomes", "Set the option outcome.instance")
    assert (study.participant("1").treatment, study.participant("1").outcome) == ("low", 50)
    study.connect(outcome={"field": "score", "event": "week_12_arm_1", "instance": "last"}, reason="Take the last")
    assert (study.participant("1").outcome, study.problems()) == (60, [])


def test_values_without_an_assignment_or_after_the_lock_are_shown_and_not_taken(study):
    study.save("1", "result", score="5")
    study.problem("never assigned")
    study.enrol("1")
    study.client.close_trial(study.trial, "Done")
    study.client.lock(study.trial, "Done")
    study.save("1", "result", score="6")
    study.problem("locked")
    assert study.participant("1").outcome == 5


@needs_shared
def test_a_recorded_project_with_comma_decimals(new_sqlite_study):
    def rows(name):
        text = (SHARED / f"edc/samples/redcap-decimal-comma-and-dot{name}.csv").read_text(encoding="utf-8-sig")
        return list(csv.DictReader(text.splitlines()))

    study = new_sqlite_study(fields=[*rows("-dictionary"), field("ok", "demographics", "yesno"), field("arm", "arm")])
    for row in rows(""):
        study.project.save(row["record_id"], "demographics", ok="1", **row)
    for name, expected in [("weight_comma", [52.3, 92.3, 123.4, 45.9]), ("bmi_comma", [22.1, 27.3, 32.5, 17.7])]:
        study.connect(eligibility="ok", arm="arm", treatment=None, outcome=name, reason="Another field")
        assert [study.participant(record).outcome for record in "1234"] == expected


@needs_shared
def test_a_recorded_longitudinal_project(new_sqlite_study):
    bundle = json.loads((SHARED / "edc/samples/redcap-api-json-bundle.json").read_text())
    study = new_sqlite_study({"arms": ["red", "yellow", "blue"]})
    replies = {"project": "projectInfo", "metadata": "metadata", "formEventMapping": "instrumentEventMappings"}
    replies["export"] = "records"
    study.project.intercept = lambda call: (200, json.dumps(bundle[replies[call["kind"]]]).encode())
    study.client.assign(study.trial, "1")
    bundle["records"][0]["recip1"] = study.participant("1").arm
    outcome = {"field": "sleep_hours", "event": "event_1_arm_1"}
    study.connect(eligibility="fruit", arm="recip1", treatment="color", outcome=outcome, wait_for_complete=False)
    assert (study.participant("1").treatment, study.participant("1").outcome) == ("blue", 7.5)
