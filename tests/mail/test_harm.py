"""Monitors are told of the harm alert, and nobody else can tell that they were."""

from collections import Counter

import sqlalchemy as sa

from iabtrial.mail import harm
from iabtrial.store.tables.mail import harm_checks, jobs, letters
from iabtrial.trials.recording import Record, record_many
from tests.support.console import invite, signed_in
from tests.support.deaths import DEATH, HARMFUL, HARMLESS, dies
from tests.support.planned import MANAGER
from tests.support.redcap import wait_for

NOBODY = "No monitor can be mailed"


def new_trial(office, **design):
    return office.service.new_trial(HARMFUL, outcome=DEATH, policy="permuted-block", **design)


def record(office, trial, rates, reason=None):
    """The outcomes of 100 participants, in one import."""
    seen, records = Counter(), []
    for number in range(100):
        arm = office.client.assign(trial, f"P{number}").arm
        records.append(Record(f"P{number}", arm, dies(seen[arm], rates[arm]), reason=reason))
        seen[arm] += 1
    record_many(office.service.database, MANAGER, trial, records)
    checked(office)


def checked(office):
    def is_up_to_date():
        with office.service.database.write() as connection:
            connection.execute(jobs.update().where(jobs.c.job == "watch").values(retry_at=None))
            return not connection.scalar(sa.select(harm.HAS_WORK))

    wait_for(is_up_to_date)
    office.collected()


def received(office, person):
    wait_for(lambda: not office.service.database.first(letters.select()))
    return office.mailbox.to(person.email)


def test_an_alert_is_mailed_once_in_the_words_of_any_analysis(office):
    harmful, planned = new_trial(office), new_trial(office, max_participants=100, plan={"looks": 1})
    monitors = {trial: office.staff("monitor", trial) for trial in (harmful, planned)}
    manager = office.staff("manager", harmful)
    record(office, harmful, HARMFUL)
    record(office, planned, HARMLESS)
    office.client.assign(harmful, "Later")
    checked(office)
    [alert], [analysis] = (received(office, monitor) for monitor in monitors.values())
    assert alert["Subject"].replace(harmful, "") == analysis["Subject"].replace(planned, "")
    assert alert.get_content().replace(harmful, "") == analysis.get_content().replace(planned, "")
    assert received(office, manager) == []

    newcomer = office.staff("monitor", harmful)
    office.client.assign(harmful, "Later still")
    checked(office)
    assert [len(received(office, each)) for each in (newcomer, monitors[harmful])] == [1, 1]


def test_the_mail_queue_and_the_ledgers_length_are_the_same_with_harm_and_without(sqlite_office):
    office, seen = sqlite_office, []
    admin = office.staff("admin")
    trials = [new_trial(office) for _ in range(2)]
    monitors = [office.staff("monitor", trial) for trial in trials]
    managers = {trial: office.service.headers("manager", trial) for trial in trials}
    with office.outage():
        for trial, rates in zip(trials, (HARMLESS, HARMFUL), strict=True):
            record(office, trial, rates)
            if rates is HARMFUL:
                wait_for(lambda: office.service.database.first(jobs.select().where(jobs.c.error.is_not(None))))
            length = office.service.http.get(f"/trials/{trial}", headers=managers[trial]).json()["ledger_length"]
            seen.append((office.client.mail(), admin.get("/console/mail").text, length))
    assert seen[0] == seen[1]
    assert [len(received(office, monitor)) for monitor in monitors] == [0, 1]


def test_an_alert_that_lapses_is_explained_and_is_news_again_if_it_returns(sqlite_office):
    office = sqlite_office
    trial = new_trial(office)
    monitor = office.staff("monitor", trial)
    record(office, trial, HARMFUL)
    assert len(received(office, monitor)) == 1
    record(office, trial, HARMLESS, "Wrong column")
    assert "“drug” raised the harm alert on" in monitor.get(f"/console/trials/{trial}/results").text
    assert len(received(office, monitor)) == 1
    record(office, trial, HARMFUL, "Right after all")
    assert len(received(office, monitor)) == 2


def test_a_trial_that_was_never_checked_is_unless_it_is_simulated_or_locked(sqlite_office):
    office = sqlite_office
    trials = _, _, locked = new_trial(office), new_trial(office, mode="simulation"), new_trial(office)
    for trial in trials:
        record(office, trial, HARMFUL)
    office.client.close_trial(locked, "Done")
    office.client.lock(locked, "Done")
    monitors = [office.staff("monitor", trial) for trial in trials]
    checked(office)
    before = [len(received(office, monitor)) for monitor in monitors]
    with office.service.database.write() as connection:
        connection.execute(harm_checks.delete().where(harm_checks.c.trial_id.in_(trials)))
    checked(office)
    assert [len(received(office, monitor)) - count for monitor, count in zip(monitors, before, strict=True)] == [
        1,
        0,
        0,
    ]


def test_a_live_trial_with_no_monitor_to_mail_is_warned(sqlite_office):
    office, client = sqlite_office, sqlite_office.client
    trial = new_trial(office)
    manager = office.staff("manager", trial)

    def is_warned():
        on_the_page = NOBODY in manager.get(f"/console/trials/{trial}/manage").text
        assert on_the_page == (NOBODY in " ".join(client.trial(trial).warnings))
        return on_the_page

    invite(office.service.http, "monitor", trial)
    assert is_warned()
    monitor = office.staff("monitor", trial)
    assert not is_warned()
    client.request("POST", f"/people/{monitor.person['id']}/disable")
    assert is_warned()
    assert (
        NOBODY
        not in office.service.http.get(f"/trials/{trial}", headers=office.service.headers("coordinator", trial)).text
    )
    assert client.trial(new_trial(office, mode="simulation")).warnings == []


def test_so_is_every_live_trial_of_a_service_that_sends_no_mail(sqlite_service):
    trial = sqlite_service.client.create_trial({"id": "unwatched", "arms": ["a", "b"]})
    [warning] = trial.service_warnings
    assert NOBODY in warning and "IABTRIAL_SMTP_HOST" in warning
    assert warning in signed_in(sqlite_service.http, "admin").get("/console/trials/unwatched/manage").text
