"""An interim analysis on the day of a meeting."""

import pytest
from pytest import approx

from iabtrial.errors import Conflict, VerificationFailed
from iabtrial.stats.plan.crossing import crossing_chances
from tests.results.test_planned import analysed, exported
from tests.support.console import signed_in
from tests.support.follow_up import timed_trial
from tests.support.forging import rehash, verify_tables
from tests.support.planned import Planned
from tests.support.service import refused

NO_EFFECT, WORKS = {"control": 0, "drug": 0}, {"control": 0, "drug": 3}
MEETINGS = {"meetings": True, "futility": False}


def call(trial, role="manager"):
    headers = trial.service.headers(role, trial.id)
    return trial.service.http.post(f"/trials/{trial.id}/interim-analysis", json={"reason": "Meeting"}, headers=headers)


def kinds(trial):
    return [
        entry.kind for entry in trial.client.audit(trial.id) if entry.kind not in ("token_issued", "unblinded_read")
    ]


def test_it_analyses_the_data_as_they_stand_and_the_trial_keeps_its_error_rate(service):
    trial = Planned(service, NO_EFFECT, plan=MEETINGS).enrol(25, 25, 17)
    assert call(trial).status_code == 200
    looks = trial.enrol(8, 25).looks
    assert [look.outcomes for look in looks] == [25, 50, 67, 75, 100]
    spent = crossing_chances([look.outcomes for look in looks], [look.boundary for look in looks]).above.sum()
    assert spent == approx(0.025, abs=1e-6)
    assert "Interim analysis requested for a meeting" in trial.client.report(trial.id)
    assert analysed(trial, exported(trial)).plan == trial.analysis.plan
    trial.verify()


def test_a_repeat_changes_nothing(service):
    trial = Planned(service, NO_EFFECT, plan=MEETINGS).enrol(30, 7)
    assert [call(trial).status_code for _ in range(2)] == [200, 200]
    assert (kinds(trial).count("meeting_called"), len(trial.looks)) == (1, 2)


def test_the_trial_office_cannot_tell_from_it_whether_the_trial_has_stopped(sqlite_service):
    trials = [Planned(sqlite_service, means, plan=MEETINGS).enrol(25, 25, 10) for means in (NO_EFFECT, WORKS)]
    first, second = (call(trial).json() for trial in trials)
    assert {name for name in first if first[name] != second[name]} == {"id", "created_at", "ledger_head"}
    assert [kinds(trial)[-1] for trial in trials] == ["look_taken", "no_analysis_made"]
    monitor = signed_in(sqlite_service.http, "monitor", trials[1].id)
    for page in ("audit", "results", "report"):
        assert "the trial had concluded" in monitor.get(f"/console/trials/{trials[1].id}/{page}").text
    for trial in trials:
        trial.verify()


def test_whoever_has_seen_newer_results_cannot_choose_the_day(sqlite_service):
    trial = Planned(sqlite_service, NO_EFFECT, plan=MEETINGS).enrol(25)
    assert len(trial.looks) == 1  # Reading the latest analysis itself is no bar.
    trial.enrol(5).client.request_interim_analysis(trial.id, "Meeting")
    assert len(trial.enrol(5).looks) == 2
    with pytest.raises(Conflict, match="You have seen results"):
        trial.client.request_interim_analysis(trial.id, "It looks good today")
    refused(call(trial, "monitor"), 403)
    assert (call(trial).status_code, len(trial.looks)) == (200, 3)


def test_it_needs_a_design_that_allows_it_someone_enrolled_and_data_that_are_not_locked(sqlite_service):
    refused(call(Planned(sqlite_service, NO_EFFECT).enrol(30)), 409, "plan.meetings")
    trial = Planned(sqlite_service, NO_EFFECT, plan=MEETINGS)
    refused(call(trial), 409, "Nobody is enrolled")
    trial.enrol(5).client.close_trial(trial.id, "Done")
    trial.client.lock(trial.id, "Done")
    refused(call(trial), 409, "locked")


def test_with_a_time_to_an_event_it_covers_those_who_have_had_their_time(sqlite_service):
    client = sqlite_service.client
    trial = timed_trial(sqlite_service, 30, max_participants=200, plan=MEETINGS | {"looks": 2})
    for number in (*range(18), 25):
        client.record(
            trial, f"P{number}", treatment="control", time=100 if number % 2 == 0 else 40, event=number % 2 == 1
        )
    client.request_interim_analysis(trial, "Meeting")
    assert [(look.outcomes, look.enrolled) for look in client.analysis(trial).plan.looks] == [(18, 30)]


def test_a_ledger_cannot_hold_an_analysis_or_its_absence_with_no_request(sqlite_service):
    for extra in (0, 5):
        trial = Planned(sqlite_service, NO_EFFECT, plan=MEETINGS).enrol(25).assign(10).record(extra)
        trial.client.request_interim_analysis(trial.id, "Meeting")
        tables = trial.archived()
        tables["ledger"] = [entry for entry in tables["ledger"] if entry["kind"] != "meeting_called"]
        tables["trials"][0] |= rehash(tables["ledger"])
        with pytest.raises(VerificationFailed, match=r"no meeting had asked|no interim or final analysis was due"):
            verify_tables(tables)
