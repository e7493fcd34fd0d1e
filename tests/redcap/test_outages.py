"""REDCap, the database or the service fails, and every arm still arrives, once and unchanged."""

import json
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from iabtrial.cli.hosting import in_background
from iabtrial.client import Client
from iabtrial.errors import Conflict
from iabtrial.redcap.api import Throttle
from iabtrial.settings import Settings
from iabtrial.store.clock import after, backoff
from iabtrial.store.database import Database
from iabtrial.store.leases import MAX_OUTAGE_WAIT
from iabtrial.verification.verify import verify_trial
from tests.redcap.study import Study
from tests.support.postgres import Postgres
from tests.support.processes import ADMIN_TOKEN, Server
from tests.support.redcap import EVENTS, HTML, wait_for
from tests.support.service import SECRET_KEY, running_service

TRIAL = {"id": "edc", "arms": ["control", "low", "high"]}


def on_import(reply):
    return lambda call: reply if call["kind"] == "import" else None


def test_arms_arrive_by_themselves_after_an_outage(study):
    study.project.stop()
    study.project.save("1", "screening", eligible="1")
    assert "No answer from REDCap" in study.error()
    assert study.status().retry_at
    study.project.intercept = on_import((503, HTML))
    study.project.start()
    wait_for(lambda: study.status().problems)
    study.problem("will be sent again", "503")
    arms = study.arms()
    study.project.intercept = lambda call: None
    status = wait_for(lambda: (status := study.status()).written and status)
    assert (status.error, status.problems) == (None, 0)
    assert study.arms() == arms == {"1": study.project.arm("1")}


@pytest.mark.parametrize("body", [HTML, b"", b"null", b"{}", b"[1]", b'[{"study_id": "1"', b'{"error": "Busy"}'])
def test_a_200_that_is_not_records_is_a_failure_and_never_no_records(new_sqlite_study, body):
    """id3c 249 and redcapAPI 280."""
    study = new_sqlite_study().connect()
    study.enrol("1")
    study.project.intercept = lambda call: (200, body)
    study.project.save("1", "result", score="5")
    assert study.error()
    assert (study.status().problems, study.status().written, study.status().syncing) == (0, 1, True)
    study.project.intercept = lambda call: None
    study.sync()
    assert study.participant("1").outcome == 5


def test_a_record_that_breaks_the_export_blocks_no_other(new_study):
    study = new_study()
    for record in "abcde":
        study.project.save(record, "screening", eligible="1")
    study.project.intercept = lambda call: (200, b"") if "d" in call.values() else None
    study.connect()
    assert study.arms() == {record: study.project.arm(record) for record in "abce"}
    assert (study.problem("cannot be read", "200 with nothing").record, study.status().error) == ("d", None)
    study.project.intercept = lambda call: None
    assert (study.sync().problems, study.project.arm("d")) == (0, study.participant("d").arm)


def test_a_byte_order_mark_changes_nothing(new_sqlite_study):
    """ignifyr 155."""
    study = new_sqlite_study()

    def marked(call):
        return None if "marked" in call else (200, b"\xef\xbb\xbf" + study.project.answer(call | {"marked": ""})[1])

    study.project.intercept = marked
    assert study.connect().enrol("1") == study.participant("1").arm


@pytest.mark.parametrize("body", [b'{"count": 0}', HTML, b""])
def test_an_import_that_is_not_counted_stays_undelivered(new_study, body):
    """PyCap 103."""
    study = new_study().connect()
    study.project.intercept = on_import((200, body))
    assert study.enrol("1") is None
    study.problem("not written yet")
    assert (study.status().written, study.status().unwritten) == (0, 1)
    study.project.intercept = lambda call: None
    assert study.sync().unwritten == 0
    assert study.arms() == {"1": study.project.arm("1")}


def test_a_write_to_an_event_without_the_form_is_shown_and_not_repeated(new_study):
    """PyCap 142."""
    study = new_study(events=EVENTS).connect()
    study.project.events["baseline_arm_1"].remove("allocation")
    assert study.enrol("1", event="baseline_arm_1") is None
    arm = study.participant("1").arm
    study.save("1", "result", event="week_12_arm_1", score="5")
    study.problem("not designated for the event", "then sync")
    assert (study.project.count("import"), study.participant("1").outcome) == (1, 5)
    study.project.events["baseline_arm_1"].append("allocation")
    assert study.sync().problems == 0
    assert study.project.arm("1") == study.participant("1").arm == arm


def test_a_record_deleted_before_its_arm_arrives_is_not_made_again(study):
    study.project.intercept = on_import((503, b""))
    study.enrol("1")
    study.project.delete("1")
    study.sync()
    study.project.intercept = lambda call: None
    study.sync()
    study.problem("no longer in REDCap")
    assert study.project.records == {}


def test_retry_after_is_honoured_and_backoff_is_bounded(study):
    study.project.intercept = lambda call: (429, b"", {"Retry-After": "1800"})
    study.project.save("1", "screening", eligible="1")
    study.error()
    assert study.status().retry_at > after(1500)
    assert [backoff(failures, MAX_OUTAGE_WAIT) for failures in (1, 2, 3, 7, 10**6)] == [1, 2, 4, 60, 60]


@pytest.mark.slow
def test_a_thousand_records_go_in_batches_and_a_locked_one_blocks_no_other(new_study):
    """PyCap 69."""
    study = new_study()
    for number in range(1000):
        study.project.save(str(number), "screening", eligible="1")
    study.project.locked = {"517"}

    def enrol_meanwhile(call):
        if call["kind"] == "import" and "waiting" not in study.project.records:
            study.project.trigger_url = study.client.replace_redcap_trigger(study.trial).trigger_url
            study.project.save("waiting", "screening", eligible="1")

    study.project.intercept = enrol_meanwhile
    study.connect()
    arms = study.arms()
    assert {name: study.project.arm(name) for name in study.project.records} == arms | {"517": None}
    assert study.problem("locked").record == "517"
    assert list(arms).index("waiting") == 100, "a patient who is waiting goes ahead of the backlog"
    calls = study.project.calls
    assert len(calls) < 50
    assert max(len(json.loads(call["data"])) for call in calls if "data" in call) == 100
    assert calls[-1]["at"] - calls[0]["at"] > (len(calls) - 22) / 3, "the calls were not throttled"


def test_the_throttle_keeps_any_minute_far_below_redcaps_limit():
    throttle = Throttle()
    starts = [now + throttle.reserve(now) for now in [100.0] * 1000 + [9000.0] * 1000]
    assert starts[:20] == pytest.approx([100] * 20)
    assert max(sum(first <= start < first + 60 for start in starts) for first in starts[::50]) <= 200


def test_a_reading_from_a_turn_that_stalled_is_dropped(study):
    study.enrol("1")
    read, release = threading.Event(), threading.Event()

    def stall(call):
        study.project.intercept = lambda call: None
        stale = study.project.answer(dict(call))
        read.set()
        release.wait(90)
        return stale

    study.project.intercept = stall
    before = set(threading.enumerate())
    study.project.save("1", "result", score="5")
    assert read.wait(90)
    stalled = [thread for thread in set(threading.enumerate()) - before if thread.name == "redcap-turn"]
    study.project.save("1", "result", score="6")
    study.sync()
    release.set()
    for thread in stalled:
        thread.join(90)
    assert (study.participant("1").outcome, study.participant("1").revision) == (6, 1)


def connected(stack, server, project):
    client = stack.enter_context(Client(server.url, ADMIN_TOKEN))
    return Study(client, client.create_trial(TRIAL).id, project).connect()


def assert_all_arrived(study, database_url, count):
    wait_for(lambda: study.status().written == count)
    assert study.arms() == {record: study.project.arm(record) for record in study.project.records}
    database = Database(database_url)
    assert verify_trial(database, study.trial).assignments == count
    database.close()


@pytest.mark.slow
def test_a_kill_between_assignment_and_write_back_loses_nothing(database_url, project):
    with ExitStack() as stack:
        server = stack.enter_context(Server(database_url, secret_key=SECRET_KEY))
        study = connected(stack, server, project)
        project.save("by-api", "screening", status="0")
        study.rest()
        writing, release = threading.Event(), threading.Event()
        stack.callback(release.set)

        def hang(call):
            if call["kind"] == "import":
                writing.set()
                release.wait(90)
                return 500, b""
            return None

        project.intercept = hang
        project.save("by-trigger", "screening", eligible="1")
        assert writing.wait(90)
        study.client.assign(study.trial, "by-api")
        arms = study.arms()
        server.kill()
        assert (len(arms), project.arm("by-trigger"), project.arm("by-api")) == (2, None, None)
        project.intercept = lambda call: None
        server.start()
        assert_all_arrived(study, database_url, 2)
        assert study.arms() == arms

        # An orderly stop does not wait for a REDCap that never answers.
        writing.clear()
        project.intercept = hang
        project.save("last", "screening", eligible="1")
        assert writing.wait(90)
        server.kill(signal.SIGTERM)
        log = server.log()
        assert "/redcap/trigger/{secret}" in log
        assert not [text for text in (project.token, project.trigger_url.rpartition("/")[2], "by-") if text in log]


@pytest.mark.slow
def test_two_replicas_assign_and_write_each_record_once(database_url, project):
    with ExitStack() as stack:
        servers = [Server(database_url, secret_key=SECRET_KEY) for _ in range(2)]
        for server in servers:
            server.launch()
            stack.push(server)
        study = connected(stack, servers[0].wait_until_ready(), project)
        second = stack.enter_context(Client(servers[1].wait_until_ready().url, ADMIN_TOKEN))
        path = project.trigger_url.removeprefix(servers[0].url)

        def save(number):
            project.save(record := str(number // 2), "screening", eligible="1")
            second.request("POST", path, data={"project_id": "18", "record": record})
            if number % 5 == 0:
                second.assign(study.trial, record)

        with ThreadPoolExecutor(8) as pool:
            list(pool.map(save, range(60)))
        assert_all_arrived(study, database_url, 30)
        written = [row["study_id"] for call in project.calls if "data" in call for row in json.loads(call["data"])]
        assert sorted(written) == sorted(project.records)


def test_the_worker_outlives_a_database_crash(project):
    with Postgres() as postgres, running_service(postgres.url()) as service:
        study = Study(service.client, service.new_trial(), project).connect()
        crashed = threading.Event()

        def crash(call):
            if call["kind"] == "import" and not crashed.is_set():
                postgres.crash()
                crashed.set()

        project.intercept = crash
        project.save("1", "screening", eligible="1")
        assert crashed.wait(90)
        wait_for(lambda: project.arm("1"))
        assert project.save("2", "screening", eligible="1").status_code == 503
        postgres.start()
        wait_for(lambda: project.save("3", "screening", eligible="1").status_code == 204)
        wait_for(lambda: study.status().written == 2)
        study.sync()
        assert_all_arrived(study, postgres.url(), 3)


def test_a_missing_or_changed_key_says_so_and_the_right_one_resumes(new_database_url, project):
    database_url = new_database_url("sqlite")
    with running_service(database_url) as service:
        trial = Study(service.client, service.new_trial(), project).connect().trial
    project.save("1", "screening", eligible="1", trigger=False)
    for key, words in [(None, "is not set"), ("short", "too short"), ("another " + SECRET_KEY, "not the key")]:
        settings = Settings(database_url=database_url, secret_key=key)
        with in_background(settings) as url, Client(url, ADMIN_TOKEN) as client:
            study = Study(client, trial, project)
            client.sync_redcap(trial)
            wait_for(lambda: words in (study.status().error or ""))  # noqa: B023
            with pytest.raises(Conflict, match=f"IABTRIAL_SECRET_KEY.*{words}"):
                study.connect(token=None)
            if words == "not the key":
                assert study.connect().arms() == {"1": project.arm("1")}
