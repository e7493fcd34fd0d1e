"""No conclusion rests on who was left out, or on a reversed first stage, and each says what would overturn it."""

from dataclasses import replace

import numpy as np
import pytest

from iabtrial.analysis import analyze
from iabtrial.domain.design.spec import Design
from iabtrial.errors import InvalidInput
from iabtrial.outcomes.time_to_event import TimeToEvent
from iabtrial.reports import charts
from iabtrial.results.analysis import AnalysisSettings, analyze_data
from iabtrial.results.interim_analyses import with_analyses_repeated
from iabtrial.simulation.engine.batches import simulate
from iabtrial.simulation.engine.scenario import Scenario
from iabtrial.simulation.populations import load_population
from iabtrial.simulation.study.run import Study
from iabtrial.stats.baseline import Column
from iabtrial.stats.data import UNKNOWN, TrialData
from tests.results.trials import analysed, changed, from_rows, generate, warnings
from tests.shared import SHARED, needs_shared

N = 1200
PLAN = {"max_participants": N, "plan": {"looks": 1}}
either_design = pytest.mark.parametrize("design", [{}, PLAN], ids=["rules", "plan"])


def concluded(data, status=None, adjust_for=(), **design):
    settings = AnalysisSettings.of(Design(id="test", arms=list(data.arms), **design), status=status)
    return analyze_data(data, with_analyses_repeated(data, replace(settings, adjust_for=adjust_for)))


def compliant(effect, n=N):
    return generate((0, effect), n, compliance=1, adaptive=False)


def leaving_out(data, who, how):
    if how == "in_error":
        return changed(data, status=np.where(who, "in_error", "complete"))
    return changed(data, received=np.where(who, {"off_protocol": 2, "unknown": UNKNOWN}[how], data.received))


def condition(analysis, code, arm=None):
    (found,) = [each for each in analysis.stopping.conditions if (each.code, each.arm) == (code, arm)]
    assert found.message in analysis.stopping.message
    return found


def two_stage(data, outcome):
    """Effects against the control, by least squares on the rows that have an outcome."""
    rows, m = ~np.isnan(outcome), len(data.arms)
    z, x = np.eye(m)[data.assigned[rows]], np.eye(m)[data.received[rows]]
    means = np.linalg.solve(z.T @ x, z.T @ outcome[rows])
    return means - means[0]


def first_that(happens, steps):
    return next(step for step in steps if happens(step))


@either_design
@pytest.mark.parametrize("how", ["off_protocol", "unknown", "in_error"])
def test_a_stop_made_by_leaving_out_the_sickest_is_withheld(design, how):
    data = compliant(0)
    sickest = (data.assigned == 1) & (data.outcome < -0.67)
    analysis = concluded(leaving_out(data, sickest, how), **design)
    assert analysis.contrasts[0].effect.anytime_interval[0] > 0
    assert (analysis.stopping.arm, analysis.stopping.withheld) == (None, "left_out")
    assert f"{sickest.sum()} participants" in analysis.stopping.message


@either_design
@pytest.mark.parametrize("how", ["off_protocol", "unknown", "in_error"])
def test_a_real_effect_stops_although_some_are_left_out(design, how):
    analysis = concluded(leaving_out(compliant(0.6), np.arange(N) % 10 == 0, how), **design)
    assert (analysis.stopping.arm, analysis.stopping.withheld) == ("low", None)
    assert "120 participants" in condition(analysis, "kept_in").message


@pytest.mark.parametrize("rule", ["futility", "equivalence"])
def test_nor_can_leaving_people_out_hide_an_effect(rule):
    data = compliant(0.5)
    hidden = leaving_out(data, (data.assigned == 1) & (data.outcome > 1), "off_protocol")
    design = {"stopping": {"superiority": False, f"{rule}_margin": 0.35}}
    assert concluded(compliant(0), **design).stopping.rule == rule
    stopping = concluded(hidden, **design).stopping
    assert (stopping.recommendation, stopping.withheld) == ("continue", "left_out")


def test_a_plans_futility_is_withheld_too():
    data = compliant(0.5, 800)
    hidden = leaving_out(data, (data.assigned == 1) & (data.outcome > 0.6), "unknown")
    plan = concluded(hidden, max_participants=N, plan={"looks": 2}).plan
    (look,) = plan.looks
    assert look.comparisons[0].z < look.futility_boundary < look.comparisons[0].kept_in_z
    assert (plan.decision, look.futile, look.withheld) == ("continue", [], ["low"])


def test_those_kept_in_are_adjusted_as_the_estimate_is():
    data, score = compliant(0.5), np.random.default_rng(1).normal(size=N)
    data = replace(data, outcome=data.outcome + 20 * score, baseline=(Column.of_numbers("score", score.tolist()),))
    whole = concluded(data, adjust_for=("score",), **PLAN).plan
    partly = concluded(leaving_out(data, np.arange(N) % 10 == 0, "in_error"), adjust_for=("score",), **PLAN).plan
    assert partly.looks[0].comparisons[0].kept_in_z == pytest.approx(whole.looks[0].comparisons[0].z)
    assert partly.winner == "low"


@either_design
def test_a_column_that_says_who_complied_gives_no_stop(design):
    data = compliant(2)
    complied = (data.assigned == 0) | (np.arange(N) % 3 > 0)
    analysis = concluded(changed(data, received=complied.astype(int), outcome=-data.outcome), **design)
    assert analysis.contrasts[0].effect.anytime_interval[0] > 0
    assert (analysis.stopping.arm, analysis.stopping.withheld) == (None, "wrong_way")
    assert "lowers uptake" in warnings(analysis)["wrong_way"]


def test_itt_does_not_depend_on_the_first_stage():
    data = compliant(2)
    analysis = concluded(changed(data, received=1 - data.received), max_participants=N, plan={"estimand": "itt"})
    assert analysis.plan.winner == "low"


@either_design
def test_swapped_active_treatments_give_no_stop(design):
    data = generate((0, 0, 1), N, compliance=1, adaptive=False)
    stopping = concluded(changed(data, received=np.array([0, 2, 1])[data.received]), **design).stopping
    assert (stopping.arm, stopping.withheld) == (None, "wrong_way")


@needs_shared
def test_the_reported_files():
    files = SHARED / "faults" / "files"
    assert analyze(files / "sick-refusers.csv").stopping.withheld == "left_out"
    assert analyze(files / "complied-flag.csv", control=0).stopping.withheld == "wrong_way"
    assert "too few participants" in analyze(files / "twenty-compliers.csv", control=0).contrasts[0].effect.reason


def test_the_crossover_that_would_overturn_kallus_1_is_less_than_the_true_one():
    population = load_population("kallus-1")
    arm = np.arange(N) % 3
    data = TrialData(population.arms, arm, *population.respond(*population.sample(N, 0)[:2], arm)[:2])
    analysis = concluded(data, **PLAN)
    gap = condition(analysis, "crossover").overturned_by
    compliers, others = population.type_means - population.type_means[:, :1]
    assert analysis.stopping.arm == "3"
    assert 0 < gap < others[1] - compliers[1]
    assert 0 < condition(concluded(data), "crossover").overturned_by < others[1] - compliers[1]

    effect, crossed = analysis.contrasts[1].effect, (data.assigned == 2) & (data.received == 1)
    half_width = effect.estimate - effect.plan_interval[0]

    def is_overturned(difference):
        return two_stage(data, data.outcome - difference * crossed)[2] <= half_width

    assert gap == pytest.approx(first_that(is_overturned, np.arange(0, 6, 0.01)), abs=0.01)


@either_design
def test_no_crossover_and_no_loss_bring_no_conditions(design):
    """Some here take the last treatment whatever their arm, and that is not crossing over."""
    stopping = concluded(generate((0, 0, 2), N, adaptive=False), **design).stopping
    assert (stopping.arm, stopping.conditions) == ("high", [])


@pytest.mark.parametrize("sign", [1, -1])
@either_design
def test_the_tipping_point_is_where_filling_in_the_missing_undoes_the_result(design, sign):
    data = generate((0, 0.8), N, adaptive=False)
    is_lost = np.arange(N) % 8 == 0
    data = changed(data, outcome=np.where(is_lost, np.nan, sign * data.outcome))
    analysis = concluded(data, outcome={"higher_is_better": sign > 0}, **design)
    effect = analysis.contrasts[0].effect
    half_width = sign * effect.estimate - min(sign * end for end in effect.plan_interval or effect.anytime_interval)

    # The missing are like the rest of their arm, in what they took too, but for the shift.
    seen = [~is_lost & (data.assigned == arm) for arm in (0, 1)]
    uptake = data.received[seen[1]].mean() - data.received[seen[0]].mean()

    def is_undone(arm, worse_by):
        means = []
        for z in (0, 1):
            filled = np.where(is_lost, data.outcome[seen[z]].mean() - sign * worse_by * (z == arm), data.outcome)
            means.append(filled[data.assigned == z].mean())
        return sign * (means[1] - means[0]) / uptake <= half_width

    steps = np.arange(0, 8, 0.01)
    winner, control = (condition(analysis, "missing_outcomes", arm) for arm in ("low", "control"))
    assert winner.overturned_by == pytest.approx(first_that(lambda step: is_undone(1, step), steps), abs=0.01)
    assert control.overturned_by == pytest.approx(first_that(lambda step: is_undone(0, step), -steps), abs=0.01)
    assert " worse than" in winner.message and " better than" in control.message


def test_a_tipping_point_beyond_the_range_says_so():
    data = compliant(1)
    events = np.where(np.arange(N) < 10, np.nan, data.outcome > 0.5)
    analysis = concluded(changed(data, outcome=events), outcome={"kind": "binary"})
    assert "range does not allow" in condition(analysis, "missing_outcomes", "low").message


@pytest.mark.parametrize("status", ["closed", "locked"])
def test_a_finished_trial_gives_its_conclusion(status):
    stopping = concluded(compliant(0), status).stopping
    assert (stopping.recommendation, stopping.final) == ("stop", True)
    assert f"The trial is {status}" in stopping.message and "No treatment is shown" in stopping.message
    assert concluded(compliant(1), status).stopping.arm == "low"
    assert concluded(compliant(0, 500), status, **PLAN).plan.decision == "not_shown"


def test_a_small_sample_is_not_blamed_on_the_instrument():
    small = analysed(from_rows([(n % 2, n % 2, n % 3) for n in range(8)]))
    assert "too few participants" in small.contrasts[0].effect.reason
    assert "weak_instrument" not in warnings(small)
    weak = analysed(generate((0, 0), 400, compliance=0.05))
    assert "too little difference" in weak.contrasts[0].effect.reason


def test_a_margin_in_points_is_refused_everywhere():
    design = {"id": "t", "arms": ["control", "low", "high"], "stopping": {"equivalence_margin": 5}}
    columns = {"assigned": design["arms"], "received": design["arms"], "outcome": [0, 1, 1]}
    with pytest.raises(InvalidInput, match="percentage points"):
        analyze(columns, design=design | {"outcome": {"kind": "binary"}})
    as_a_number = Design(**design)
    assert not as_a_number.outcome_kind.is_proportion
    with pytest.raises(InvalidInput, match="percentage points"):
        Study(population=load_population("binary"), design=as_a_number, participants=10, replicates=1, seed=0)


def test_the_forest_plots_divider_stands_at_zero(monkeypatch):
    from matplotlib.figure import Figure

    axes = Figure().subplots()
    monkeypatch.setattr(charts, "chart", lambda draw, *_, **__: draw(axes))
    charts.forest_plot(analysed(compliant(3)))
    sides = {text.get_text().split("\n")[0]: text for text in axes.texts if "better" in text.get_text()}
    assert (sides["← control"].xy[0], sides["← control"].get_ha()) == (0, "right")
    assert (sides["treatment"].xy[0], sides["treatment"].get_ha()) == (0, "left")


@pytest.mark.parametrize(("design", "measure"), [({}, "false_stop"), ({"plan": {"looks": 3}}, "type_1_error")])
def test_design_studies_apply_the_safeguard_and_show_what_it_cannot_prevent(design, measure):
    trial = Design(id="t", arms=["control", "drug"], max_participants=600, policy="uniform", **design)
    cases = [Scenario.of(trial, load_population(name)) for name in ("sick-refusers", "sick-dropouts")]
    refusers, dropouts = (outcome.values for outcome in simulate(cases, 200, seed=0))
    assert refusers["bias_at_stop"].mean() > 0.3
    assert refusers[measure].mean() < 0.06 < dropouts[measure].mean()


def test_a_stored_margin_that_any_two_proportions_are_within_is_said_to_show_nothing():
    data = compliant(0)
    stopping = {"superiority": False, "equivalence_margin": 5}
    analysis = concluded(changed(data, outcome=1.0 * (data.outcome > 0)), outcome={"kind": "binary"}, stopping=stopping)
    assert analysis.stopping.rule == "equivalence"
    assert "any two proportions are within a margin of 5" in analysis.stopping.message
    assert "A margin of 5 " in warnings(analysis)["void_margin"]


def test_no_rule_judges_a_closed_trial_while_pending_follow_up_can_change_its_values():
    arm = np.arange(N) % 2
    event = np.arange(N) % 4 == 0
    data = TrialData(("control", "drug"), arm, arm, np.where(event, 1.0, 10.0), event=event)
    design = Design(id="test", arms=list(data.arms))
    settings = AnalysisSettings.of(design, status="closed").with_kind(TimeToEvent(horizon=10))
    assert analyze_data(data, settings).stopping.rule == "superiority"
    analysis = analyze_data(changed(data, status=np.where(np.arange(N) == 1, "pending", "complete")), settings)
    assert (analysis.stopping.rule, analysis.stopping.final, analysis.rule_comparisons) == (None, True, [])
    assert "follow-up is incomplete" in analysis.stopping.message


def test_a_column_that_only_the_smaller_estimate_cannot_afford_is_named():
    """ITT has 60 outcomes for nine terms, and the effect only the 12 whose treatment is recorded."""
    data = leaving_out(compliant(1, 60), np.arange(60) >= 12, "unknown")
    columns = [Column.of_numbers(f"x{n}", np.random.default_rng(n).normal(size=60).tolist()) for n in range(9)]
    names = tuple(column.name for column in columns)
    design = {"max_participants": 60, "plan": {"looks": 1, "estimand": "itt"}}
    analysis = concluded(replace(data, baseline=tuple(columns)), adjust_for=names, **design)
    assert analysis.adjustment.left_out == []
    assert "Some estimates, with fewer outcomes" in warnings(analysis)["too_many_columns"]
