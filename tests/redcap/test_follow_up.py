"""A time to an event from REDCap."""

from datetime import datetime, timedelta

import pytest

from iabtrial.errors import InvalidInput
from tests.support.follow_up import OUTCOME
from tests.support.redcap import FIELDS, field

MORE = [field("seen_on", "result", validation="date_dmy"), field("vital", "result", "radio", "1, Alive | 2, Dead")]
TIMES = {"field": "score", "event_field": "cured"}
"""Its code 1 is labelled Yes, and 2 No."""


@pytest.fixture
def timed(new_sqlite_study):
    return lambda **project: new_sqlite_study({"outcome": OUTCOME}, fields=[*FIELDS, *MORE], **project)


def held(study):
    participant = study.participant("1")
    return participant.time, participant.event


def test_settings_that_do_not_fit_are_refused(timed):
    study = timed()
    for outcome, cause in (
        ({"field": "score"}, "needs a second field"),
        ({"field": "score", "event_field": "eligible"}, "has no field 'eligible'"),
        ({"field": "score", "event_field": "vital"}, "Say whether the codes '1', '2' mean the event"),
    ):
        with pytest.raises(InvalidInput, match=cause):
            study.connect(outcome=outcome)


def test_follow_up_grows_on_either_side_and_conflicts_only_when_it_must(timed):
    study = timed(missing_codes="UNK, Unknown").connect(outcome=TIMES)
    study.enrol("1")
    study.save("1", "result", score="10", cured="2")
    study.client.record(study.trial, "1", time=20, event=False)
    assert (study.sync().problems, held(study)) == (0, (20, False))
    study.save("1", "result", score="30")
    assert (study.problems(), held(study), study.entries("corrected")) == ([], (30, False), [])
    study.save("1", "result", cured="1")
    assert (held(study), len(study.entries("corrected"))) == ((30, True), 1)

    study.correct("1", time=30, event=False)
    study.save("1", "result", score="35")
    study.settle(study.problem("'event-free at 30' here", "'event at 35' in REDCap"), "redcap")
    assert held(study) == (35, True)
    study.save("1", "result", score="-3")
    study.problem("negative")
    study.save("1", "result", score="40", cured="2")
    study.save("1", "result", score="UNK")
    assert (study.problems(), held(study), study.participant("1").status) == ([], (40, False), "missing")

    study.project.delete_field("cured")
    assert "no longer has the field 'cured'" in " ".join(study.sync().warnings)


def test_dates_in_a_repeating_form(timed):
    outcome = {"field": "seen_on", "event_field": "vital", "event_codes": {"1": False, "2": True}}
    study = timed(repeating=[("", "result")]).connect(outcome=outcome)
    study.enrol("1")
    assigned = datetime.fromisoformat(study.participant("1").assigned_at).date()
    study.save("1", "result", instance=1, seen_on=str(assigned), vital="1")
    assert held(study) == (0, False)
    study.save("1", "result", instance=2, seen_on=str(assigned + timedelta(1)), vital="2")
    assert (study.problems(), held(study)) == ([], (1, True))


def test_a_missing_data_code_counts_only_in_the_chosen_instance(timed):
    study = timed(missing_codes="UNK, Unknown", repeating=[("", "result")]).connect(outcome=TIMES | {"instance": 2})
    study.enrol("1")
    study.save("1", "result", instance=1, score="UNK")
    assert (study.problems(), study.participant("1").status) == ([], "pending")
    study.save("1", "result", instance=2, score="UNK")
    assert (study.problems(), study.participant("1").status) == ([], "missing")


def test_a_problem_names_the_connections_own_setting(timed):
    study = timed().connect(outcome=TIMES)
    study.enrol("1")
    study.save("1", "result", score="soon", cured="2")
    study.problem("not a number", "set the option outcome.codes or outcome.missing_codes")
