"""Event-time populations, and their simulated trials beside the service's own rules."""

import json
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from iabtrial.cli import app
from iabtrial.domain.design.spec import Design
from iabtrial.errors import InvalidInput
from iabtrial.results.interim_analyses import scheduled_analysis
from iabtrial.results.settings import AnalysisSettings
from iabtrial.simulation.engine.arrivals import arrivals, joined
from iabtrial.simulation.engine.group_sequential import GroupSequentialTrials
from iabtrial.simulation.engine.scenario import Scenario
from iabtrial.simulation.engine.stages import Assignments
from iabtrial.simulation.populations import EVENT_POPULATION_NAMES, load_population
from iabtrial.simulation.populations.event_times import EventPopulation
from iabtrial.stats import survival
from iabtrial.stats.data import TrialData
from iabtrial.stats.plan.timing import Standing


@pytest.mark.parametrize("measure", survival.MEASURES)
@pytest.mark.parametrize("name", EVENT_POPULATION_NAMES)
def test_samples_have_the_true_figures(name, measure):
    population = load_population(name).with_follow_up(measure=measure)
    types, noise, _ = population.sample(60_000, seed=1)
    for arm, true in enumerate(population.itt_means):
        course = population.respond(types, noise, arm)
        values = survival.pseudo_values(
            course.outcome, course.event, survival.Horizon(population.follow_up.horizon, measure)
        )
        assert abs(values.mean() - true) < 4 * values.std() / np.sqrt(len(values))
    assert population.homogeneous


def stated(**fields):
    follow_up = {"horizon": 10, "recruitment_rate": 1, "lost": 0.2}
    types = [{"share": 1, "takes": ["a", "b"]}]
    document = {"arms": ["a", "b"], "event_free": [[0.5], [1]], "follow_up": follow_up, "types": types}
    return EventPopulation("test", document | fields)


def test_one_share_gives_a_constant_hazard_and_loss_is_as_stated():
    assert stated().treatment_means == pytest.approx([10 * 0.5 / np.log(2), 10], rel=1e-5)
    types, noise, _ = stated().sample(40_000, seed=2)
    assert np.mean(stated().respond(types, noise, 1).outcome < 10) == pytest.approx(0.2, abs=0.01)
    assert stated().with_effects([-1.5]).contrasts == pytest.approx([-1.5])


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"event_free": [[0.5, 0.6], [1]]}, "cannot rise"),
        ({"event_free": [[0.5]]}, "one list for each"),
        ({"event_free": [[0.5], [0.5]], "drift": 3}, "less drift"),
    ],
)
def test_a_bad_population_names_its_fault(fields, cause):
    with pytest.raises(InvalidInput, match=cause):
        stated(**fields)


@pytest.mark.parametrize("marked", [True, False])
def test_the_simulator_analyses_when_the_tally_says_and_finds_what_the_analysis_does(marked):
    n, replicates = 300, range(3)
    population = load_population("crossing-hazards").with_follow_up(recruitment_rate=0.2, lost_are_marked=marked)
    design = Design(id="t", arms=population.arms, outcome=population.outcome, max_participants=n, plan={"looks": 6})
    scenario, settings = Scenario.of(design, population), AnalysisSettings.of(design)
    timing, plan, horizon = settings.kind.timing, settings.plan, population.follow_up.horizon
    trials = GroupSequentialTrials(scenario, Assignments(scenario, joined(arrivals(scenario, 1, replicates))))
    trials.run()

    for trial in replicates:
        calendar = trials.calendar
        time, event, reported_at = calendar.outcome[trial], calendar.event[trial], calendar.reported_at[trial]
        targets = np.zeros((n, len(population.arms)))
        for stage in trials.assignments.stages:
            targets[stage.start[trial] : stage.stop[trial]] = stage.target[trial]
        arm, treatment = trials.assignments.arm[trial].astype(int), calendar.treatment[trial].astype(int)
        whole = TrialData(population.arms, arm, treatment, time)
        simulated = [(each, each.trials.tolist().index(trial)) for each in trials.analyses if trial in each.trials]
        tally, earlier = [], []
        for place in np.argsort(reported_at):
            settled = marked or survival.is_complete(time[place], event[place], horizon)
            after = Standing(settled, float(time[place]))
            tally = timing.tally_after(plan, tally, place + 1, Standing(), after)
            due, now = timing.interim_due(plan, 0, tally, earlier), reported_at[place]
            final = now == reported_at.max()
            if not simulated or not (due or final):
                continue
            data = replace(
                whole, outcome=np.where(reported_at <= now, time, np.nan), event=event, probabilities=targets
            )
            look = scheduled_analysis(data, settings, plan, earlier=earlier, final=final, cohort=due)
            taken, row = simulated.pop(0)
            assert (taken.moments[row], taken.outcomes[row]) == (now, look.outcomes)
            assert taken.enrolled[row] == np.sum(calendar.entry <= now)
            assert [each.z for each in look.comparisons] == pytest.approx(taken.verdicts.z[row].tolist())
            assert look.boundary == taken.verdicts.boundary[row]
            if taken.enrolled[row] < n and simulated:
                assert targets[taken.enrolled[row]] == pytest.approx(look.target)
            earlier.append(look.outcomes)
        assert len(earlier) > 2
        assert not simulated


STATED = ["--event-free", "usual=0.5", "--event-free", "new=80%", "--horizon", "12", "--recruitment-rate", "4"]


def design(*arguments):
    return CliRunner().invoke(app, ["design", *arguments, "--replicates", "60"], catch_exceptions=False).stdout


def test_a_study_reports_the_duration(tmp_path):
    report = tmp_path / "report.html"
    options = ["--participants", "201", "--measure", "event_free", "--dropout", "0.1", "--report", str(report)]
    document = json.loads(design(*STATED, *options, "--json"))
    planned, conventional = document["results"]
    assert planned["contrasts"][0]["truth"] == pytest.approx(0.3)
    assert document["design"]["outcome"]["kind"] == "time_to_event"
    assert document["population"]["follow_up"]["lost"] == 0.1
    assert conventional["recruitment_time"]["mean"] == 50
    assert 61 < conventional["duration"]["mean"] <= 62
    assert planned["duration"]["mean"] < 55
    assert "Mean duration" in report.read_text()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([*STATED, "--policy", "2sls-directed"], "learns from each outcome as it comes"),
        ([*STATED, "--delay", "5"], "Leave out --delay"),
        (STATED[:-2], "needs --recruitment-rate"),
        (["--hazard-ratio", "new=0.7", *STATED[4:]], "how the control fares"),
        ([*STATED, "--hazard-ratio", "third=30%"], "an arm and a number"),
        (["--median", "a=0", "--median", "b=2", *STATED[4:]], "above 0"),
        (["--rate", "a=0.4", "--rate", "b=0.3", *STATED[4:]], "that is --event-free"),
        (["--population", "two-arm", "--horizon", "5"], "is for a time to an event"),
        (["--population", "survival", "--horizon", "5"], "its own horizon"),
    ],
)
def test_a_study_that_cannot_be_run_says_why(arguments, cause):
    with pytest.raises(InvalidInput, match=cause):
        design(*arguments)


def test_a_size_is_found_from_a_median_and_a_hazard_ratio_and_the_written_trial_runs(sqlite_service, tmp_path):
    known = ["--median", "usual=6", "--hazard-ratio", "new=0.25", "--recruitment-rate", "2", "--json"]
    written = tmp_path / "relapse.json"
    found = json.loads(design(*known, "--horizon", "12", "--unit", "months", "--looks", "2", "--write", str(written)))
    assert found["population"]["event_free"] == [[0.25], [pytest.approx(0.5**0.5)]]

    running = sqlite_service.http.post("/trials", json=json.loads(written.read_text())).json()
    assert found["design"] == {name: running[name] for name in found["design"]}
    assert running["max_participants"] == found["results"][0]["sample_size"]["participants"]
    assert (running["outcome"]["horizon"], running["outcome"]["unit"]) == (12, "months")

    again = json.loads(design(*known, "--trial", str(written)))
    assert again["results"][0]["power"] == found["results"][0]["power"]
    other_measure = json.loads(design(*known, "--trial", str(written), "--measure", "event_free"))
    assert other_measure["results"][0]["contrasts"][0]["truth"] == pytest.approx(0.5**0.5 - 0.25)


@pytest.mark.parametrize(
    ("outcome", "cause"),
    [
        ({}, 'Give the trial "outcome": {"kind": "time_to_event", "horizon": 365'),
        ({"kind": "time_to_event", "horizon": 365, "unit": "weeks"}, "365 weeks, but .* 365 days"),
    ],
)
def test_a_trial_file_must_have_the_populations_outcome(tmp_path, outcome, cause):
    (tmp_path / "trial.json").write_text(json.dumps({"id": "t", "arms": ["a", "b"], "plan": {}, "outcome": outcome}))
    with pytest.raises(InvalidInput, match=cause):
        design("--population", "survival", "--trial", str(tmp_path / "trial.json"))


def test_the_command_rehearses_a_trial_and_gives_its_duration():
    result = CliRunner().invoke(app, ["simulate", "--population", "survival", "--participants", "30", "--json"])
    document = json.loads(result.stdout)
    assert document["duration"] >= load_population("survival").follow_up.horizon
    assert (document["policy"]["name"], sum(document["estimates"]["completed"])) == ("uniform", 30)
