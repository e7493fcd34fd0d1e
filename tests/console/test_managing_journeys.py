"""A multi-site trial from draft to lock, in Chromium, as each role sees it."""

import os
import uuid

from playwright.sync_api import expect

from iabtrial.verification.verify import verify_trial
from tests.support.console import invite
from tests.support.person import SCRIPT
from tests.trials.test_recruitment import assign_days_ago

SITES = ["Leeds", "St James's, York", SCRIPT]


def running_trial(service, monkeypatch):
    """Eleven people at Leeds, assigned over three months. The first six are complete."""
    design = {"strata": {"Sex": ["Female", "Male"]}, "covariates": {"Age": {"kind": "number"}}}
    trial = service.new_trial(title="Knee study", sites=SITES, outcome_due={"days": 28}, max_participants=60, **design)
    client = service.client
    client.change_site(trial, "Leeds", "Agreed", target=20, cap=25)
    for number, days in enumerate(range(88, 0, -8)):
        baseline = {"strata": {"Sex": "Male" if number % 3 else "Female"}, "covariates": {"Age": 50 + number}}
        assign_days_ago(service, monkeypatch, trial, days, site="Leeds", **baseline)
        if number < 6:
            client.record(trial, f"D{days}", treatment=client.participant(trial, f"D{days}").arm, outcome=number + 0.25)
    client.correct_baseline(trial, "D88", "Mistyped", revision=1, new_participant_id="L-001")
    client.record(trial, "L-001", outcome=7.75, reason="Checked the source", revision=2)
    return trial


def inspect_report(someone, name, *texts):
    someone.inspect(name, *texts)
    if folder := os.environ.get("IABTRIAL_TESTS_SCREENSHOTS"):
        someone.page.pdf(path=f"{folder}/{name}.pdf")


def test_an_admin_drafts_a_trial_and_opens_it(sqlite_service, person):
    page, trial = person.page, f"knee-{uuid.uuid4().hex[:6]}"
    sqlite_service.new_trial(sites=["Another trial's site"])
    person.accept(invite(sqlite_service.http, "admin")["link"])
    person.follow("Create a trial")
    person.open("more than one site", "due at a set time")
    person.fill({"Short ID": trial, "Arms": "a\nb", "Maximum sample size": "60", "Sites": "Leeds, York, Hull"})
    person.fill({"Days until the outcome is due": "28"})
    person.choose("Lower, or no")
    person.press("Create the trial")
    expect(page.get_by_role("alert")).to_contain_text("Sites: “Leeds, York, Hull” looks like several sites")
    person.fill({"Sites": 'Leeds\n"St James\'s, York"'})
    person.press("Create the trial")
    person.inspect("draft", "This is a draft")
    person.follow("Edit the design")
    person.open("a rehearsal")
    person.choose("Simulation or training")
    person.fill({"Days of grace": "3"})
    person.press("Save the design")
    made = sqlite_service.client.trial(trial)
    assert (made.sites, made.mode, made.outcome_due) == (SITES[:2], "simulation", {"days": 28, "grace_days": 3})
    person.follow("Manage the sites")
    person.follow("Leeds")
    person.fill({"Target": "30"})
    person.press("Save")
    person.inspect("recruitment-draft", "0 of 30")
    person.follow("Enrol")
    person.sees("has not opened yet")
    person.follow("Manage")
    person.follow("Open the trial")
    person.fill({"Reason": "Approved"})
    person.press("Open the trial")
    person.sees("Enrolling")
    person.follow("Invite a person")
    expect(page.get_by_label("Site (optional)").locator("option")).to_have_text(["Choose…", *SITES[:2]])
    person.fill({"Full name": "York nurse", "Username": trial})
    page.get_by_label("Site (optional)").select_option(SITES[1])
    person.press("Invite")
    page.reload()
    person.sees(f"Coordinator in {trial} at {SITES[1]}")
    verify_trial(sqlite_service.database, trial)


def test_a_manager_runs_the_sites_and_locks_the_data(sqlite_service, person, monkeypatch):
    client, trial = sqlite_service.client, running_trial(sqlite_service, monkeypatch)
    person.accept(invite(sqlite_service.http, "manager", trial)["link"])
    person.follow("Recruitment")
    person.follow("Leeds")
    person.fill({"Target": "30", "Reason": "Recruiting well"})
    person.press("Save")
    person.inspect("site-error", "Target: The target of 30 is above the cap of 25.")
    client.change_site(trial, "Leeds", "Someone else's audit", status="paused")
    person.fill({"Cap": "40"})
    person.press("Save")
    person.inspect("recruitment", "11 of 30", "Paused", "Mean (SD)", SCRIPT)
    person.follow("Open report")
    inspect_report(person, "open-report", "nothing by arm", "3 upcoming, 1 due and 1 overdue")
    person.page.go_back()
    person.follow("Participants")
    person.follow("Complete")
    person.follow("L-001")
    person.inspect("history-blinded", "D88 → L-001", "Data corrected")
    expect(person.page.get_by_text("7.75")).to_have_count(0)

    client.close_trial(trial, "Done")
    person.follow("Manage")
    person.follow("Lock the data")
    person.inspect("lock", "5 participants are still pending")
    client.retract(trial, "L-001", "outcome", "Another person's", revision=3)
    person.fill({"Reason": "Follow-up is over"})
    person.choose("I understand that this cannot be undone")
    person.press("Lock the data")
    person.sees("Nothing was locked, because 6 participants")
    person.press("Lock the data")
    assert client.trial(trial).status == "locked"


def test_a_coordinator_sees_what_is_overdue_and_why_a_site_refuses(sqlite_service, person, monkeypatch):
    trial = running_trial(sqlite_service, monkeypatch)
    sqlite_service.client.change_site(trial, "Leeds", "Enough", target=None, cap=11)
    invited = invite(sqlite_service.http, "coordinator", trial, "Leeds")
    second_site = {name: invited[name] for name in ("name", "username")} | {"site": SITES[1], "trial_id": trial}
    sqlite_service.http.post("/people", json=second_site | {"role": "coordinator"}).raise_for_status()
    person.accept(invited["link"])
    person.fill({"Participant ID": "L-100"})
    person.choose(SITES[1], "Leeds", "Male")
    person.press("Continue")
    person.inspect("site-full", "The site 'Leeds' has reached its cap")
    person.follow("Participants")
    person.inspect("worklist-timed", "outcome overdue", "outcome due", "outcome upcoming")
    person.follow("Overdue")
    expect(person.page.locator("tbody th")).to_have_text(["D40"])
    person.follow("Complete")
    person.follow("L-001")
    person.inspect("history", "D88 → L-001", "0.25 → 7.75", "Checked the source")


def test_a_monitor_filters_the_audit_trail_and_prints_the_report(sqlite_service, person, monkeypatch):
    page, trial = person.page, running_trial(sqlite_service, monkeypatch)
    person.accept(invite(sqlite_service.http, "monitor", trial, name="Chair")["link"])
    person.follow("Audit trail")
    person.fill({"Participant ID": "Nobody"})
    person.press("Filter")
    person.sees("Participant ID: Nobody has had the ID")
    person.fill({"Participant ID": "D88", "From (UTC)": sqlite_service.client.trial(trial).created_at[:10]})
    person.press("Filter")
    person.inspect("audit-filtered", "D88 → L-001", "Data corrected")
    assert len(person.download("Download these entries as CSV").read_text().splitlines()) == 5
    page.get_by_label("Person").select_option("Chair")
    person.press("Filter")
    person.sees("There is no such entry")
    person.follow("Downloads")
    person.follow("DMC report")
    inspect_report(person, "committee-report", "Randomised (n = 11)", "Site “Leeds”")
