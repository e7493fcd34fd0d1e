"""The analysis of a time to an event: R's figures for three real trials, thin data, and bad files."""

import json
from dataclasses import replace

import numpy as np
import pytest
from lifelines import KaplanMeierFitter

from iabtrial.analysis import analyze
from iabtrial.domain.design.spec import Design
from iabtrial.errors import InvalidInput
from iabtrial.outcomes.time_to_event import TimeToEvent
from iabtrial.results.analysis import AnalysisSettings, analyze_data
from iabtrial.results.interim_analyses import scheduled_analysis
from iabtrial.stats.data import TrialData
from tests.shared import SHARED, needs_shared

THEIR_NAMES = {"restricted_mean": "rmst", "event_free": "survival"}


@needs_shared
@pytest.mark.parametrize("measure", THEIR_NAMES)
@pytest.mark.parametrize("name", ["actg175", "ist_aspirin", "shiva"])
def test_real_trials_match_r(name, measure):
    path = SHARED / "references" / f"{name}_survival.csv"
    expected = json.loads(path.with_suffix(".expected.json").read_text())
    theirs = THEIR_NAMES[measure]
    for horizon, figures in expected["horizons"].items():
        result = analyze(path, control=expected["control"], horizon=int(horizon), measure=measure)
        for arm in result.survival.arms:
            own = figures["by_assigned"][arm.arm]
            assert arm.at_risk_at_horizon == own["n_at_risk"]
            assert getattr(arm, measure).estimate == pytest.approx(own[theirs], abs=1e-6)
            assert getattr(arm, measure).se == pytest.approx(own[f"{theirs}_se"], rel=1e-6)
        for contrast in result.contrasts:
            itt = figures["itt_contrast_vs_control"][theirs][contrast.arm]
            wald = figures["wald_ratio"][theirs][contrast.arm] if "wald_ratio" in figures else itt
            assert [contrast.itt.estimate, contrast.adaptive_itt.estimate] == pytest.approx(
                [itt["estimate"]] * 2, abs=1e-6
            )
            assert [contrast.tsls.estimate, contrast.effect.estimate] == pytest.approx([wald["estimate"]] * 2, abs=1e-6)
            assert [contrast.itt.se, contrast.tsls.se] == pytest.approx([itt["se"], wald["se"]], rel=1e-6)
    test, reference = result.survival.log_rank, expected["logrank"]
    assert (test.chi_square, test.p) == pytest.approx((reference["chisq"], reference["p"]), rel=1e-6)
    assert test.degrees_of_freedom == reference["df"]
    assert dict(zip(result.arms, test.expected, strict=True)) == pytest.approx(reference["expected"], abs=1e-6)


def columns(n=400):
    random = np.random.default_rng(1)
    arm, age = np.arange(n) % 2, random.normal(size=n)
    event_at = random.exponential(10 * (1 + arm) * np.exp(-age))
    lost_at = random.uniform(0, 40, n)
    names = np.array(["control", "drug"])[arm]
    time = np.minimum(event_at, lost_at).round(1)
    return {"assigned": names, "received": names, "time": time, "event": 1 * (event_at < lost_at), "age": age}


def codes(result):
    return [warning.code for warning in result.warnings]


def test_the_curves_are_kaplan_meiers_with_their_numbers_at_risk(tmp_path):
    data = columns()
    result = analyze(data, horizon=15, report=tmp_path / "report.html")
    for arm in result.survival.arms:
        time, event = (data[name][data["assigned"] == arm.arm] for name in ("time", "event"))
        assert arm.curve == pytest.approx(KaplanMeierFitter().fit(time, event).predict(arm.times).tolist())
        assert arm.at_risk == [(time >= when).sum() for when in (0, 10, 20, 30)]
    page = (tmp_path / "report.html").read_text()
    assert all(
        words in page for words in ("Kaplan–Meier curves by arm", "Number at risk", "Log-rank test", "up to time 15")
    )


def test_a_prognostic_covariate_narrows_the_interval():
    result = analyze(columns(), horizon=15, covariates=["age"])
    adjusted, plain = (np.ptp(each.contrasts[0].effect.interval) for each in (result, result.unadjusted))
    assert adjusted < 0.9 * plain
    assert result.unadjusted.contrasts == analyze(columns(), horizon=15).contrasts


@pytest.mark.parametrize("covariates", [[], ["age"]])
def test_nothing_is_estimable_beyond_the_follow_up(covariates, tmp_path):
    data = columns()
    data["event"][data["time"] > 25] = 0
    result = analyze(data, horizon=100, covariates=covariates, report=tmp_path / "report.html")
    for part in (result.contrasts[0].effect, result.contrasts[0].itt):
        assert part.estimate is None
        assert "does not reach the horizon of 100" in part.reason
    assert codes(result).count("not_estimable") == 1
    assert (result.n, result.survival.arms[0].restricted_mean) == (400, None)
    assert result.survival.log_rank.p < 0.05


def test_events_alone_give_no_estimate_while_the_others_are_pending():
    data = columns()
    data["status"] = np.where(data["event"], "complete", "pending")
    data["time"] = np.where(data["event"], data["time"], np.nan)
    assert analyze(data, horizon=50).contrasts[0].effect.estimate is None
    assert "follow_up_open" in codes(analyze(data, horizon=5))


def test_open_follow_up_is_flagged_and_stops_nothing():
    data = columns(2000)
    assert analyze(data, horizon=15).stopping.recommendation == "stop"
    data["status"] = np.where(data["event"] | (data["time"] >= 15), "complete", "pending")
    result = analyze(data, horizon=15)
    assert "follow_up_open" in codes(result)
    assert result.stopping.recommendation == "continue"


def test_few_at_risk_are_flagged():
    assert "few_at_risk" in codes(analyze(columns(), horizon=30))
    assert not codes(analyze(columns(), horizon=15))


@pytest.mark.parametrize(
    ("time", "event", "options", "cause"),
    [
        ("-1", "1", {}, "negative"),
        ("", "1", {}, "no time"),
        ("3", "", {}, "event is blank"),
        ("3", "2", {}, "unclear"),
        ("3", "1", {"horizon": 0}, "horizon"),
        ("3", "1", {"horizon": float("nan")}, "horizon"),
        ("3", "1", {"horizon": None}, "give --horizon"),
        ("3", "1", {"horizon": None, "measure": "event_free"}, "needs a horizon"),
        ("3", "1", {"measure": "hazard"}, "restricted_mean"),
        ("3", "1", {"event_column": "CNSR"}, "1 where there was no event"),
        ("3", "1", {"covariates": ["event"]}, "holds the event"),
    ],
)
def test_bad_input_names_its_cause(time, event, options, cause):
    arms = ["control", "drug"] * 2
    data = {"assigned": arms, "received": arms, "time": ["0", "5", "6", time], "event": ["1", "no", "0", event]}
    with pytest.raises(InvalidInput, match=cause):
        analyze(data, **{"horizon": 5} | options)


PLANNED = {"id": "t", "arms": ["control", "drug"], "max_participants": 400, "plan": {"looks": 4, "futility": False}}


def test_a_look_takes_no_notice_of_those_after_its_cohort():
    given = columns()
    arm = np.arange(400) % 2
    data = TrialData(("control", "drug"), arm, arm, given["time"], event=given["event"] == 1)
    settings = AnalysisSettings.of(Design(**PLANNED)).with_kind(TimeToEvent(horizon=15))
    look = scheduled_analysis(data, settings, settings.plan, earlier=[], final=False, cohort=100)
    assert (look.outcomes, look.enrolled) == (100, 400)
    alone = analyze({name: values[:100] for name, values in given.items()}, horizon=15)
    assert look.comparisons[0].effect.estimate == pytest.approx(alone.contrasts[0].effect.estimate)

    stopped = replace(settings, looks=(look.model_copy(update={"decision": "futility"}),))
    status = np.where(np.arange(400) < 100, "complete", "pending")
    early_events = replace(data, status=status, outcome=np.where(np.arange(400) < 100, data.outcome, 1.0))
    assert analyze_data(early_events, stopped).plan.since_stop is None


def test_a_file_has_a_look_for_each_cohort_that_has_had_its_time():
    data = columns()
    data["assigned"] = data["received"] = np.random.default_rng(2).permutation(data["assigned"])
    assert [look.outcomes for look in analyze(data, horizon=15, design=PLANNED).plan.looks] == [100, 200, 300, 400]
    data["status"] = np.where(np.arange(400) < 250, "complete", "pending")
    data["time"][250:] = 1
    assert [look.outcomes for look in analyze(data, horizon=15, design=PLANNED).plan.looks] == [100, 200]


@pytest.mark.parametrize(("measure", "cost"), [("restricted_mean", 15), ("event_free", 1)])
def test_against_a_margin_the_variance_allows_for_two_more_events(measure, cost):
    """Two of 200 controls have the event at once, and nobody on the drug does."""
    arm = np.arange(400) % 2
    event = np.isin(np.arange(400), (0, 2))
    data = TrialData(("control", "drug"), arm, arm, np.where(event, 0.0, 15.0), event=event)
    design = Design(**PLANNED | {"plan": {"looks": 1, "margin": -0.005 * cost}})
    settings = AnalysisSettings.of(design).with_kind(TimeToEvent(horizon=15, measure=measure))
    look = scheduled_analysis(data, settings, settings.plan, earlier=[], final=True)
    assert look.comparisons[0].z == pytest.approx((0.01 + 0.005) / (np.sqrt(2 + 2) / 200), rel=0.01)
    assert analyze_data(data, replace(settings, looks=(look,))).plan.since_stop is None
