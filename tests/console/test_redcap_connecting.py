"""An admin connects REDCap from the console, changes the connection, and ends it."""

import pytest

from iabtrial.errors import NotFound
from iabtrial.redcap.config import GROUP
from iabtrial.verification.verify import verify_trial
from tests.redcap.conftest import new_sqlite_study  # noqa: F401
from tests.support.console import invite, signed_in
from tests.support.person import SCRIPT
from tests.support.redcap import EVENTS, FIELDS, field

DESIGN = {"sites": ["St. Mary's", "Leeds"], "strata": {"Age": ["Under 65", "65 or over"]}}


def test_the_whole_journey(sqlite_service, new_sqlite_study, person):  # noqa: F811
    study = new_sqlite_study(DESIGN, events=EVENTS, groups=["St. Mary's", "Leeds General", SCRIPT])
    project, page, pages = study.project, person.page, []
    project.save("1", "screening", event="baseline_arm_1", eligible="1", age_group="1", group="Leeds General")

    def select(values):
        for label, value in values.items():
            page.get_by_label(label).first.select_option(value)

    def inspect(name, *texts):
        person.inspect(f"redcap-{name}", *texts)
        pages.append(page.content() + page.url)

    person.accept(invite(sqlite_service.http, "admin", name="Data manager")["link"])
    page.goto(f"{sqlite_service.url}/console/trials/{study.trial}/redcap")
    inspect("unconnected")
    person.follow("Connect REDCap")
    person.fill({"API address": project.url, "API token": "A" * 32})
    person.press("Read the project's fields")
    inspect("address", "REDCap refused the token")
    person.fill({"API token": project.token})
    person.press("Read the project's fields")
    select({"Eligibility": "eligible@baseline_arm_1", "Arm": "allocation@baseline_arm_1", "Site": GROUP})
    select({"Stratum: Age": "age_group@baseline_arm_1", "Treatment received": "taken@week_1_arm_1"})
    select({"Outcome": "score@week_12_arm_1"})
    inspect("fields", "Dose finding")
    person.press("Continue")
    inspect("meanings", "suggested from the labels")
    assert page.locator("label", has_text="“65 plus”").inner_text() == "Stratum: Age “65 plus” (1)"
    person.press("Continue")
    inspect("meanings-error", "No choice stands for '65 or over'", "Say below")
    select({"“65 plus”": "65 or over", "“Leeds General”": "Leeds"})
    person.press("Continue")
    person.press("Change the fields")
    person.press("Continue")
    inspect("review", "assigns 1 record at", "“65 plus” means 65 or over", f"{SCRIPT!r} stands for no site")
    assert study.arms() == {}
    person.press("Connect")
    inspect("trigger")
    project.trigger_url = page.locator("#secret").inner_text()
    study.save("1", "result", event="week_12_arm_1", score="5")
    first = study.participant("1")
    assert (first.arm, first.site, first.strata, first.outcome) == (project.arm("1"), "Leeds", {"Age": "65 or over"}, 5)

    project.delete_field("score")
    study.sync()
    person.follow("Done")
    inspect("connected", "Needs attention", "no longer has the field 'score'")
    person.follow("Change the connection")
    person.press("Read the project's fields")
    select({"Outcome": "score_comma@week_12_arm_1"})
    person.press("Continue")
    person.press("Save the connection")
    inspect("change", "Fill this in")
    person.fill({"Reason": "The field was replaced"})
    person.press("Save the connection")
    [change] = study.entries("redcap_changed")
    assert (list(change.data["after"]), change.data["token_replaced"]) == (["outcome"], False)

    person.press("Make a new trigger address")
    assert project.save("2", "screening", event="baseline_arm_1").status_code == 404
    person.follow("Done")
    person.follow("End the connection")
    person.fill({"Reason": "Finished"})
    inspect("disconnect")
    person.press("End the connection")
    person.sees("not connected")
    with pytest.raises(NotFound):
        study.status()
    assert not [text for text in pages if project.token.lower() in text.lower() or "A" * 32 in text]
    verify_trial(sqlite_service.database, study.trial)


def opened(service, study, **values):
    admin = signed_in(service.http, "admin")
    return admin, admin.fill(f"/console/trials/{study.trial}/redcap/connect", {"url": study.project.url, **values})


def test_saving_untouched_keeps_every_setting(sqlite_service, new_sqlite_study):  # noqa: F811
    outcome = {"field": "cured", "codes": {"1": 1, "2": 0}, "missing_codes": ["-9"], "instance": 2}
    study = new_sqlite_study(repeating=[("", "result")])
    before = study.connect(outcome=outcome, eligibility="criteria___1", poll_seconds=77).status().settings
    admin, page = opened(sqlite_service, study)
    page = admin.submit(admin.submit(page), {"reason": "Nothing"})
    assert "Saved" in page.text
    assert study.status().settings == before


def test_a_long_list_of_sites_is_typed_as_lines(sqlite_service, new_sqlite_study):  # noqa: F811
    sites = [f"Site {number}" for number in range(120)]
    centre = field("centre", "screening", "dropdown", "|".join(f"{code}, {name}" for code, name in enumerate(sites)))
    study = new_sqlite_study({"sites": sites}, fields=[*FIELDS, centre])
    admin, page = opened(sqlite_service, study, token=study.project.token)
    page = admin.submit(page, {"eligibility": "eligible", "arm": "allocation", "site": "centre"})
    assert "Data Entry Trigger" in admin.submit(admin.submit(page)).text
    assert study.status().settings["site"]["codes"] == {str(code): name for code, name in enumerate(sites)}


def test_the_carried_token_opens_in_no_other_session_and_for_no_other_address(sqlite_service, new_sqlite_study):  # noqa: F811
    study, elsewhere = new_sqlite_study(), new_sqlite_study().project
    admin, page = opened(sqlite_service, study, token=study.project.token)
    other, own_page = opened(sqlite_service, study, token=study.project.token)
    assert "out of date" in other.submit(own_page, {"sealed": page.values["sealed"]}).text
    assert "out of date" in admin.submit(page, {"url": elsewhere.url}).text
    assert elsewhere.calls == []
