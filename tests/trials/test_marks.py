"""Undoing a mark restores what was under it, and a retry never redoes what was undone."""

import pytest

from iabtrial.errors import Conflict
from iabtrial.verification.verify import verify_trial


@pytest.fixture
def trial(service):
    trial = service.new_trial()
    service.client.assign(trial, "P1")
    yield trial
    verify_trial(service.database, trial)


def test_marks_are_undone_one_at_a_time(service, trial):
    client = service.client
    client.mark_missing(trial, "P1", "Lost")
    client.withdraw(trial, "P1", "Moved")
    client.mark_in_error(trial, "P1", "Not eligible")
    first = client.reinstate(trial, "P1", "Was eligible")
    assert first.status == "withdrawn"
    assert client.reinstate(trial, "P1", "Was eligible") == first
    assert client.reinstate(trial, "P1", "Was eligible", revision=first.revision - 1) == first
    assert client.reinstate(trial, "P1", "Came back").status == "missing"


def test_what_was_recorded_under_a_mark_counts_when_it_is_undone(service, trial):
    client = service.client
    client.withdraw(trial, "P1", "Moved")
    client.record(trial, "P1", treatment="low", outcome=1, reason="Measured before", revision=1)
    assert client.reinstate(trial, "P1", "Came back").status == "complete"


@pytest.mark.parametrize("outcome", [None, 1])
def test_an_outcome_marked_missing_during_a_withdrawal_stays_missing(service, trial, outcome):
    client = service.client
    client.record(trial, "P1", treatment="low", outcome=outcome)
    client.withdraw(trial, "P1", "Moved")
    revision = None if outcome is None else 2
    marked = client.mark_missing(trial, "P1", "Never measured", revision=revision)
    assert (marked.status, marked.outcome) == ("withdrawn", None)
    assert client.mark_missing(trial, "P1", "Never measured", revision=revision) == marked
    assert client.reinstate(trial, "P1", "Came back").status == "missing"


@pytest.mark.parametrize(
    ("do", "undo"),
    [("withdraw", "reinstate"), ("mark_in_error", "reinstate"), ("reinstate", "withdraw"), ("mark_missing", "retract")],
)
def test_a_late_retry_changes_nothing(service, trial, do, undo):
    client = service.client
    if do == "reinstate":
        client.withdraw(trial, "P1", "At first")
    request = getattr(client, do)
    done = request(trial, "P1", "Because")
    if undo == "retract":
        undone = client.retract(trial, "P1", "outcome", "A mistake", revision=done.revision)
    else:
        undone = getattr(client, undo)(trial, "P1", "A mistake")
    with pytest.raises(Conflict, match=f"give revision {undone.revision}"):
        request(trial, "P1", "Because")
    with pytest.raises(Conflict, match="has changed since"):
        request(trial, "P1", "Because", revision=done.revision - 1)
    assert client.participant(trial, "P1") == undone
    assert request(trial, "P1", "Because", revision=undone.revision).status == done.status


def test_a_late_retry_that_gave_a_reason_cannot_undo_a_retraction(service, trial):
    client = service.client
    client.record(trial, "P1", outcome=2, reason="From the notes")
    client.retract(trial, "P1", "outcome", "Another person's", revision=1)
    with pytest.raises(Conflict, match="give revision 2"):
        client.record(trial, "P1", outcome=2, reason="From the notes")
    assert client.record(trial, "P1", outcome=2, reason="It was theirs").outcome == 2
