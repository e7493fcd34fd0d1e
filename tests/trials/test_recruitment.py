"""What is due, the running counts, and the reports that are made from them."""

import re
import statistics
from datetime import UTC, datetime, timedelta

import pytest
import sqlalchemy as sa

from iabtrial.domain.roles import SERVICE, Actor
from iabtrial.errors import Conflict, VerificationFailed
from iabtrial.store.clock import timestamp
from iabtrial.store.tables.trials import mentions, tallies
from iabtrial.trials.listing import overdue
from iabtrial.verification.verify import verify_trial
from tests.support.service import enrol, refused


def assign_days_ago(service, monkeypatch, trial, days, **where):
    with monkeypatch.context() as patch:
        then = timestamp(datetime.now(UTC) - timedelta(days))
        patch.setattr("iabtrial.trials.enrolment.timestamp", lambda: then)
        service.client.assign(trial, f"D{days}", **where)


def test_the_worklist_separates_upcoming_due_and_overdue(service, monkeypatch):
    client = service.client
    trial = service.new_trial(sites=["Leeds", "York"], outcome_due={"days": 28})
    for days in (36, 27, 50, 28, 35, 0, 60):
        assign_days_ago(service, monkeypatch, trial, days, site="York" if days == 50 else "Leeds")
    client.record(trial, "D60", treatment="low", outcome=1)
    expected = {"upcoming": ["D27", "D0"], "due": ["D35", "D28"], "overdue": ["D50", "D36"]}
    for timing, names in expected.items():
        rows = list(client.worklist(trial, timing=timing))
        assert [(row.participant_id, row.timing) for row in rows] == [(name, timing) for name in names]
        assert getattr(client.recruitment(trial).total, timing) == 2
    first = service.http.get(f"/trials/{trial}/worklist?timing=due&limit=1").json()
    [second] = service.http.get(f"/trials/{trial}/worklist?timing=due&after={first['next']}").json()["items"]
    assert (second["participant_id"], second["due_on"]) == ("D28", timestamp()[:10])

    nurse = Actor("nurse", "Nurse", "coordinator", trial, "Leeds")
    assert [row.participant_id for row in overdue(service.database, nurse, trial)] == ["D36"]
    client.amend(trial, {"outcome_due": {"days": 28, "grace_days": 0}}, "Version 2")
    assert len(list(overdue(service.database, SERVICE, trial))) == 3

    client.close_trial(trial, "Done")
    with pytest.raises(Conflict, match="6 participants are still pending"):
        client.lock(trial, "Done", pending=5)
    assert client.lock(trial, "Done", pending=6).status == "locked"
    assert not list(overdue(service.database, SERVICE, trial))
    verify_trial(service.database, trial)


def test_timing_needs_a_design_that_says_when(sqlite_service):
    trial = sqlite_service.new_trial()
    refused(sqlite_service.http.get(f"/trials/{trial}/worklist?timing=due"), 422, "outcome_due")
    assert sqlite_service.client.recruitment(trial).total.overdue is None


def test_the_counts_follow_corrections_and_marks(service):
    client = service.client
    covariates = {"age": {"kind": "number"}, "smoker": {"levels": ["no", "yes"]}}
    trial = service.new_trial(strata={"sex": ["f", "m"]}, covariates=covariates)
    for who, site, age in [
        ("A", "Leeds", 1e12),
        ("B", "LEEDS", 60.1),
        ("C", None, 71),
        ("D", "York", 5),
        ("E", None, None),
    ]:
        known = {"age": age, "smoker": "yes" if who == "B" else None}
        client.assign(trial, who, site=site, strata={"sex": "f"}, covariates=known)
    client.correct_baseline(trial, "A", "Typo", revision=0, strata={"sex": "m"}, covariates={"age": 44.3})
    client.record(trial, "A", treatment="low", outcome=3)
    client.record(trial, "B", treatment="low")
    client.mark_missing(trial, "B", "Lost")
    client.record(trial, "D", outcome=1)
    client.mark_in_error(trial, "D", "Not eligible")

    counts = client.recruitment(trial)
    assert [(site.site, site.enrolled) for site in counts.sites] == [(None, 2), ("Leeds", 2), ("York", 1)]
    total = counts.total
    assert (total.complete, total.missing, total.pending, total.in_error) == (1, 1, 2, 1)
    assert (total.treatments, total.outcomes, sum(counts.by_month.values())) == (2, 1, 4)
    sex, age, smoker = counts.baseline
    assert (sex.levels, smoker.levels, smoker.absent, age.absent) == ({"f": 3, "m": 1}, {"no": 0, "yes": 1}, 3, 1)
    ages = [44.3, 60.1, 71]
    assert (age.mean, age.sd) == pytest.approx((statistics.mean(ages), statistics.stdev(ages)), rel=1e-14)
    report = client.open_report(trial)
    assert "58.467 (13.42)" in report
    assert not re.search(r"\b(control|low|high)\b", report)
    verify_trial(service.database, trial)


@pytest.mark.parametrize(
    ("damage", "place"),
    [
        (tallies.update().values(counts={"enrolled": 1}), "tallies row"),
        (tallies.delete(), "tallies row"),
        (mentions.delete().where(mentions.c.sequence == 2), "mentions row"),
        (mentions.update().values(sequence=sa.literal(1)), "mentions row"),
    ],
)
def test_verify_rebuilds_the_counts_and_the_index(sqlite_service, damage, place):
    trial = sqlite_service.new_trial()
    enrol(sqlite_service, trial, 2)
    with sqlite_service.database.write() as connection:
        connection.execute(damage.where(damage.table.c.trial_id == trial))
    with pytest.raises(VerificationFailed, match=place):
        verify_trial(sqlite_service.database, trial)


def test_the_consort_diagram_accounts_for_everyone(sqlite_service):
    client, trial = sqlite_service.client, sqlite_service.new_trial(["a", "b"], policy="uniform")
    client.close_arm(trial, "a", "So that everyone has b")
    for number, treatment in enumerate(["b", "b", "b", "a", "a", "off_protocol", None, None, "b"]):
        client.assign(trial, f"P{number}")
        if treatment:
            client.record(trial, f"P{number}", treatment=treatment, outcome=number if number else None)
    client.withdraw(trial, "P6", "Moved")
    client.mark_in_error(trial, "P8", "Not eligible")
    figure = re.search('<figure class="consort".*?</figure>', client.report(trial), re.DOTALL)[0]
    text = " ".join(re.sub("<[^>]*>|&nbsp;", " ", figure).split())
    assert text.startswith("Randomised (n = 9) Allocated to a (n = 0)")
    numbers = re.findall(r"\d+", text.partition("Allocated to b")[2])
    assert list(map(int, numbers)) == [9, 3, 2, 1, 2, 1, 3, 2, 0, 1, 5, 4]
