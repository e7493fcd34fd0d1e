"""The harm boundary and the alert: when each is reached, what is then said, and what is left as it was."""

import math
import re

import pytest
from pytest import approx
from typer.testing import CliRunner

from iabtrial.analysis import analyze
from iabtrial.cli import app
from iabtrial.reports.readout import readout
from iabtrial.trials.recording import Record
from tests.results.test_planned import analysed, exported
from tests.support.console import signed_in
from tests.support.deaths import DEATH, HARMFUL, HARMLESS, Deaths, in_turn
from tests.support.service import refused

PAUSING = {"stopping": {"auto_pause": True}}
THREE = {"control": 0.3, "low": 0.3, "high": 0.9}


def design(rates, plan=(), **fields):
    return {"id": "t", "arms": list(rates), "outcome": DEATH, "max_participants": 330, "plan": dict(plan)} | fields


def headlines(analysis):
    return [notice.headline for notice in readout(analysis).notices]


def test_harm_leads_results_the_report_and_the_command_and_says_what_to_do(sqlite_service, tmp_path):
    trial = Deaths(sqlite_service, HARMFUL).enrol(33, 33, 5)
    analysis = trial.analysis
    assert (analysis.harm.arms, analysis.harm.advice) == (["drug"], "stop")
    assert (analysis.plan.decision, analysis.stopping.recommendation, trial.status) == ("continue", "stop", "open")
    assert analysis.stopping.message.startswith("“drug” crossed the harm boundary")

    (tmp_path / "export.csv").write_bytes(trial.client.export(trial.id))
    (tmp_path / "trial.json").write_text(trial.client.trial(trial.id).model_dump_json())
    command = ["analyze", str(tmp_path / "export.csv"), "--design", str(tmp_path / "trial.json")]
    assert CliRunner().invoke(app, command).stdout.startswith("Harm: stop the trial.")
    monitor = signed_in(trial.service.http, "monitor", trial.id)
    for page in ("results", "report"):
        text = monitor.http.get(f"/console/trials/{trial.id}/{page}").text
        assert re.findall("<strong>(Harm[^<]*|Efficacy and[^<]*|Continue[^<]*)</strong>", text) == [
            "Harm: stop the trial.",
            "Efficacy and futility.",
        ]
        assert "a manager or admin pauses or closes the trial" in text
        assert ">Harm</text>" in text and "Harm below" in text
    assert analysed(trial, exported(trial)).harm == analysis.harm


def test_the_z_for_harm_is_the_score_test_of_two_proportions():
    columns = in_turn(HARMFUL, 33)
    [_, second] = analyze(columns, design=design(HARMFUL)).harm.looks
    control, drug = sum(columns["outcome"][::2]) / 33, sum(columns["outcome"][1::2]) / 33
    pooled = (control + drug) / 2
    assert second.z == [approx((control - drug) / math.sqrt(pooled * (1 - pooled) * 2 / 33))]
    assert second.boundary == approx(-2.62, abs=0.01)


def test_with_no_harm_nothing_is_raised():
    for fields in ({}, {"plan": None}):
        analysis = analyze(in_turn(HARMLESS, 40), design=design(HARMLESS) | fields)
        assert (analysis.harm.arms, analysis.harm.advice, analysis.stopping.recommendation) == ([], "none", "continue")


@pytest.mark.parametrize(("higher_is_better", "arms"), [(False, ["drug"]), (True, [])])
def test_the_alert_needs_no_plan_and_follows_the_direction(higher_is_better, arms):
    analysis = analyze(in_turn(HARMFUL, 40), lower_is_better=not higher_is_better)
    assert analysis.harm.arms == analysis.harm.alerted == arms
    assert analysis.contrasts[0].adaptive_itt.anytime_interval[0] > 0
    assert ("continue" in " ".join(headlines(analysis))) == higher_is_better


def test_the_alert_is_raised_exactly_when_the_confidence_sequence_of_itt_leaves_out_zero():
    raised = []
    for each in range(15, 40):
        analysis = analyze(in_turn(HARMFUL, each), lower_is_better=True)
        low, _ = analysis.contrasts[0].adaptive_itt.anytime_interval
        assert bool(analysis.harm.arms) == (low is not None and low > 0)
        raised.append(bool(analysis.harm.arms))
    assert set(raised) == {False, True}


def test_neither_a_weak_instrument_nor_a_safeguard_hides_harm():
    columns = in_turn(HARMFUL, 40)
    nobody_took_it = columns | {"received": ["control"] * 80}
    miscoded = columns | {"received": columns["received"][::-1]}
    unrecorded = columns | {"received": ["control", None] * 40}
    for data in (nobody_took_it, miscoded):
        assert analyze(data, design=design(HARMFUL)).harm.crossed == ["drug"]
    assert analyze(unrecorded, design=design(HARMFUL)).harm.alerted == ["drug"]


def test_harm_begins_beyond_a_non_inferiority_margin_and_a_superiority_margin_does_not_move_it():
    def harm(margin):
        return analyze(in_turn(HARMFUL, 40), design=design(HARMFUL, {"margin": margin})).harm

    assert harm(-0.45).arms == []
    assert harm(0.2).looks == harm(0).looks


def test_a_design_with_no_boundary_still_has_the_alert():
    analysis = analyze(in_turn(HARMFUL, 40), design=design(HARMFUL, {"harm": False}))
    assert (analysis.harm.arms, analysis.harm.looks, analysis.stopping.recommendation) == (["drug"], [], "continue")
    assert headlines(analysis)[0] == "Harm: stop the trial."


def test_one_harmful_arm_of_two_is_to_be_closed_and_the_trial_goes_on(sqlite_service):
    trial = Deaths(sqlite_service, THREE, policy="uniform", plan={"harm": {}, "futility": False}, **PAUSING).enrol(
        33, 33, 33
    )
    assert headlines(trial.analysis)[0] == "Harm: close the arm “high”."
    assert (trial.analysis.stopping.recommendation, trial.status) == ("continue", "open")
    trial.client.close_arm(trial.id, "high", "On the monitors' advice")
    assert (trial.analysis.harm.arms, trial.analysis.harm.advice) == (["high"], "review")
    trial.verify()


def test_closing_the_only_harmless_treatment_makes_the_next_analysis_stop_the_trial(sqlite_service):
    trial = Deaths(sqlite_service, THREE, policy="uniform", plan={"harm": {}, "futility": False}, **PAUSING).enrol(
        33, 33, 33
    )
    trial.client.close_arm(trial.id, "low", "No supply")
    assert trial.analysis.stopping.recommendation == "stop"
    assert trial.enrol(33).status == "paused"
    trial.verify()


@pytest.mark.parametrize(("harm", "status"), [(None, "open"), (False, "open"), ({}, "paused"), (True, "paused")])
def test_only_a_boundary_that_the_design_names_pauses_the_trial_and_only_once(sqlite_service, harm, status):
    trial = (
        Deaths(sqlite_service, HARMFUL, plan={"harm": harm, "futility": False}, **PAUSING)
        .assign(66)
        .record(33)
        .record(33)
    )
    assert trial.status == status
    recorded = [entry.data.get("harmful") for entry in trial.client.audit(trial.id, kind="look_taken")]
    assert recorded[-1] == (["drug"] if status == "paused" else None)
    assert ("harm" in trial.client.trial(trial.id).plan) == (harm is not None)
    trial.client.resume(trial.id, "The monitors advise going on")
    assert trial.enrol(33).status == "open"
    trial.verify()


def test_harm_changes_no_draw_and_adds_no_entry(sqlite_service):
    watched, unwatched = (Deaths(sqlite_service, THREE, plan=plan).enrol(33, 33, 33) for plan in ({}, {"harm": False}))
    assert watched.arms == unwatched.arms
    lengths = [trial.client.trial(trial.id).ledger_length for trial in (watched, unwatched)]
    assert lengths[0] == lengths[1]
    assert watched.analysis.harm.crossed and watched.looks == unwatched.looks


def test_a_crossing_is_judged_on_the_data_as_they_were_and_says_when_they_have_changed(service):
    trial = Deaths(service, HARMFUL).enrol(33, 33)
    before = trial.analysis.harm
    trial.import_records([Record(f"P{number}", outcome=number % 2, reason="Wrong column") for number in range(66)])
    after = trial.analysis.harm
    assert (after.looks, after.crossed, after.alerted) == (before.looks, ["drug"], [])
    assert "weakened the evidence" in after.message and "weakened" not in before.message


def test_the_service_adjusts_an_old_analysis_for_the_baseline_as_it_was(sqlite_service):
    client = sqlite_service.client
    trial = sqlite_service.new_trial(
        ["control", "drug"], max_participants=60, plan={"looks": 2}, covariates={"age": {"kind": "number"}}
    )
    for number in range(30):
        arm = client.assign(trial, f"P{number}", covariates={"age": 20 + number}).arm
        client.record(trial, f"P{number}", treatment=arm, outcome=number + number % 4 - 3 * (arm == "drug"))
    before = client.analysis(trial)
    client.correct_baseline(trial, "P0", "Typo", revision=1, covariates={"age": 90})
    assert client.analysis(trial).harm.looks == before.harm.looks
    assert before.harm.looks[0].z == [approx(before.plan.looks[0].comparisons[0].z)]


@pytest.mark.parametrize("plan", [{}, None])
def test_early_deaths_raise_the_alert_before_anyone_reaches_the_horizon(plan):
    columns = in_turn(HARMFUL, 40)
    died = columns.pop("outcome")
    columns |= {"time": [20 if each else None for each in died], "event": [1 if each else None for each in died]}
    columns["status"] = ["complete" if each else "pending" for each in died]
    outcome = {"kind": "time_to_event", "horizon": 365}
    analysis = analyze(columns, design=design(HARMFUL, outcome=outcome) | {"plan": plan})
    assert analysis.contrasts[0].adaptive_itt.estimate is None
    assert analysis.harm.arms == ["drug"]
    assert "32 of 40 in “drug”, 12 of 40 in “control”" in analysis.harm.message


def timed(times, horizon, **plan):
    """The analysis of each arm's (time, event) pairs. A time of None is still pending."""
    rows = [(arm, time, event) for arm, pairs in times.items() for time, event in pairs]
    arms, time, event = zip(*rows, strict=True)
    status = [
        "pending" if each is None else "complete" if had else "withdrawn" for each, had in zip(time, event, strict=True)
    ]
    columns = {"assigned": arms, "received": arms, "time": time, "event": event, "status": status}
    outcome = {"kind": "time_to_event", "horizon": horizon}
    return analyze(columns, design=design(times, plan | {"looks": 1}, outcome=outcome, max_participants=2000))


def test_those_who_leave_one_arm_do_not_pass_for_survivors():
    stayers = [(30, 1)] * 60 + [(None, None)] * 40
    assert timed({"control": stayers + [(14, 0)] * 100, "drug": stayers * 2}, 365).harm.arms == []
    assert timed({"control": stayers + [(None, None)] * 100, "drug": stayers * 2}, 365).harm.arms == ["drug"]


def test_events_raise_the_alert_only_for_a_loss_beyond_the_margin():
    def harm(day):
        return timed(
            {"control": [(None, None)] * 300, "drug": [(day, 1)] * 100 + [(None, None)] * 200}, 365, margin=-30
        ).harm

    assert (harm(20).arms, harm(340).arms) == (["drug"], [])


def test_the_final_result_shows_harm_that_came_after_the_last_interim_analysis(sqlite_service):
    trial = Deaths(sqlite_service, dict(HARMLESS), plan={"looks": [0.3, 0.4], "futility": 0.01}).enrol(99, 33)
    assert [look.decision for look in trial.looks] == ["continue"] * 2
    trial.means = HARMFUL
    trial.assign(170).client.close_trial(trial.id, "Done")
    analysis = trial.record(170).analysis
    [final], [plain] = analysis.plan.final.contrasts, analysis.contrasts
    assert (analysis.harm.crossed, final.estimate) == (["drug"], approx(plain.effect.estimate, rel=0.01))
    assert final.interval[0] > 0


def test_a_trial_that_stopped_for_harm_shows_no_efficacy_whatever_comes_later(sqlite_service):
    trial = Deaths(sqlite_service, HARMFUL, plan={"futility": False}).assign(300).record(66)
    trial.client.close_trial(trial.id, "Harm")
    trial.import_records([Record(f"P{n}", trial.arms[n], int(trial.arms[n] == "control")) for n in range(66, 300)])
    final = trial.analysis.plan.final
    assert final.contrasts[0].one_sided_p < 0.025
    assert (final.ended_by, final.shown) == ("harm", [])
    assert "bear that out" not in trial.analysis.plan.message


@pytest.mark.parametrize(
    ("plan", "field", "words"),
    [
        ({"harm": {"alpha": 0.6}}, "plan.harm.alpha", "0.25"),
        ({"harm": {"spending": "steep"}}, "plan.harm.spending", "pocock"),
        ({"harm": "no"}, "plan.harm", "Give false"),
        ({"futility": 10}, "plan.futility", "0.1 for 10%"),
        ({"futility": 0.0}, "plan.futility", "above 0"),
        ({"spending": "haybittle-peto:z=1"}, "plan.spending", "from 2.5 to 5"),
        ({"target_effect": -2}, "plan.target_effect", "an advantage"),
    ],
)
def test_a_bad_option_is_refused_with_its_cause(sqlite_service, plan, field, words):
    assert refused(sqlite_service.http.post("/trials", json=design(HARMFUL, plan)), 422, words)["field"] == field
