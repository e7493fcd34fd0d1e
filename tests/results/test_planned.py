"""A planned trial's result: from its export, and on its pages."""

import csv
import io
import re

import pytest

from iabtrial.analysis import analyze
from iabtrial.errors import InvalidInput
from iabtrial.trials.recording import Record
from tests.support.console import signed_in
from tests.support.planned import Planned

MEANS = {"control": 0, "low": -1, "<b>high</b>": 0.25, "other": 0.1}


@pytest.fixture(scope="module")
def trial(services):
    """Between its looks, and after them, come every kind of change and an arm closed by hand."""
    trial = Planned(services("sqlite"), MEANS, size=200, plan={"drop_arms": True})
    client = trial.client
    trial.assign(70).record(55)
    client.record(trial.id, "P0", treatment="off_protocol", reason="Misread", revision=1)
    client.record(trial.id, "P1", outcome=0.125, reason="Typo", revision=1)
    client.mark_in_error(trial.id, "P2", "Not eligible")
    client.mark_missing(trial.id, "P3", "Another person's", revision=1)
    client.withdraw(trial.id, "P4", "Moved")
    trial.assign(40)
    client.close_arm(trial.id, "other", "Safety")
    trial.record(50)
    client.reinstate(trial.id, "P2", "Was eligible")
    trial.assign(60).record(55).record(10)
    trial.import_records([Record(f"P{number}", outcome=0.75, reason="Checked") for number in (1, 5, 100)])
    return trial


def exported(trial):
    return list(csv.DictReader(io.StringIO(trial.client.export(trial.id).decode())))


def analysed(trial, rows):
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    return analyze(columns, design=trial.client.trial(trial.id).model_dump())


def test_the_export_and_design_give_the_services_analysis_whatever_was_corrected(trial, tmp_path):
    served = trial.analysis
    assert len(served.plan.looks) == 3
    assert (served.plan.winner, served.plan.looks[1].dropped) == ("<b>high</b>", ["low"])
    path = tmp_path / "export.csv"
    path.write_bytes(trial.client.export(trial.id))
    assert analyze(path, design=trial.client.trial(trial.id).model_dump()) == served
    bare = {"id": "bare", "arms": list(MEANS), "max_participants": 200, "plan": {"looks": 4, "drop_arms": True}}
    assert analyze(path, design=bare) == served
    assert analysed(trial, sorted(exported(trial), key=lambda row: row["outcome"])) == served
    trial.verify()


@pytest.mark.parametrize("spellings", [("St-Mary", "st-mary"), ("St-Mary", "St\N{EN DASH}Mary")])
def test_the_spellings_of_an_unlisted_site_are_one_site_in_an_export_too(sqlite_service, spellings):
    trial = Planned(sqlite_service, {"control": 0, "drug": 0}, stratify_by_site=True)
    sites = [*spellings, "Leeds"] * 9
    trial.arms = [trial.client.assign(trial.id, f"P{number}", site=site).arm for number, site in enumerate(sites)]
    trial.record(27)
    correction = {"participant_id": "P1", "site": "Leeds", "reason": "Wrong site", "revision": 1}
    assert sqlite_service.http.post(f"/trials/{trial.id}/correct-baseline", json=correction).is_success
    [served], [retaken] = trial.looks, analysed(trial, exported(trial)).plan.looks
    assert retaken.comparisons[0].z == pytest.approx(served.comparisons[0].z)


def test_an_export_that_has_lost_a_row_or_been_garbled_is_refused(trial):
    rows = exported(trial)
    for kept in (rows[:10] + rows[11:], rows[:-1]):
        with pytest.raises(InvalidInput, match="whole export"):
            analysed(trial, kept)
    for column, text in (("first_look", "1.5"), ("look_notes", "{"), ("look_notes", '{"looks":[{}]}')):
        with pytest.raises(InvalidInput, match="Entry 1: first_look or look_notes"):
            analysed(trial, [rows[0] | {column: text}, *rows[1:]])


def test_any_other_file_has_its_looks_on_time_in_the_order_of_its_rows(sqlite_service):
    trial = Planned(sqlite_service, {"control": 0, "drug": 0}, plan={"futility": False}).enrol(25, 25, 25, 25)
    rows = [{name: row[name] for name in row if "look" not in name} for row in exported(trial)]
    analysis = analysed(trial, rows)
    assert analysis.plan == trial.analysis.plan
    assert analysis.warnings[0].code == "looks_assumed"


def test_results_and_the_report_lead_with_the_decision_and_plot_the_paths(trial):
    monitor = signed_in(trial.service.http, "monitor", trial.id)
    for page in ("results", "report"):
        text = monitor.http.get(f"/console/trials/{trial.id}/{page}").text
        before_any_section = re.split("<h2", text)[0]
        assert "Stop for efficacy." in before_any_section
        assert "taking “&lt;b&gt;high&lt;/b&gt;” is better than “control”" in before_any_section
        assert "<b>high" not in text
        for words in (
            "against the boundaries",
            "95% repeated confidence interval",
            "closed “low”",
            "Provisional final result",
        ):
            assert words in text


@pytest.mark.parametrize("outcomes", [0, 3])
def test_the_report_of_a_trial_that_ended_with_nothing_to_estimate(sqlite_service, outcomes):
    trial = Planned(sqlite_service, MEANS).assign(3).record(outcomes)
    trial.client.close_trial(trial.id, "No funds")
    trial.client.lock(trial.id, "Done")
    assert "ended without showing efficacy" in sqlite_service.http.get(f"/trials/{trial.id}/report").text
    assert analysed(trial, exported(trial)).plan == trial.analysis.plan
    trial.verify()
