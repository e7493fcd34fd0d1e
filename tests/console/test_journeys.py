"""Each role's whole journey in Chromium."""

import re
import uuid

import pyotp
from playwright.sync_api import expect

from iabtrial.verification.archive import verify_archive
from tests.redcap.study import Study
from tests.support.blinded import blinded_trial, kit_list
from tests.support.browser import DESKTOP, PHONE
from tests.support.console import PASSWORD, invite
from tests.support.mail import mailing_service, path_of
from tests.support.person import SCRIPT, Person
from tests.support.provider import describe, provider, service_with
from tests.support.redcap import Redcap, wait_for
from tests.support.service import enrol

ARMS = ["Usual care", SCRIPT, "Exercise & advice"]


def test_a_coordinator_on_a_phone(sqlite_service, person):
    service, page = sqlite_service, person.page
    outcome = {"name": "Pain score", "min": 0, "max": 100}
    strata = {"Age": ["Under 65", "65 or over"]}
    trial = service.new_trial(ARMS, title="Knee pain study", sites=["Leeds", "York"], strata=strata, outcome=outcome)
    invited = invite(service.http, "coordinator", trial, "Leeds", "Leeds nurse")
    page.set_viewport_size(PHONE)
    page.goto(invited["link"])
    person.inspect("welcome", "Leeds nurse")
    person.accept(invited["link"])
    person.follow("Participants")
    person.inspect("worklist-empty", "Nothing is due")
    person.follow("Enrol a participant")
    person.fill({"Participant ID": "L-001"})
    person.press("Continue")
    person.inspect("enrol-error", "Choose one.")
    expect(page.get_by_role("alert")).to_be_focused()
    expect(page.get_by_label("Participant ID")).to_have_value("L-001")
    person.choose("Under 65")
    person.press("Continue")
    person.inspect("confirm", "L-001", "Leeds", "Under 65")
    assert service.client.trial(trial).enrolled == 0

    page.get_by_role("button", name="Confirm and assign").dblclick()
    person.inspect("assigned", "Participant assigned", "GMT+9")
    arm = service.client.participant(trial, "L-001").arm
    page.reload()
    page.emulate_media(media="print")
    expect(page.locator(".arm")).to_have_text(arm)
    expect(page.get_by_role("button", name="Print")).to_be_hidden()
    page.emulate_media(media="screen")
    page.go_back()
    person.inspect("already-assigned", "Already assigned", "No new assignment was made", arm)
    assert service.client.trial(trial).enrolled == 1

    person.follow("Enrol another")  # This time by keyboard alone.
    expect(page.get_by_label("Participant ID")).to_be_focused()
    page.keyboard.type("L-002")
    for key in ("Tab", "ArrowDown", "Enter"):
        page.keyboard.press(key)
    expect(page.get_by_role("button", name="Confirm and assign")).to_be_visible()
    for _ in range(12):
        if page.evaluate("document.activeElement.textContent") != "Confirm and assign":
            page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    person.sees("Participant assigned", "65 or over")

    person.follow("Participants")
    person.inspect("worklist", "L-001", "L-002", "Treatment and outcome due")
    person.fill({"Find a participant ID": "001"})
    person.press("Search")
    expect(page.get_by_text("L-002")).to_have_count(0)
    person.follow("L-001")
    person.choose(SCRIPT)
    person.fill({"Outcome: Pain score": "415"})
    person.press("Save")
    person.inspect("record-error", "out of range")
    expect(page.get_by_label(SCRIPT)).to_be_checked()
    person.fill({"Outcome: Pain score": "41,5"})
    person.press("Save")
    person.inspect("record", "Saved.", "Complete", "41.5", SCRIPT)
    person.follow("Correct the record")
    person.fill({"Outcome: Pain score": "45.1", "Reason": "Digits swapped"})
    person.inspect("correct")
    person.press("Correct the record")
    person.sees("45.1")

    person.follow("Upload")
    person.inspect("upload")
    rows = f"participant_id,received,outcome\nL-001,{SCRIPT},44\nL-002,Usual care,60\n".encode()
    page.get_by_label("File", exact=True).set_input_files(
        {"name": "week 12.csv", "mimeType": "text/csv", "buffer": rows}
    )
    person.press("Preview")
    person.inspect("upload-problems", "Nothing is saved", "give a reason")
    person.fill({"Reason for corrections": "Checked against the source"})
    person.press("Preview again")
    person.inspect("upload-preview", "Correction", "44")
    assert service.client.participant(trial, "L-002").outcome is None
    person.press("Save these changes")
    person.sees("week 12.csv is saved")
    assert [service.client.participant(trial, each).outcome for each in ("L-001", "L-002")] == [44, 60]
    assert {entry.actor for entry in service.client.audit(trial) if "sequence" in entry.data} == {"Leeds nurse"}

    page.goto(f"{service.url}/console/trials/{trial}/results")
    person.inspect("forbidden", "Not allowed")
    person.follow("Leeds nurse")
    person.inspect("account", "Coordinator in")
    person.press("Sign out")
    person.inspect("sign-in", "You are signed out")
    page.go_back()
    person.fill({"Username": invited["username"], "Password": PASSWORD})
    person.press("Sign in")
    person.sees("Your account")


def test_a_monitor(sqlite_service, person):
    service, page = sqlite_service, person.page
    trial = service.new_trial(ARMS, title=f"Rehearsal {SCRIPT}", mode="simulation", seed=1, max_participants=200)
    person.accept(invite(service.http, "monitor", trial, name="Committee chair")["link"])
    person.sees("Nobody has been assigned yet")
    enrol(service, trial, 40)
    page.reload()
    person.inspect("results", "Simulated trial.", "On the present data", "Compliance matrix", f"Took {SCRIPT}", "ITT")
    expect(page.locator(".chart > svg")).to_have_count(3)
    expect(page.locator(".legend")).to_contain_text(SCRIPT)
    expect(page.locator(".chart > svg").first).to_contain_text("<script>")
    person.follow("DMC report")
    person.sees("Simulated trial.", "Monitoring report")
    page.go_back()
    person.follow("Audit trail")
    person.inspect("audit", "Simulated trial.", "Committee chair", "Unblinded data viewed")
    page.get_by_label("Event").select_option("Participant assigned")
    person.press("Filter")
    expect(page.locator("tbody tr")).to_have_count(40)
    person.follow("Downloads")
    person.inspect("downloads", "Simulated trial.")
    assert len(person.download("Participants as CSV").read_text().splitlines()) == 41


def test_an_admin(sqlite_service, person):
    service, page, trial = sqlite_service, person.page, f"sleep-{uuid.uuid4().hex[:6]}"
    person.accept(invite(service.http, "admin", name="Trial office")["link"])
    person.follow("Create a trial")
    person.fill({"Title": "Sleep study", "Short ID": trial, "Arms": "\n".join(ARMS), "Maximum sample size": "many"})
    person.press("Create the trial")
    person.inspect("create-error", "Enter a whole number", "Choose one.")
    person.fill({"Maximum sample size": "300"})
    person.choose("Lower, or no")
    person.open("how arms are allocated")
    expect(page.get_by_label("Allocation ratio")).to_be_hidden()
    page.get_by_label("Allocation method").select_option("permuted-block")
    person.fill({"Allocation ratio": "2:1:1"})
    person.press("Create the trial")
    made = service.client.trial(trial)
    assert (made.arms, made.policy["ratio"], made.outcome["higher_is_better"]) == (ARMS, [2, 1, 1], False)

    person.follow("Open the trial")
    person.fill({"Reason": "Approved"})
    person.press("Open the trial")
    person.follow("Invite a person")
    person.fill({"Full name": "Ward nurse", "Username": f"nurse@{trial}.example.org"})
    person.inspect("invite")
    person.press("Invite")
    person.inspect("link", "/console/welcome/")
    page.reload()
    person.inspect("person", "Invited", f"Coordinator in {trial}")
    person.press("Disable the account")
    person.sees("Disabled")
    person.follow("People")
    person.inspect("people")
    person.follow("Tokens")
    person.follow("Issue a token")
    person.fill({"Name": trial})
    person.choose("Admin: manages every trial, person and token")
    person.press("Issue")
    headers = {"Authorization": f"Bearer {page.locator('#secret').inner_text()}"}
    assert service.http.get("/trials", headers=headers).status_code == 200
    person.follow("Done")
    person.inspect("tokens")
    person.follow("Access log")
    person.inspect("access-log", "Ward nurse")

    enrol(service, trial, 4)
    person.follow("Trials")
    person.inspect("trials")
    person.follow("Sleep study")
    person.follow("Amend the design")
    person.fill({"Maximum sample size": "400", "Reason": "Protocol version 2"})
    person.press("Save the amendment")
    for step in ("Pause enrolment", "Resume enrolment", "Close an arm"):
        person.follow(step)
        person.fill({"Reason": "The committee's decision"})
        if step == "Close an arm":
            person.choose(SCRIPT, "I understand that this cannot be undone")
            person.inspect("close-arm")
        person.press(step)
    person.inspect("manage", "300 → 400", "Closed arms")
    person.follow("REDCap")
    person.sees("not connected")
    person.follow("Participants")
    person.follow("Everyone")
    person.follow("P0")
    person.follow("Mark as assigned in error")
    person.fill({"Reason": "Not eligible"})
    person.press("Mark as assigned in error")
    person.sees("This assignment was made in error")

    person.follow("Manage")
    for step in ("Close the trial", "Lock the data"):
        person.follow(step)
        person.fill({"Reason": "Follow-up is over"})
        person.choose("I understand that this cannot be undone")
        person.press(step)
    person.follow("Download the archive")
    person.inspect("unblind", "It is logged")
    person.fill({"Reason": "Final analysis"})
    person.press("Open the results")
    assert verify_archive(person.download("Trial archive")).trial_id == trial
    person.press("Close them")
    person.follow("Results")
    person.sees("Open unblinded results")


def test_an_admin_sees_what_is_stuck_in_redcap_and_settles_it(sqlite_service, person):
    client, trial = sqlite_service.client, sqlite_service.new_trial()
    person.accept(invite(sqlite_service.http, "admin", name="Data manager")["link"])
    with Redcap() as project:
        study = Study(client, trial, project).connect()
        try:
            project.save("R1", "screening", eligible="1")
            wait_for(lambda: project.arm("R1"))
            client.record(trial, "R1", outcome=1)
            client.assign(trial, SCRIPT)
            project.save("R1", "result", score="2")
            study.rest()
            person.page.goto(f"{sqlite_service.url}/console/trials/{trial}/redcap")
            person.inspect("redcap", "Needs attention", f"no record to take the arm of: {SCRIPT}")
            person.follow("See the record that needs attention")
            person.inspect("redcap-problems", "1 here and 2 in REDCap")
            person.follow("Settle the conflict")
            person.choose("Take REDCap's value, as a correction")
            person.fill({"Reason": "Checked against the source"})
            person.inspect("redcap-settle")
            person.press("Settle")
            person.sees("No record needs attention")
        finally:
            client.disconnect_redcap(trial, "End of the test")
    [correction] = [entry for entry in client.audit(trial) if entry.kind == "corrected"]
    assert (correction.actor, correction.data["after"]["outcome"]) == ("Data manager", 2)


def test_a_manager_and_a_two_site_coordinator(sqlite_service, person):
    page, trial = person.page, sqlite_service.new_trial(title="Knee pain study", sites=["Leeds", "York", "Hull"])
    sqlite_service.client.assign(trial, "H-1", site="Hull")
    person.accept(invite(sqlite_service.http, "manager", trial)["link"])
    person.follow("Participants")
    person.follow("H-1")
    person.inspect("manager-marks", "Mark as assigned in error")
    person.follow("People")
    person.follow("Invite a person")
    person.fill({"Full name": "Roving nurse", "Username": uuid.uuid4().hex})
    page.get_by_label(re.compile("^Site")).select_option("Leeds")
    person.inspect("manager-invite")
    person.press("Invite")
    link = page.locator("#secret").inner_text()
    person.follow("Done")
    person.follow("Add or change a role or site")
    page.get_by_label(re.compile("^Site")).select_option("York")
    person.press("Invite")
    person.inspect("manager-person", "at Leeds, York")
    person.accept(link)
    person.fill({"Participant ID": "Y-1"})
    person.choose("York")
    person.inspect("two-sites-enrol", "Coordinator at Leeds, York")
    person.press("Continue")
    person.sees("Y-1", "York")


def test_single_sign_on_and_a_required_second_factor(browser, new_database_url):
    with (
        provider() as issuer,
        service_with(issuer, new_database_url("sqlite")) as service,
        browser.new_context() as tab,
    ):
        invited = service.client.invite("Trial office", "office", "admin", email="office@example.org")
        service.client.require_second_factor(invited.id)
        describe(issuer, "office", email="office@example.org", email_verified=True)
        person = Person(tab, service.url)

        def sign_on():
            """The provider's own form loads outside files, so its answer is fetched without showing it."""
            start = person.page.get_by_role("link", name="Use single sign-on").get_attribute("href")
            there = tab.request.get(service.url + start, max_redirects=0).headers["location"]
            person.page.goto(tab.request.post(there, form={"sub": "office"}, max_redirects=0).headers["location"])

        person.page.goto(service.url)
        person.inspect("sign-on")
        sign_on()
        person.inspect("new-factor", "Your admin requires")
        person.fill({"Code": pyotp.TOTP(person.page.locator("#key").inner_text()).now()})
        person.press("Turn it on")
        person.inspect("recovery-codes")
        codes = person.page.locator("#secret").inner_text().split()
        person.press("Sign out")
        sign_on()
        person.inspect("code", "Enter your code")
        person.fill({"Code": codes[0]})
        person.press("Sign in")
        person.follow("Trial office")
        person.follow("Replace it, with new recovery codes")
        person.inspect("again", "Sign in again")
        assert not person.faults


def test_an_invitation_by_mail_a_refused_address_and_a_forgotten_password(browser, new_database_url):
    with mailing_service(new_database_url("sqlite")) as (service, mailbox), browser.new_context() as tab:
        person = Person(tab, service.url)
        service.client.invite("Trial office", "office", "admin", email="office@example.org")
        person.accept(service.url + path_of(mailbox.wait("office@example.org")))
        mailbox.refusals["typo@example.org"] = f"550 No such user {SCRIPT}"
        person.follow("People")
        person.inspect("everyone", "Require it of everyone")
        person.follow("Invite a person")
        person.fill({"Full name": "Second admin", "Username": "second", "Email address": "typo@example.org"})
        person.choose("Admin: manages every trial, person and token")
        person.press("Invite")
        person.inspect("mailed", "on its way by email")
        wait_for(lambda: any(letter.error for letter in service.client.mail().letters))
        person.follow("Mail")
        person.inspect("mail", f"No such user {SCRIPT}")
        person.press("Sign out")
        person.follow("Forgotten your password?")
        person.inspect("forgotten")
        person.fill({"Email address": "office@example.org"})
        person.press("Send me a link")
        person.inspect("reset-asked", "a link is on its way")
        person.accept(service.url + path_of(mailbox.wait("office@example.org", 2)))
        person.sees("Trial office")
        assert not person.faults


def test_a_blinded_trial_from_kit_list_to_code_break_to_analysis(sqlite_service, person):
    service, page = sqlite_service, person.page
    trial = blinded_trial(service, 0, title="Migraine study", mode="live", seed=None).id
    links = {role: invite(service.http, role, trial)["link"] for role in ("pharmacist", "monitor")}
    names = ("Duty doctor", f"doctor-{trial}")
    doctor = service.client.invite(*names, "coordinator", trial_id=trial, site="North", code_break=True)

    def upload(text):
        file = {"name": "kits.csv", "mimeType": "text/csv", "buffer": text.encode()}
        page.get_by_label("Kit list").set_input_files(file)
        person.press("Load the kits")

    person.accept(links["pharmacist"])
    person.follow("Upload a kit list")
    kits = {kit["code"]: kit["arm"] for kit in kit_list(30, sites=["North"])}
    listed = "code,arm,site,expires\n" + "".join(f"{code},{arm},North,2099-06-30\n" for code, arm in kits.items())
    upload(f"{listed}K-0001,placebo,North,\nX,{SCRIPT},North,\n")
    person.inspect("kits-refused", "2 bad rows", "repeated from line 3", SCRIPT)
    upload(listed)
    person.inspect("kits-loaded", "60 kits are now in stock")
    person.follow("See the stock")
    person.inspect("stock", "South has no usable kit of placebo")
    person.follow("Order kits")
    page.get_by_label("Site").select_option("South")
    person.fill({"Kits of each arm": "5", "Expiry date": "2099-12"})
    person.inspect("kits-order")
    person.press("Order kits")
    assert person.download("Download the list").read_text().count("South,2099-12-31,on_order") == 10
    person.follow("Record a delivery")
    page.get_by_label("Site").select_option("South")
    person.fill({"Reason": "Delivery note 17"})
    person.press("Record a delivery")
    expect(page.locator("body")).not_to_contain_text("Stock is low")
    person.follow("See every kit")
    person.fill({"Find a code": "k-000"})
    person.press("Search")
    person.inspect("kits", "K-0009")
    person.press("Sign out")

    page.set_viewport_size(PHONE)
    person.accept(doctor.link)
    person.fill({"Participant ID": "N-001"})
    person.press("Continue")
    person.press("Confirm and assign")
    person.inspect("kit-slip", "is assigned the kit")
    first = page.locator(".arm").inner_text()
    person.follow("Open their record")
    person.follow("Replace their kit, or dispense a further one")
    person.choose("Lost: replace it")
    person.fill({"Reason": "Left on a bus"})
    person.inspect("dispense")
    person.press("Dispense")
    person.inspect("dispensed", "Kit dispensed")
    person.follow("Open their record")
    wrong = next(kit.code for kit in service.client.kits(trial) if kit.code in kits and kit.arm != kits[first])
    person.fill({"Kit taken": wrong, "Outcome": "4"})
    person.press("Save")
    person.inspect("blinded-participant", first, "Not their kit")
    assert not any(arm in page.content() for arm in kits.values())
    person.follow("Break the code in an emergency")
    person.fill({"Password": PASSWORD})
    person.press("Continue")
    person.fill({"Why must you know?": "Collapsed at home"})
    person.inspect("code-break")
    person.press("Break the code")
    person.inspect("code-broken", f"having taken something else: {kits[wrong]}")
    expect(page.locator(".arm")).to_have_text(kits[first])
    person.press("Sign out")

    for number in range(24):
        kit = service.client.assign(trial, f"P{number}", site="North").kit
        service.client.record(trial, f"P{number}", treatment=kit, outcome=number % 3 + 5 * (kits[kit] != "placebo"))
    service.client.close_trial(trial, "Done")
    service.client.lock(trial, "Done")
    page.set_viewport_size(DESKTOP)
    person.accept(links["monitor"])
    person.inspect("blinded-results", "The code has been broken for 1 participant", "zorbamab")
    person.follow("Audit trail")
    person.inspect("blinded-audit", "Data recorded")
    person.follow("Results")
    person.follow("DMC report")
    person.sees("The code was broken once", "Collapsed at home")
