"""From a design with a time to an event to corrected follow-up, in Chromium."""

import uuid

from tests.support.browser import PHONE
from tests.support.console import invite
from tests.support.follow_up import held


def test_a_nurse_follows_a_participant_up(sqlite_service, person, tmp_path):
    service, page, trial = sqlite_service, person.page, f"heart-{uuid.uuid4().hex[:6]}"
    person.accept(invite(service.http, "admin")["link"])
    page.goto(f"{service.url}/console/new-trial")
    person.open("What is the outcome")
    person.fill(
        {"Short ID": trial, "Arms": "Usual care\nClinic", "Maximum sample size": "200", "Outcome": "Readmission"}
    )
    person.choose("Time to an event", "Higher, or yes")
    person.press("Create the trial")
    person.inspect("follow-up-design", "Horizon: Fill this in")
    person.fill({"Horizon": "180"})
    person.press("Create the trial")
    assert service.client.trial(trial).outcome["horizon"] == 180
    service.http.post(f"/trials/{trial}/open", json={"reason": "Approved"})
    assigned = service.client.assign(trial, "H-1").assigned_at

    page.set_viewport_size(PHONE)
    page.context.clear_cookies()
    person.accept(invite(service.http, "coordinator", trial)["link"])
    page.goto(f"{service.url}/console/trials/{trial}/participant?id=H-1")
    person.choose("Clinic")
    page.get_by_label("Date", exact=True).fill(assigned[:10])
    person.press("Save")
    person.inspect("follow-up-record", "Say whether the event has happened")
    person.choose("No, event-free so far")
    person.press("Save")
    assert held(service, trial) == [(0, False, "pending")]

    for days in ("90", "60"):
        person.choose("No, event-free so far")
        person.fill({"Or days since assignment": days})
        person.press("Save")
    person.inspect("follow-up-shorter", "Event-free at 90 days", "Use “Correct the record”")
    person.follow("Correct the record")
    person.choose("Yes")
    person.fill({"Or days since assignment": "60", "Reason": "Found in the hospital's notes"})
    person.inspect("follow-up-correct")
    page.locator("main button.primary").click()
    person.inspect("follow-up-corrected", "Event at 60 days", "Event-free at 90 days → Event at 60 days")
    assert held(service, trial) == [(60, True, "complete")]

    service.client.assign(trial, "H-2")
    service.client.record(trial, "H-2", time=10, event=False)
    (tmp_path / "visits.csv").write_text("id,time,event\nH-2,30,0\n")
    page.goto(f"{service.url}/console/trials/{trial}/upload")
    page.locator("input[type=file]").set_input_files(tmp_path / "visits.csv")
    person.press("Preview")
    person.inspect("follow-up-upload", "counted but not listed")
    person.press("Save these changes")
    assert held(service, trial)[1] == (30, False, "pending")
