"""A trial that harms and one that stops early, in Chromium, as the trial office and the monitors see them."""

import uuid

from iabtrial.trials.recording import Record
from tests.console.test_managing_journeys import inspect_report
from tests.support.console import invite
from tests.support.deaths import Deaths
from tests.support.planned import Planned


def test_an_admin_names_the_protocols_own_boundaries_and_takes_them_back(sqlite_service, person):
    trial = f"own-{uuid.uuid4().hex[:6]}"
    person.accept(invite(sqlite_service.http, "admin")["link"])
    person.follow("Create a trial")
    person.open("change the hypothesis")
    person.fill({"Short ID": trial, "Arms": "a\nb", "Maximum sample size": "300"})
    person.choose("Lower, or no", "The protocol’s own", "Interim analyses for meetings")
    person.fill({"Spending function": "haybittle-peto", "Futility threshold": "10", "One-sided level for harm": "0.01"})
    person.press("Create the trial")
    person.inspect("own-boundaries", "such as 0.1 for 10%")
    person.fill({"Futility threshold": "0.1"})
    person.press("Create the trial")
    person.inspect("own-boundaries-manage", "Haybittle–Peto", "No monitor can be mailed")
    plan = sqlite_service.client.trial(trial).plan
    assert (plan["futility"], plan["harm"], plan["meetings"]) == (0.1, {"alpha": 0.01, "spending": "pocock"}, True)

    person.follow("Edit the design")
    person.fill({"Futility threshold": ""})
    person.choose("The usual one, as advice")
    person.page.get_by_label("Interim analyses for meetings").uncheck()
    person.press("Save the design")
    plan = sqlite_service.client.trial(trial).plan
    assert (plan["futility"], "harm" in plan, "meetings" in plan) == (True, False, False)


def test_a_manager_calls_for_an_analysis_and_closes_the_trial(sqlite_service, person):
    trial = Deaths(sqlite_service, {"control": 0.3, "drug": 0.8}, plan={"meetings": True}).enrol(33, 12).assign(6)
    person.accept(invite(sqlite_service.http, "manager", trial.id)["link"])
    person.follow("Make an interim analysis")
    person.inspect("meeting", "It cannot be undone")
    person.fill({"Reason": "The committee meets today"})
    person.press("Make an interim analysis")
    person.sees("Your request is on record")
    assert "harm" not in person.page.locator(".notice").all_inner_texts()[0].lower()
    person.follow("Close the trial")
    person.inspect("close", "6 participants are still pending", "279 short")
    assert [look.outcomes for look in trial.looks] == [33, 45]


def test_a_monitor_meets_harm_first(sqlite_service, person):
    trial = Deaths(sqlite_service, {"control": 0.3, "low": 0.2, "high": 0.8}, policy="uniform").enrol(33, 33, 33, 33)
    person.accept(invite(sqlite_service.http, "monitor", trial.id)["link"])
    person.inspect("harm", "Harm: close the arm “high”.", "Conditional power")
    person.follow("DMC report")
    inspect_report(person, "harm-report", "Harm: close the arm “high”.")


def test_a_monitor_finds_one_result_after_an_early_stop(sqlite_service, person):
    trial = Planned(sqlite_service, {"control": 0, "drug": 0.3}, size=200).assign(180).record(50).record(50).record(60)
    trial.client.close_trial(trial.id, "On the monitors' advice")
    trial.import_records([Record("P170", trial.arms[170], 0.5)])
    person.accept(invite(sqlite_service.http, "monitor", trial.id)["link"])
    person.inspect("final", "Efficacy is shown.", "Provisional final result")
    assert person.page.get_by_role("columnheader", name="confidence interval").count() == 1
    person.follow("DMC report")
    inspect_report(person, "final-report", "Provisional final result")
