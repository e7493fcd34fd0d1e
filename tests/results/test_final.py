"""A concluded trial's one result, the p-values and conditional power, and what the reader is told to do next."""

import json
import math

import numpy as np
import pytest
from pytest import approx
from scipy.stats import norm
from typer.testing import CliRunner

from iabtrial.analysis import analyze
from iabtrial.cli import app
from iabtrial.reports.readout import readout
from iabtrial.stats.plan.crossing import conditional_power
from iabtrial.trials.recording import Record
from iabtrial.verification.verify import verify_trial
from tests.results.test_planned import analysed, exported
from tests.stats.published_inference import STOPS
from tests.support.console import signed_in
from tests.support.deaths import DEATH, HARMFUL, in_turn
from tests.support.planned import Planned

WORKS = {"control": 0, "drug": 0.36}
NO_LOWER_BOUNDARY = {"futility": False, "harm": False}


def with_path(counts, z_values):
    """Columns whose z is each of these at each of these counts of outcomes. The sd is 1, so information is n / 4."""
    outcome, total, before = [], 0.0, 0
    for count, z in zip(counts, z_values, strict=True):
        difference = (2 * z * math.sqrt(count) - total) / (count - before)
        outcome += [1, 1 + difference, -1, difference - 1] * ((count - before) // 4)
        total, before = 2 * z * math.sqrt(count), count
    arms = ["control", "drug"] * (before // 2)
    return {"assigned": arms, "received": arms, "outcome": outcome}


@pytest.mark.parametrize(
    ("name", "size", "plan", "path"),
    [
        ("stop-2", 40_000, {"looks": 5}, {8000: 1.1, 16_000: 2.2, 24_000: 2.95}),
        ("stop-5", 40_000, {"looks": [0.3, 0.55, 0.8]}, {12_000: 0.8, 22_000: 1.5, 32_000: 1.9, 40_000: 1.99}),
        ("overrun-2", 40_000, {"looks": 5, "spending": "pocock"}, {8000: 1.0, 16_000: 2.5, 22_000: 1.95}),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_data_with_a_published_course_give_the_published_result(name, size, plan, path, sign):
    columns = with_path(path, path.values())
    columns["outcome"] = [sign * each for each in columns["outcome"]]
    design = {"id": "t", "arms": ["control", "drug"], "max_participants": size, "plan": plan | NO_LOWER_BOUNDARY}
    result = analyze(columns, design=design | {"outcome": {"higher_is_better": sign > 0}}).plan
    [found], stop = result.final.contrasts, STOPS[name]
    rescaled = sign * math.sqrt(stop.information[-1] / (max(path) / 4))
    assert found.one_sided_p == approx(stop.p, rel=0.01)
    assert found.estimate == approx(stop.estimate * rescaled, rel=0.002)
    assert found.interval == approx(sorted(np.multiply(stop.interval, rescaled)), abs=0.003 * abs(found.estimate))
    assert (found.itt, found.effect.interval) == (found.effect, found.interval)
    assert (result.final.participants, result.final.shown) == (max(path), ["drug"] * (stop.p <= 0.025))
    assert result.message.startswith("Interim analysis 2, at 16,000 outcomes, showed") == (name == "overrun-2")


def test_with_one_analysis_it_is_the_ordinary_result(sqlite_service):
    analysis = Planned(sqlite_service, WORKS, plan={"looks": 1}).enrol(100).analysis
    [final], [plain] = analysis.plan.final.contrasts, analysis.contrasts
    for ours, theirs in ((final.effect, plain.effect), (final.itt, plain.adaptive_itt)):
        assert (ours.estimate, *ours.interval) == approx((theirs.estimate, *theirs.interval))
        assert ours.one_sided_p == approx(theirs.p_value / 2)
    assert final.itt.estimate < final.effect.estimate == final.estimate


def test_after_an_early_stop_there_is_one_result_on_everyone_and_all_four_ways_agree(service, tmp_path):
    trial = Planned(service, WORKS, size=200).assign(190).record(50)
    assert trial.analysis.plan.final is None
    stopped = trial.record(50).analysis
    assert (stopped.plan.decision, stopped.plan.upcoming, stopped.plan.conditional_power) == ("efficacy", [], [])
    assert "a manager or admin then closes the trial" in stopped.plan.message
    trial.client.close_trial(trial.id, "On the monitors' advice")
    trial.means = {"control": 0, "drug": 0.05}
    assert trial.record(70).analysis.plan.final.provisional
    assert verify_trial(service.database, trial.id).final is None
    trial.client.lock(trial.id, "Done")

    analysis = trial.analysis
    final = analysis.plan.final
    assert (final.provisional, final.participants, final.shown, final.agrees) == (False, 170, ["drug"], True)
    assert analysis.plan.looks == stopped.plan.looks
    assert final.contrasts[0].estimate < 0.8 * stopped.plan.final.contrasts[0].estimate
    assert {each.code for each in analysis.stopping.conditions} == {"missing_outcomes"}
    assert "changed_since_stop" not in [each.code for each in analysis.warnings]

    unfolded = [table for section in readout(analysis).sections if not section.on_request for table in section.tables]
    assert [table.title for table in unfolded if "interval" in " ".join(table.header)] == ["Final result"]
    assert "correction" not in " ".join(notice.text for notice in readout(analysis).notices)

    rows = exported(trial)
    design_alone = {"id": "t", "arms": list(WORKS), "max_participants": 200, "plan": {"looks": 4}}
    assert analyze({name: [row[name] for row in rows] for name in rows[0]}, design=design_alone).plan.final == final
    assert verify_trial(service.database, trial.id).final == final
    (tmp_path / "trial.zip").write_bytes(trial.client.archive(trial.id))
    verified = CliRunner().invoke(app, ["verify", str(tmp_path / "trial.zip"), "--json"]).stdout
    assert json.loads(verified)["final"] == final.model_dump(mode="json")
    printed = CliRunner().invoke(app, ["verify", str(tmp_path / "trial.zip")]).stdout
    assert "Final result, on 170 participants: efficacy is shown for “drug”." in printed


def test_a_typing_error_in_the_final_analysis_is_corrected_before_the_lock(sqlite_service):
    trial = Planned(sqlite_service, WORKS, plan={"looks": [0.2]}).enrol(20).assign(70).record(69)
    trial.client.close_trial(trial.id, "Done")
    trial.import_records([Record("P89", trial.arms[89], 510 if trial.arms[89] == "control" else -510)])
    assert (trial.analysis.plan.decision, trial.analysis.plan.final.shown) == ("not_shown", [])
    trial.import_records([Record("P89", outcome=0.51, reason="Typing error")])
    trial.client.lock(trial.id, "Done")
    analysis = trial.analysis
    assert (analysis.plan.decision, analysis.plan.final.shown, analysis.plan.final.agrees) == (
        "not_shown",
        ["drug"],
        False,
    )
    [notice] = readout(analysis).notices
    assert notice.headline == "The result has changed since the last analysis: efficacy is shown."
    assert notice.text.startswith("The final analysis, at 90 outcomes, did not show efficacy for “drug”, but")
    assert analysed(trial, exported(trial)).plan == analysis.plan


def test_an_error_that_hid_every_crossing_does_not_shrink_the_final_estimate(sqlite_service):
    trial = Planned(sqlite_service, {"control": 0, "drug": 1}, plan=NO_LOWER_BOUNDARY).assign(100)
    trial.import_records([Record("P0", trial.arms[0], 510)])
    trial.recorded = 1
    for count in (24, 25, 25, 25):
        trial.record(count)
    trial.import_records([Record("P0", outcome=0.51, reason="Typing error")])
    [final], [plain] = trial.analysis.plan.final.contrasts, trial.analysis.contrasts
    assert (final.method, final.estimate) == ("repeated", approx(plain.effect.estimate))
    assert 0 < final.interval[0] < plain.effect.interval[0] < plain.effect.interval[1] < final.interval[1]


def test_a_trial_closed_for_futility_has_concluded_and_shows_no_efficacy(sqlite_service):
    trial = (
        Planned(sqlite_service, {"control": 0, "drug": -0.03}, size=400, plan={"looks": [0.3]}).assign(390).record(120)
    )
    assert (trial.analysis.plan.decision, trial.analysis.plan.final) == ("futility", None)
    assert "To stop, a manager or admin closes the trial" in trial.analysis.plan.message
    trial.client.close_trial(trial.id, "Futility")
    trial.means = {"control": 0, "drug": 1}
    plan = trial.record(200).analysis.plan
    assert (plan.final.ended_by, plan.final.shown, plan.upcoming) == ("futility", [], [])
    assert plan.final.contrasts[0].one_sided_p < 0.025
    assert "goes on" not in plan.message and "locks the data" in plan.message


def test_futility_that_was_overruled_does_not_end_the_trial(sqlite_service):
    trial = Planned(sqlite_service, {"control": 0, "drug": -0.03}, size=400, plan={"looks": [0.3]}).enrol(120)
    assert trial.analysis.plan.decision == "futility"
    trial.client.pause(trial.id, "Futility")
    trial.client.resume(trial.id, "The monitors advise going on")
    trial.means = {"control": 0, "drug": 0.5}
    trial.assign(250).record(249).client.close_trial(trial.id, "No funds")
    assert (trial.analysis.plan.final, readout(trial.analysis).notices[0].headline) == (
        None,
        "Awaiting the final analysis.",
    )
    assert analysed(trial, exported(trial)).plan == trial.analysis.plan
    assert trial.record(1).analysis.plan.final.shown == ["drug"]


def test_a_closed_arm_is_said_to_be_unable_to_show_efficacy(sqlite_service):
    trial = Planned(
        sqlite_service, {"control": 0, "a": 0, "b": 0.5}, size=240, plan={"looks": 2, "futility": False}
    ).enrol(100)
    trial.client.close_arm(trial.id, "b", "No supply")
    plan = trial.enrol(20, 120).analysis.plan
    assert (plan.final.shown, plan.final.contrasts[1].one_sided_p < 0.0125) == ([], True)
    assert "A closed arm cannot show efficacy, so none is shown for “b”" in plan.message


def test_a_treatment_that_had_not_crossed_at_the_stop_is_not_shown(sqlite_service):
    means = {"control": 0, "low": 0.1, "high": 0.6}
    trial = Planned(sqlite_service, means, size=400, plan={"looks": [0.3]}, policy="uniform").assign(390).record(120)
    assert trial.analysis.plan.shown == ["high"]
    trial.means = means | {"low": 0.5}
    plan = trial.record(270).analysis.plan
    assert all(each.one_sided_p < 0.0125 for each in plan.final.contrasts)
    assert (plan.final.shown, plan.final.confidence) == (["high"], approx(0.975))
    assert "“low” had not crossed" in plan.message


def test_the_final_result_must_hold_with_everyone_kept_in(sqlite_service):
    trial = Planned(sqlite_service, WORKS, size=200).assign(190).record(50).record(50)
    late = [Record(f"P{n}", "off_protocol", -3) for n in range(100, 190) if trial.arms[n] == "drug"]
    trial.import_records(late)
    plan = trial.analysis.plan
    assert (plan.shown, plan.final.shown) == (["drug"], [])
    assert plan.final.contrasts[0].one_sided_p < 0.025 and "withheld" in plan.message


def test_every_estimate_has_a_p_value_that_agrees_with_its_interval():
    luck = np.random.default_rng(5)
    significant = set()
    for size in range(12, 200, 6):
        assigned = np.tile([0, 1], size // 2)
        received = assigned * (luck.random(size) < 0.6)
        columns = {"assigned": assigned, "received": received, "outcome": 0.6 * received + luck.normal(size=size)}
        [contrast] = analyze(columns, control=0).contrasts
        for each in (contrast.effect, contrast.adaptive_itt):
            low, high = each.interval
            assert (each.p_value < 0.05) == (low is not None and (low > 0 or high < 0))
            significant.add(each.p_value < 0.05)
        for each in (contrast.itt, contrast.tsls, contrast.as_treated):
            assert each.p_value == approx(2 * norm.sf(abs(each.estimate) / each.se))
    assert significant == {False, True}


@pytest.mark.parametrize("stated", [True, False])
def test_conditional_power_is_given_under_the_designs_effect_and_the_trend(stated):
    plan = {"looks": 5} | ({"target_effect": 0.03} if stated else {})
    design = {"id": "t", "arms": ["control", "drug"], "max_participants": 40_000, "plan": plan}
    analysis = analyze(with_path([8000, 16_000], [0.5, 1.2]), design=design)
    [power] = analysis.plan.conditional_power
    assert (power.under_trend, power.is_stated) == (approx(0.447183593, abs=1e-3), stated)
    if stated:
        assert power.under_design == approx(0.762315909, abs=1e-3)
    else:
        boundaries = [each.boundary for each in (*analysis.plan.looks, *analysis.plan.upcoming)]
        from_the_start = conditional_power(0, [0, 0.2, 0.4, 0.6, 0.8, 1], boundaries, 100 * power.design_effect)
        assert from_the_start == approx(0.8, abs=1e-3)
    assert "Conditional power" in [table.title for section in readout(analysis).sections for table in section.tables]


def test_no_interval_for_a_risk_difference_leaves_what_is_possible():
    design = {"id": "t", "arms": list(HARMFUL), "outcome": DEATH, "max_participants": 330, "plan": {}}
    analysis = analyze(in_turn(HARMFUL, 35), design=design)
    assert analysis.plan.looks[-1].comparisons[0].effect.interval[1] > 1
    assert analysis.contrasts[0].effect.plan_interval[1] == 1
    cells = [
        cell
        for section in readout(analysis).sections
        for table in section.tables
        for line in table.lines
        for cell in line.cells
    ]
    assert max(float(cell.rpartition(" to ")[2]) for cell in cells if " to " in cell) == 1
    tiny = analyze(in_turn({"control": 0.2, "drug": 0.9}, 9))
    assert tiny.contrasts[0].effect.anytime_interval[1] in (None, 1) and tiny.contrasts[0].effect.interval[1] == 1


def test_close_and_lock_say_what_they_bring_in_the_same_words_whatever_was_found(sqlite_service):
    pages = set()
    for effect in (0.05, 2):
        trial = Planned(sqlite_service, {"control": 0, "drug": effect}).assign(62).record(50)
        manager = signed_in(sqlite_service.http, "manager", trial.id)
        closing = manager.get(f"/console/trials/{trial.id}/close").text
        for words in (
            "12 participants are still pending",
            "38 short of its maximum",
            "Closing brings the final analysis",
        ):
            assert words in closing
        trial.client.close_trial(trial.id, "Done")
        assert "Locking brings the final analysis" in manager.get(f"/console/trials/{trial.id}/lock").text
        pages.add(closing.replace(trial.id, ""))
    assert len(pages) == 1


def test_a_two_arm_plan_is_said_to_be_one_to_one(sqlite_service):
    admin = signed_in(sqlite_service.http, "admin")
    for means, is_fixed in ((WORKS, True), (WORKS | {"other": 0}, False)):
        trial = Planned(sqlite_service, means).enrol(5)
        for text in (trial.client.report(trial.id), admin.get(f"/console/trials/{trial.id}/manage").text):
            assert ("1:1 throughout" in text, "Adaptive" in text) == (is_fixed, not is_fixed)
