"""Planned trials in the service: their design, when they look, and what a look does."""

import pytest

from iabtrial.domain.roles import Permission
from iabtrial.messages.participants import Enrolment
from iabtrial.stats.plan.spending import Spending
from iabtrial.trials.enrolment import assign_in
from iabtrial.trials.recording import Record, record_in
from iabtrial.trials.transaction import changing
from iabtrial.verification.verify import verify_trial
from tests.support.boundaries import boundaries
from tests.support.planned import MANAGER, Planned
from tests.support.service import refused

NULL = {"control": 0, "drug": 0}
WORKS = {"control": 0, "drug": 1}
HARMS = {"control": 0, "drug": -1}
ONE_HARMS = {"control": 0, "low": -1, "high": 0.3}
NO_FUTILITY = {"futility": False}
PAUSING = {"auto_pause": True}


def amendment(trial, **changes):
    return trial.service.http.post(f"/trials/{trial.id}/amendments", json={"changes": changes, "reason": "Version 2"})


def test_an_empty_plan_has_its_defaults_written_out(sqlite_service):
    trial = sqlite_service.client.trial(sqlite_service.new_trial(plan={}, max_participants=300))
    assert trial.plan == {
        "estimand": "effect",
        "alpha": 0.025,
        "looks": 10,
        "spending": "obrien-fleming",
        "margin": 0,
        "futility": True,
        "drop_arms": False,
    }
    assert (trial.policy["name"], trial.balance, trial.warnings) == ("2sls-optimal", "minimisation", [])
    analysis = sqlite_service.client.analysis(trial.id)
    assert (analysis.plan.decision, analysis.plan.looks, analysis.stopping.recommendation) == (
        "continue",
        [],
        "continue",
    )
    assert analysis.contrasts[0].effect.plan_interval == (None, None)


def test_permuted_blocks_stay_blocks_under_a_plan(sqlite_service):
    trial = Planned(sqlite_service, WORKS, policy="permuted-block:block_sizes=4").enrol(28, 24)
    assert trial.arms.count("drug") == 26
    assert trial.analysis.plan.winner == "drug"


@pytest.mark.parametrize(
    ("design", "cause"),
    [
        ({"max_participants": None}, "max_participants: A group-sequential design needs"),
        ({"plan": {"looks": [0.6, 0.3]}}, "out of order"),
        ({"plan": {"looks": 51}}, "50"),
        ({"plan": True}, "plan"),
        ({"stopping": {"futility_margin": 1}}, "stopping.futility_margin"),
        ({"stopping": {"equivalence_margin": 1}}, "stopping.equivalence_margin"),
        ({"stopping": {"alpha": 0.01}}, "plan.alpha"),
        ({"plan": {"margin": -5}, "outcome": {"kind": "binary"}}, "percentage points"),
        ({"plan": None, "policy": "2sls-optimal"}, "needs a group-sequential design"),
        ({"policy": 7}, "policy"),
    ],
)
def test_a_bad_plan_is_refused_with_its_cause(sqlite_service, design, cause):
    design = {"id": "bad-plan", "arms": ["a", "b"], "plan": {}, "max_participants": 100} | design
    refused(sqlite_service.http.post("/trials", json=design), 422, cause)


def test_a_look_comes_with_the_outcome_that_makes_it_due_and_only_once(service):
    trial = Planned(service, NULL, plan=NO_FUTILITY).assign(30).record(24)
    assert trial.looks == []
    trial.record(1)
    [look] = trial.looks
    assert (look.outcomes, look.enrolled, look.decision, sum(map(sum, look.counts))) == (25, 30, "continue", 25)

    service.client.retract(trial.id, "P0", "outcome", "Another person's", revision=1)
    service.client.record(trial.id, "P0", outcome=50, revision=2)
    assert trial.looks == [look]
    assert trial.analysis.contrasts[0].effect.plan_interval == look.comparisons[0].effect.interval
    trial.verify()


def test_a_look_comes_before_the_next_draw_of_the_same_transaction(sqlite_service):
    """As when one batch from REDCap holds both outcomes and new records."""
    trial = Planned(sqlite_service, NULL, plan=NO_FUTILITY).assign(25).record(24)
    with changing(sqlite_service.database, MANAGER, Permission.ENROL, trial.id) as transaction:
        record_in(transaction, Record("P24", "control", 0.5))
        assign_in(transaction, Enrolment(participant_id="P25"))
    assert [look.enrolled for look in trial.looks] == [25]
    trial.verify()


def test_one_import_makes_one_look_at_the_fraction_reached(sqlite_service):
    trial = Planned(sqlite_service, NULL, plan=NO_FUTILITY).enrol(60, 14, 1, 25)
    assert [(look.outcomes, look.final) for look in trial.looks] == [(60, False), (75, False), (100, True)]
    assert [look.boundary for look in trial.looks] == pytest.approx(boundaries(Spending(), 0.025, [0.6, 0.75, 1]))
    analysis = trial.analysis
    assert (analysis.plan.decision, analysis.stopping.recommendation) == ("not_shown", "stop")
    trial.verify()


@pytest.mark.parametrize("ending", ["mark_missing", "withdraw", "mark_in_error"])
def test_the_final_look_waits_until_nothing_is_pending(sqlite_service, ending):
    trial = Planned(sqlite_service, NULL, plan=NO_FUTILITY).assign(100).record(99)
    assert [look.final for look in trial.looks] == [False]
    assert trial.analysis.stopping.recommendation == "continue"
    getattr(trial.client, ending)(trial.id, "P99", "Gone")
    assert [(look.outcomes, look.final) for look in trial.looks] == [(99, False), (99, True)]
    trial.verify()


def test_the_final_look_comes_at_the_lock_or_when_a_complete_trial_closes(sqlite_service):
    waiting = Planned(sqlite_service, WORKS, size=400).assign(50).record(40)
    waiting.client.close_trial(waiting.id, "No funds")
    assert waiting.looks == []
    waiting.client.lock(waiting.id, "Done")
    complete = Planned(sqlite_service, WORKS, size=400).enrol(40)
    complete.client.close_trial(complete.id, "No funds")
    for trial in (waiting, complete):
        [look] = trial.looks
        assert (look.final, look.winner, look.boundary) == (True, "drug", pytest.approx(1.96, abs=0.001))
        assert "ended_early" in [warning.code for warning in trial.analysis.warnings]
        trial.verify()


@pytest.mark.parametrize(
    ("enrolled", "effect", "rests_on_ending"), [(40, 0.45, True), (100, 0.45, True), (40, 1, False)]
)
def test_a_conclusion_says_if_it_rests_on_ending_early(sqlite_service, enrolled, effect, rests_on_ending):
    trial = Planned(sqlite_service, NULL, plan={"looks": 2}).assign(enrolled)
    # Half of each arm is higher by 1, so the standard error is 0.16.
    by_arm = sorted(enumerate(trial.arms[:40]), key=lambda pair: pair[1])
    trial.import_records(
        [Record(f"P{number}", arm, effect * (arm == "drug") + place % 2) for place, (number, arm) in enumerate(by_arm)]
    )
    trial.client.close_trial(trial.id, "Looks good")
    trial.client.lock(trial.id, "Done")
    analysis = trial.analysis
    [look] = analysis.plan.looks
    at_an_interim_look = boundaries(Spending(), 0.025, [0.4, 1])[0]
    assert (look.winner, look.comparisons[0].z < at_an_interim_look) == ("drug", rests_on_ending)
    assert ("no part in ending the trial early" in analysis.stopping.message) == rests_on_ending
    assert ("ended_early" in [warning.code for warning in analysis.warnings]) == rests_on_ending


def test_a_stop_stands_and_later_outcomes_are_reported_beside_it(sqlite_service):
    trial = Planned(sqlite_service, WORKS, stopping=PAUSING).assign(80).record(50)
    stopped = trial.analysis
    assert (stopped.plan.decision, stopped.plan.winner, stopped.plan.shown) == ("efficacy", "drug", ["drug"])
    assert (stopped.stopping.recommendation, stopped.stopping.arm, trial.status) == ("stop", "drug", "paused")
    assert stopped.plan.since_stop is None
    assert stopped.contrasts[0].effect.plan_interval[0] > 0

    trial.record(30)
    assert (trial.analysis.plan.since_stop.outcomes, trial.analysis.plan.since_stop.agrees) == (80, True)
    trial.import_records([Record(f"P{number}", outcome=number % 7, reason="Wrong column") for number in range(80)])
    trial.client.close_trial(trial.id, "Done")
    later = trial.analysis
    assert later.plan.looks == stopped.plan.looks
    assert later.stopping.model_dump(exclude={"message"}) == stopped.stopping.model_dump(exclude={"message"})
    assert (later.plan.shown, later.plan.final.shown, later.plan.since_stop.agrees) == (["drug"], [], False)
    assert "changed_since_stop" in [warning.code for warning in later.warnings]
    trial.verify()


def test_futility_that_is_heeded_stands(sqlite_service):
    trial = Planned(sqlite_service, HARMS, stopping=PAUSING).assign(80).record(50)
    assert trial.status == "paused"
    trial.record(30)
    trial.client.close_trial(trial.id, "Futile")
    trial.client.lock(trial.id, "Done")
    analysis = trial.analysis
    assert [look.decision for look in analysis.plan.looks] == ["futility"]
    assert (analysis.stopping.rule, analysis.plan.since_stop.outcomes) == ("futility", 80)
    trial.verify()


def test_futility_that_is_set_aside_pauses_only_once(sqlite_service):
    trial = Planned(sqlite_service, HARMS, stopping=PAUSING).assign(80).record(50).record(30)
    assert trial.client.resume(trial.id, "The committee goes on").status == "open"
    trial.enrol(20)
    assert [look.decision for look in trial.looks] == ["futility", "futility", "not_shown"]
    trial.verify()


def test_futility_that_was_set_aside_by_resuming_does_not_cost_the_final_look(sqlite_service):
    trial = Planned(sqlite_service, HARMS, stopping=PAUSING).enrol(50)
    trial.client.resume(trial.id, "The committee goes on")
    trial.assign(45).client.close_trial(trial.id, "No funds")
    trial.record(45)
    assert [(look.decision, look.outcomes) for look in trial.looks] == [("futility", 50), ("not_shown", 95)]
    trial.verify()


@pytest.mark.parametrize(("means", "advice"), [(WORKS, "efficacy"), (HARMS, "futility")])
def test_advice_that_came_during_another_pause_gets_its_own(sqlite_service, means, advice):
    trial = Planned(sqlite_service, means, stopping=PAUSING).assign(80)
    trial.client.pause(trial.id, "The drug has run out")
    trial.record(50)
    assert trial.client.resume(trial.id, "It is back").status == "paused"
    *_, pause = (entry for entry in trial.client.audit(trial.id) if entry.kind == "status_changed")
    assert pause.data["reason"] == f"Look 1 advised stopping for {advice}."
    # That resumption set no advice aside, so no look follows.
    assert len(trial.record(30).looks) == 1
    assert trial.client.resume(trial.id, "The committee goes on").status == "open"
    trial.verify()


def test_no_pause_is_owed_once_auto_pause_is_turned_off(sqlite_service):
    trial = Planned(sqlite_service, WORKS, stopping=PAUSING).assign(80)
    trial.client.pause(trial.id, "The drug has run out")
    assert amendment(trial.record(50), stopping={"auto_pause": False}).is_success
    assert trial.client.resume(trial.id, "It is back").status == "open"
    trial.verify()


def test_a_pause_before_a_trial_had_its_plan_leaves_no_trace(sqlite_service):
    client, trial = sqlite_service.client, sqlite_service.new_trial(max_participants=100)
    client.pause(trial, "Not ready")
    client.resume(trial, "Ready")
    assert sqlite_service.http.patch(f"/trials/{trial}", json={"plan": {}}).is_success
    verify_trial(sqlite_service.database, trial)


def test_each_look_sets_the_target_until_the_next(sqlite_service):
    trial = Planned(sqlite_service, ONE_HARMS, size=200).enrol(50).enrol(10).assign(10)
    targets = [entry.data["target"] for entry in trial.client.audit(trial.id) if entry.kind == "assigned"]
    [look] = trial.looks
    assert look.target[1] < 0.2
    assert targets == [pytest.approx([1 / 3] * 3)] * 50 + [pytest.approx(look.target)] * 20
    assert trial.client.estimates(trial.id).probabilities == pytest.approx(look.target)


@pytest.mark.parametrize("drops", [True, False])
def test_a_futile_arm_closes_by_itself_if_the_plan_says_so(sqlite_service, drops):
    trial = Planned(sqlite_service, ONE_HARMS, size=200, plan={"drop_arms": drops}, policy="uniform").enrol(70)
    assert (trial.looks[0].futile, trial.looks[0].dropped) == (["low"], ["low"] * drops)
    assert trial.client.trial(trial.id).closed_arms == ["low"] * drops
    as_manager = sqlite_service.http.get(f"/trials/{trial.id}", headers=sqlite_service.headers("manager", trial.id))
    assert as_manager.json()["closed_arms"] == []
    assert ("low" in trial.assign(25).arms[70:]) != drops
    assert trial.client.close_arm(trial.id, "low", "Safety").closed_arms == ["low"]
    trial.verify()


def test_a_plan_keeps_its_control_and_one_treatment_open(sqlite_service):
    trial = Planned(sqlite_service, ONE_HARMS, size=200, plan={"drop_arms": True}, policy="uniform").enrol(70)
    assert trial.looks[0].dropped == ["low"]
    for arm, cause in (("high", "only the control left open"), ("control", "control must stay open")):
        reply = sqlite_service.http.post(f"/trials/{trial.id}/close-arm", json={"arm": arm, "reason": "Safety"})
        refused(reply, 409, cause, "Pause or close the trial")


@pytest.mark.parametrize(("change", "cause"), [({"plan": {}}, "only the control"), ({"blinding": "double"}, "know")])
def test_a_design_cannot_come_to_need_an_arm_that_is_closed(sqlite_service, change, cause):
    trial = sqlite_service.new_trial(NULL, max_participants=100)
    sqlite_service.client.close_arm(trial, "drug", "Recalled")
    refused(sqlite_service.http.patch(f"/trials/{trial}", json=change), 409, cause)


@pytest.mark.parametrize(("estimand", "outcomes"), [("itt", [25]), ("effect", [])])
def test_only_itt_counts_those_off_protocol_or_with_no_treatment(sqlite_service, estimand, outcomes):
    trial = Planned(sqlite_service, NULL, plan={"estimand": estimand}).assign(25).record(23)
    trial.import_records([Record("P23", "off_protocol", 0.5), Record("P24", outcome=0.5)])
    assert [look.outcomes for look in trial.looks] == outcomes
    trial.verify()


def test_non_inferiority_where_lower_is_better(sqlite_service):
    trial = Planned(sqlite_service, NULL, plan={"margin": -0.5}, outcome={"higher_is_better": False}).enrol(75)
    analysis = trial.analysis
    assert "no worse than “control” by 0.5" in analysis.plan.message
    low, high = analysis.contrasts[0].effect.plan_interval
    assert low < 0 < high < 0.5


def test_the_first_look_freezes_what_the_error_rate_rests_on(sqlite_service):
    trial = Planned(sqlite_service, NULL).enrol(20)
    refused(amendment(trial, plan=None, policy="uniform"), 409, "cannot gain or lose a group-sequential design")
    assert amendment(trial, plan={"alpha": 0.01}).json()["plan"]["looks"] == 4
    assert amendment(trial, max_participants=80).is_success
    assert [look.outcomes for look in trial.looks] == [20]
    for changes in ({"max_participants": 200}, {"plan": {"margin": -1}}, {"policy": "ucb-at"}):
        refused(amendment(trial, **changes), 409, *changes, "after the first interim analysis", "type I error rate")
    assert amendment(trial, title="Renamed", stopping=PAUSING).is_success
    trial.verify()


def test_the_default_policy_and_balance_follow_a_plan_that_comes_or_goes(sqlite_service):
    path = f"/trials/{sqlite_service.new_trial(max_participants=100)}"
    before = sqlite_service.http.get(path).json()
    planned = sqlite_service.http.patch(path, json={"plan": {}}).json()
    assert (planned["policy"]["name"], planned["balance"], planned["burn_in"]) == ("2sls-optimal", "minimisation", 0)
    after = sqlite_service.http.patch(path, json={"plan": None}).json()
    for name in ("plan", "policy", "balance", "burn_in", "min_probability"):
        assert after.get(name) == before.get(name)
