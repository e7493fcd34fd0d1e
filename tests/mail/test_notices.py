"""Mail about a trial says no more than its reader may see when it leaves."""

from datetime import UTC, datetime
from email import message_from_bytes

import pytest

from iabtrial.mail.collecting import next_round
from iabtrial.mail.smtp import message
from iabtrial.store.clock import timestamp
from iabtrial.store.tables.mail import jobs
from tests.support.mail import path_of
from tests.support.redcap import wait_for
from tests.support.service import enrol
from tests.trials.test_recruitment import assign_days_ago

HEADERS = {"From", "To", "Subject", "Date", "Message-ID", "Auto-Submitted", "MIME-Version"}
HEADERS |= {"Content-Type", "Content-Transfer-Encoding"}
ENCODED = "=?utf-8?q?x=0D=0ABcc=3A_y?="


def test_a_confirmation_goes_once_to_whoever_enrolled_and_users_text_stays_in_its_body(office):
    trial = office.service.new_trial(title=ENCODED, sites=["Leeds"])
    nurse, colleague = (office.staff("coordinator", trial, "Leeds", ENCODED) for _ in range(2))
    arm = nurse.enrol(trial, ENCODED)
    nurse.enrol(trial, ENCODED)
    office.client.assign(trial, "By a program", site="Leeds")
    office.client.record(trial, ENCODED, treatment=arm, outcome=123.456)
    office.drained()
    [mail] = office.mailbox.to(nurse.email)
    assert f"Participant: {ENCODED}\r\nAssigned to: {arm}" in mail.get_content()
    assert "123.456" not in mail.get_content()
    assert (set(mail), mail["Subject"]) == (HEADERS, f"[{trial}] Assignment confirmed")
    assert nurse.get(path_of(mail)).status == 200
    assert office.mailbox.to(colleague.email) == []


def test_no_header_is_decoded_or_split():
    address = f"{ENCODED.lower() * 4}@example.org"
    parsed = message_from_bytes(message("a@example.org", address, "Subject", "Text\n.\nBcc: b@example.org"))
    assert (set(parsed), parsed["To"]) == (HEADERS, address)
    with pytest.raises(ValueError, match="one line"):
        message("a@example.org", "b@example.org", "Subject\r\nBcc: c@example.org", "Text")


def test_the_reader_is_judged_when_the_mail_leaves(sqlite_office):
    office, client = sqlite_office, sqlite_office.client
    trial = office.service.new_trial(sites=["Leeds", "York"])
    staff = stays, moved, promoted, removed, disabled = [office.staff("coordinator", trial, "Leeds") for _ in range(5)]
    with office.outage():
        for number, nurse in enumerate(staff):
            nurse.enrol(trial, f"P{number}")
        office.collected()
        client.correct_baseline(trial, "P0", "Mistyped", revision=0, new_participant_id="Q9")
        client.mark_in_error(trial, "Q9", "Not eligible")
        for nurse, role, site in ((moved, "coordinator", "York"), (promoted, "manager", None)):
            client.invite(nurse.person["name"], nurse.person["username"], role, trial_id=trial, site=site, replace=True)
        client.remove_site(removed.person["id"], trial, "Leeds")
        client.request("POST", f"/people/{disabled.person['id']}/disable")
    assert [len(office.mailbox.to(nurse.email)) for nurse in staff] == [1, 0, 0, 0, 0]
    text = office.mailbox.wait(stays.email).get_content()
    assert "Participant: Q9" in text and "marked in error" in text


def test_monitors_are_told_of_a_look_in_words_that_do_not_depend_on_it(sqlite_office):
    office, texts, decisions = sqlite_office, set(), set()
    for effect in (-50, 50):
        trial = office.service.new_trial(["control", "drug"], max_participants=60, plan={"looks": 1})
        monitor, manager = office.staff("monitor", trial), office.staff("manager", trial)
        enrol(office.service, trial, 60, effect=effect)
        office.drained()
        texts |= {
            (mail["Subject"] + mail.get_content()).replace(trial, "") for mail in office.mailbox.to(monitor.email)
        }
        assert office.mailbox.to(monitor.email)
        decisions.add(office.client.analysis(trial).plan.decision)
        assert office.mailbox.to(manager.email) == []
    assert len(decisions) == 2
    [text] = texts
    assert "An analysis is ready" in text


def test_a_simulated_trial_sends_nothing(sqlite_office):
    trial = sqlite_office.service.new_trial(mode="simulation")
    nurse = sqlite_office.staff("coordinator", trial)
    nurse.enrol(trial, "P1")
    sqlite_office.drained()
    assert sqlite_office.mailbox.to(nurse.email) == []


def a_day_passes(office):
    job = jobs.c.job == "remind"
    wait_for(lambda: office.service.database.first(jobs.select().where(job))["retry_at"])
    with office.service.database.write() as connection:
        connection.execute(jobs.update().where(job).values(retry_at=None))
    assert wait_for(lambda: office.service.database.first(jobs.select().where(job))["retry_at"]) > timestamp()


def test_a_reminder_counts_who_is_overdue_at_the_readers_sites_when_it_leaves(office, monkeypatch):
    sites = ["Leeds", "York", "Hull"]
    trial = office.service.new_trial(sites=sites, outcome_due={"days": 28})
    leeds, york, hull = (office.staff("coordinator", trial, site) for site in sites)
    manager, monitor = office.staff("manager", trial), office.staff("monitor", trial)
    for days, site in ((60, "Leeds"), (50, "Leeds"), (40, "York"), (30, "Hull")):
        assign_days_ago(office.service, monkeypatch, trial, days, site=site)
    with office.outage():
        a_day_passes(office)
        a_day_passes(office)
        assert office.client.mail().waiting == 3
        office.client.record(trial, "D40", treatment="low", outcome=1)
    assert [len(office.mailbox.to(each.email)) for each in (leeds, manager, york, hull, monitor)] == [1, 1, 0, 0, 0]
    mail = office.mailbox.wait(leeds.email)
    assert "2 participants at Leeds" in mail.get_content() and "D60" not in mail.get_content()
    page = leeds.get(path_of(mail))
    assert "D60" in page.text
    assert "D30" not in manager.get(path_of(mail)).text


def test_the_next_round_is_at_six():
    for hour, day in ((5, 1), (6, 2), (23, 2)):
        assert next_round(datetime(2030, 1, 1, hour, tzinfo=UTC)) == datetime(2030, 1, day, 6, tzinfo=UTC)
