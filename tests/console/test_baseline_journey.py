"""From a design with a checklist and covariates to a corrected participant, in Chromium."""

import uuid

from playwright.sync_api import expect

from tests.support.browser import PHONE
from tests.support.console import invite, signed_in
from tests.support.person import SCRIPT


def test_a_nurse_enrols_with_a_checklist_meets_a_twin_and_corrects(sqlite_service, person, tmp_path):
    service, page, trial = sqlite_service, person.page, f"knee-{uuid.uuid4().hex[:6]}"
    person.accept(invite(service.http, "admin")["link"])
    page.goto(f"{service.url}/console/new-trial")
    person.open("more than one site", "balanced on", "predict the outcome", "eligibility checklist")
    person.fill(
        {"Short ID": trial, "Arms": "Usual care\nExercise", "Maximum sample size": "200", "Sites": "Leeds\nYork"}
    )
    person.fill({"Strata": "Sex: female, male", "Covariates": "Age: number from 18 to 110\nStatus: fit, frail"})
    person.fill({"Eligibility checklist": f"Consent: Has given written consent\nPain: Has knee pain {SCRIPT}"})
    person.choose("Lower, or no")
    person.press("Create the trial")
    person.inspect("baseline-design", "'Status' clashes with the column 'status'")
    person.fill({"Covariates": "Age: number from 18 to 110\nSmoker: no, yes"})
    person.press("Create the trial")
    made = service.client.trial(trial)
    assert made.covariates == {"Age": {"kind": "number", "min": 18, "max": 110}, "Smoker": {"levels": ["no", "yes"]}}
    service.client.open_trial(trial, "Approved")

    page.set_viewport_size(PHONE)
    page.context.clear_cookies()
    person.accept(invite(service.http, "coordinator", trial, "Leeds", "Leeds nurse")["link"])

    def enter(participant_id, age):
        page.goto(f"{service.url}/console/trials/{trial}/enrol")
        person.fill({"Participant ID": participant_id, "Age": age})
        person.choose("female", "Has given written consent")

    enter("LDS-001", "71 years")
    person.press("Continue")
    person.inspect("baseline-enrol", "Enter a number", "unless this is true")
    person.fill({"Age": "71"})
    person.choose(f"Has knee pain {SCRIPT}")
    person.press("Continue")
    person.press("Confirm and assign")
    person.inspect("baseline-slip", "Randomised by", "Leeds nurse")
    arm = page.locator(".arm").inner_text()

    enter("LDS-OO1", "")
    person.choose(f"Has knee pain {SCRIPT}")
    person.press("Continue")
    person.press("Confirm and assign")
    person.inspect("baseline-twin", "Is this person already enrolled?", "unless this is true", "Not known")
    assert service.client.trial(trial).enrolled == 1

    person.follow("LDS-001")
    person.follow("Correct the ID or baseline")
    person.fill({"Participant ID": "LDS-010", "Age": "", "Reason": "Read from the wrong notes"})
    page.get_by_label("Smoker").select_option("yes")
    person.inspect("baseline-correct")
    person.press("Save the correction")
    person.inspect("baseline-corrected", "Participant LDS-010", "As randomised", "LDS-001", arm)
    assert service.client.participant(trial, "LDS-010").covariates == {"Smoker": "yes"}

    (tmp_path / "ages.csv").write_text("participant_id,Age\nLDS-010,64\n")
    person.follow("Upload")
    page.get_by_label("File", exact=False).first.set_input_files(tmp_path / "ages.csv")
    person.fill({"Reason for corrections": "From the screening log"})
    person.press("Preview")
    person.inspect("baseline-upload", "Age: not known → 64")
    person.press("Save these changes")
    expect(page.get_by_role("heading", name="File saved")).to_be_visible()
    assert service.client.participant(trial, "LDS-010").covariates == {"Age": 64, "Smoker": "yes"}


def test_only_a_twin_that_the_person_can_see_is_asked_about(sqlite_service):
    service, trial = sqlite_service, sqlite_service.new_trial(sites=["Leeds", "York"])
    service.client.assign(trial, "LDS-001", site="Leeds")
    path = f"/console/trials/{trial}/enrol"
    york = signed_in(service.http, "coordinator", trial, "York")
    assert "LDS-001" not in york.fill(path, {"participant_id": "LDS 001"}).text
    leeds = signed_in(service.http, "coordinator", trial, "Leeds")
    asked = leeds.fill(path, {"participant_id": "LDS001"})
    refusal = leeds.submit(asked)
    assert (refusal.status, "unless this is true" in refusal.text) == (422, True)
    assert "Participant assigned" in leeds.submit(asked, {"different": "yes"}).text
    assert "Already assigned" in leeds.submit(asked, {"different": "yes"}).text
    service.client.amend(trial, {"id_pattern": "LDS-##"}, "Version 2")
    assert "already enrolled?" not in leeds.fill(path, {"participant_id": "LDS-01"}).text
    assert "does not have this trial's form" in leeds.fill(path, {"participant_id": "LDS-1"}).text


def test_a_correction_form_can_be_sent_twice_but_never_undoes_another(sqlite_service):
    service, trial = sqlite_service, sqlite_service.new_trial(covariates={"age": {"kind": "number"}})
    service.client.assign(trial, "P1", covariates={"age": 17})
    nurse = signed_in(service.http, "coordinator", trial)
    stale = nurse.get(f"/console/trials/{trial}/participant/correct-baseline", id="P1")
    service.client.correct_baseline(trial, "P1", "Mistyped", revision=0, covariates={"age": 71})
    change = {"new_participant_id": "P2", "reason": "Mistyped"}
    fresh = nurse.submit(stale, change)
    assert (fresh.status, fresh.values["covariates.age"]) == (409, "71")
    assert ["Participant P2" in nurse.submit(fresh, change).text for _ in range(2)] == [True, True]
    saved = service.client.participant(trial, "P2")
    assert (saved.covariates, saved.revision) == ({"age": 71}, 2)


def test_the_design_form_reads_back_what_it_wrote(sqlite_service):
    covariates = {"change": {"kind": "number", "max": -0.5}, "stage": {"levels": ["1, early", "number"]}}
    design = {"covariates": covariates, "eligibility": {"adult": "Age: 18 or over"}, "id_pattern": "@-##"}
    trial = sqlite_service.new_trial(**design)
    admin = signed_in(sqlite_service.http, "admin")
    page = admin.get(f"/console/trials/{trial}/amend")
    added = {"covariates": page.values["covariates"] + "\nage: Number", "eligibility": "", "id_pattern": ""}
    admin.submit(page, added)
    saved = sqlite_service.client.trial(trial)
    assert (saved.covariates, saved.eligibility, saved.id_pattern) == (
        covariates | {"age": {"kind": "number"}},
        None,
        None,
    )
