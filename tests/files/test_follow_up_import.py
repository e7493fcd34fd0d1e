"""Times to an event in files: as times or dates, in and out."""

import io
import json
from datetime import date, datetime, timedelta

import openpyxl
import pytest

from iabtrial.errors import InvalidInput
from iabtrial.files.reading.trial_file import read_trial
from iabtrial.files.tables.dates import read_date
from iabtrial.trials.disclosure.previews import ImportComparison, _withhold
from tests.support.follow_up import OUTCOME, held, timed_trial


@pytest.mark.parametrize(
    ("text", "order"),
    [
        *[(text, None) for text in ("2026-04-13", "2026/4/13", "20260413", "2026-04-13T23:30:00-05:00")],
        *[(text, None) for text in ("13/04/2026", "4/13/2026 2:05 PM", "13APR2026", "13-Apr-2026", "April 13, 2026")],
        ("13.04.2026", "dmy"),
    ],
)
def test_a_date_with_one_reading(text, order):
    assert read_date(text, order) == date(2026, 4, 13)


@pytest.mark.parametrize(
    ("text", "order", "cause"),
    [
        ("03/04/2026", None, "either the day or the month could come first"),
        ("13/04/26", "dmy", "only two digits"),
        ("2026-04", None, "lacks its day"),
        ("UN-APR-2026", None, "lacks its day"),
        ("46125", None, "spreadsheet's number"),
        ("2026-02-30", None, "does not exist"),
        ("13/04/2026", "mdy", "no day 4 of month 13"),
        ("soon", None, "not a date"),
    ],
)
def test_any_other_date_names_its_fault(text, order, cause):
    with pytest.raises(InvalidInput, match=cause):
        read_date(text, order)


@pytest.fixture
def trial(sqlite_service):
    return timed_trial(sqlite_service, 2)


@pytest.fixture
def send(sqlite_service, trial):
    def send(text, reason=None, **mapping):
        data = text.encode() if isinstance(text, str) else text
        return sqlite_service.client.import_file(trial, data, mapping, reason=reason)

    return send


@pytest.mark.parametrize(
    ("text", "mapping"),
    [
        ("id,time,event\nP0,0,1\nP1,31,0", {}),
        ("id,time,event\nP1,31,no\nP0,0,yes\nP1,7,no", {}),
        ("id,AVAL,CNSR\nP0,0,0\nP1,31,1", {"event_column": "CNSR", "event_codes": {"0": 1, "1": 0}}),
        (
            "id,rand,date,event\nP0,01/02/2024,01/02/2024,1\nP1,01/02/2024,03/03/2024,0",
            {"start_column": "rand", "date_order": "dmy"},
        ),
        (
            "id,rand,died,seen\nP0,2024-02-01,2024-02-01,\nP1,2024-02-01,,\nP1,,,2024-03-03",
            {"start_column": "rand", "event_date_column": "died", "date_column": "seen"},
        ),
    ],
)
def test_each_way_of_writing_follow_up(sqlite_service, trial, send, text, mapping):
    assert send(text, **mapping).recorded == 2
    assert held(sqlite_service, trial) == [(0, True, "pending"), (31, False, "pending")]
    assert send(text, **mapping).unchanged == 2


def test_excel_and_fhir_dates_count_from_assignment(sqlite_service, trial, send):
    assigned = datetime.fromisoformat(sqlite_service.client.participant(trial, "P0").assigned_at).date()
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in (["id", "date", "event"], ["P0", assigned, False]):
        book.active.append(row)
    book.save(file)
    send(file.getvalue())
    assert held(sqlite_service, trial)[0] == (0, False, "pending")
    observation = {
        "resourceType": "Observation",
        "status": "final",
        "code": {"text": "relapse"},
        "subject": {"identifier": {"value": "P0"}},
        "valueDateTime": str(assigned + timedelta(1)),
        "component": [{"code": {"text": "event"}, "valueBoolean": True}],
    }
    send(json.dumps(observation), date_column="relapse")
    assert held(sqlite_service, trial)[0] == (1, True, "pending")


@pytest.mark.parametrize(
    ("text", "mapping", "cause"),
    [
        ("id,time,event\nP0,-1,0", {}, "Line 2: The time -1 is negative"),
        ("id,time,event\nP0,,1", {}, "Line 2: There is an event, but no time"),
        ("id,time,event\nP0,5,", {}, "Line 2: There is a time, but the event is blank"),
        ("id,time,event\nP0,5,2", {}, "event_codes"),
        ("id,time\nP0,5", {}, "no column 'event'"),
        ("id,time,event\nP0,5,1\nP0,9,0", {}, "two different"),
        ("id,repeat_instance,time,event\nP0,1,5,0\nP0,2,9,", {"outcome_instance": "last"}, "different visits"),
        ("id,time,event\nP0,2026-01-01,1", {}, "holds dates"),
        ("id,date,event\nP0,03/04/2026,1", {}, "Line 2: The date '03/04/2026' is ambiguous"),
        ("id,date,event\nP0,2020-01-01,1", {}, "before follow-up began"),
        ("id,date,event\nP7,2020-01-01,1", {}, "Unknown participant"),
        ("id,time,CNSR\nP0,5,1", {"event_column": "CNSR"}, "1 where there was no event"),
        ("id,died,event\nP0,2020-01-01,0", {"event_date_column": "died"}, "no event, but gives a date"),
    ],
)
def test_a_bad_file_names_its_fault_and_saves_nothing(sqlite_service, trial, send, text, mapping, cause):
    with pytest.raises(InvalidInput, match=cause):
        send(text, **mapping)
    assert held(sqlite_service, trial) == [(None, None, "pending")] * 2


def test_an_old_file_never_undoes_newer_follow_up(sqlite_service, trial, send):
    def file(time):
        return f"id,time,event\nP0,{time},0"

    assert [send(file(time)).recorded for time in (30, 60, 90)] == [1, 1, 1]
    with pytest.raises(InvalidInput, match="has changed since"):
        send(file(30))
    assert send(file(9), reason="Typo").corrected == 1
    with pytest.raises(InvalidInput, match="has changed since"):
        send(file(60))
    send(file(12))
    with pytest.raises(InvalidInput, match="has changed since"):
        send(file(9), reason="Typo")
    assert held(sqlite_service, trial)[0] == (12, False, "pending")


def test_a_coordinators_preview_shows_no_recorded_time_or_event(sqlite_service, trial, send):

    send("id,time,event\nP0,41.5,0\nP1,42.5,1")
    result = sqlite_service.client.import_file(
        trial, b"id,time,event\nP0,50,0\nP1,42.5,0", dry_run=True, reason="Checked"
    )
    [shown] = _withhold(ImportComparison(result, [], [])).result.changes
    assert (shown.participant_id, shown.outcome, shown.event) == ("P1", 42.5, False)
    assert (shown.previous_outcome, shown.previous_event) == (None, None)


@pytest.mark.parametrize("format", ["csv", "odm", "fhir"])
def test_every_export_can_be_imported(sqlite_service, trial, send, format):
    source = timed_trial(sqlite_service, 2)
    sqlite_service.client.record(source, "P0", treatment="new", time=0, event=True)
    sqlite_service.client.record(source, "P1", treatment="new", time=12.125, event=False)
    export = sqlite_service.http.get(f"/trials/{source}/export", params={"format": format}).content
    send(export)
    assert held(sqlite_service, trial) == [(0, True, "complete"), (12.125, False, "pending")]
    if format == "fhir":
        in_weeks = timed_trial(sqlite_service, 2, outcome=OUTCOME | {"unit": "weeks"})
        with pytest.raises(InvalidInput, match="in days, but this trial's times are in weeks"):
            sqlite_service.client.import_file(in_weeks, export)


def test_an_analysis_reads_dates(tmp_path):
    path = tmp_path / "trial.csv"
    path.write_text(
        "assigned,received,rand,end,event\ncontrol,control,2024-02-01,2024-03-03,1\nb,b,2024-02-02,2024-02-09,0"
    )
    data = read_trial(path, event_column="event", date_column="end", start_column="rand")
    assert (data.outcome.tolist(), data.event.tolist()) == ([31, 7], [True, False])
