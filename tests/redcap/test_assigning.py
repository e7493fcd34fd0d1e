"""From a saved form to an arm in REDCap."""

from concurrent.futures import ThreadPoolExecutor

import httpx

from iabtrial.redcap import queue
from iabtrial.store.clock import timestamp
from tests.support.redcap import CODES, EVENTS, Redcap, wait_for
from tests.support.service import refused

STRATIFIED = {"sites": ["North Clinic", "South"], "strata": {"age": ["under_65", "65_plus"]}}
PLACES = {"site": "redcap_data_access_group", "strata": {"age": "age_group"}}


def poll(service, study):
    """Make the next ordinary poll due now."""
    with service.database.write() as connection:
        queue.update_connection(connection, study.trial, poll_at=timestamp())
    return study.rest()


def test_only_a_complete_eligible_form_assigns_and_only_once(study):
    study.save("1", "screening", eligible="1", status="0")
    study.save("2", "screening", eligible="1", status="1")
    study.save("3", "screening", eligible="0")
    assert (study.arms(), study.problems()) == ({}, [])
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda _: study.project.save("1", "screening", eligible="1"), range(20)))
    status = study.rest()
    assert study.arms() == {"1": study.project.arm("1")}
    assert [entry.actor for entry in study.entries("assigned")] == ["REDCap"]
    assert (status.written, status.unwritten, status.problems, study.project.count("import")) == (1, 0, 0, 1)
    assert status.last_trigger_at


def test_every_export_names_the_id_field_and_no_unmapped_one(study):
    """PyCap 246."""
    assert study.enrol("331-1", full_name="Ada")
    exports = [call for call in study.project.calls if call["kind"] == "export"]
    assert {call["fields[0]"] for call in exports} == {"study_id"}
    assert not any("full_name" in call.values() for call in exports)


def test_a_bad_record_shows_its_reason_uses_no_draw_and_blocks_nobody(new_study):
    study = new_study(STRATIFIED, groups=["north_clinic", "south", "east"], missing_codes="UNK, Unknown")
    for record, group, values in [
        ("no-age", "south", {}),
        ("unknown-age", "south", {"age_group": "UNK"}),
        ("child", "south", {"age_group": "2"}),
        ("no-site", "", {"age_group": "1"}),
        ("east", "east", {"age_group": "1"}),
        ("blank", "south", {"age_group": "1", "eligible": ""}),
        ("in\u200bvisible", "south", {"age_group": "1"}),
        ("good", "north_clinic", {"age_group": "0"}),
    ]:
        study.project.save(record, "screening", group=group, **{"eligible": "1"} | values)
    study.connect(**PLACES)
    good = study.participant("good")
    assert (good.site, good.strata, good.arm) == ("North Clinic", {"age": "under_65"}, study.project.arm("good"))
    reasons = {problem.record: problem.message for problem in study.problems()}
    expected = {"no-age": "Missing level of age", "unknown-age": "'under_65', '65_plus'", "child": "holds '2'"}
    expected |= {"no-site": "Missing site", "east": "'South'", "blank": "'eligible'", "in\u200bvisible": "U+200B"}
    assert reasons.keys() == expected.keys()
    assert all(expected[record] in reason for record, reason in reasons.items()), reasons
    assert study.enrol("no-age", age_group="1")
    assert [entry.data["sequence"] for entry in study.entries("assigned")] == [1, 2]
    assert study.status().problems == 6


def test_a_poll_finds_what_no_trigger_told_in_the_furthest_time_zone(service, study):
    study.project.save("old", "screening", eligible="1", trigger=False)
    study.project.changed_at["old"] = "2001-01-01 00:00:00"
    study.project.save("new", "screening", eligible="1", trigger=False)
    poll(service, study)
    assert study.arms() == {"new": study.project.arm("new")}
    study.sync()
    assert study.project.arm("old") == study.participant("old").arm


def test_a_save_during_a_read_is_not_lost(study):
    def save_after_the_read(call):
        study.project.intercept = lambda call: None
        stale = study.project.answer(dict(call))
        study.project.save("1", "screening", eligible="1")
        return stale

    study.project.intercept = save_after_the_read
    study.save("1", "screening", eligible="1", status="0")
    assert study.project.arm("1") == study.participant("1").arm


def test_a_trigger_is_only_a_hint(study):
    url = study.project.trigger_url
    study.project.save("1", "screening", eligible="0", trigger=False)
    with Redcap() as other, httpx.Client(verify=False) as http:
        claims = {"project_id": "18", "screening_complete": "2", "eligible": "1", "redcap_url": other.url}
        for record in ("1", "nobody", "", "\0", "x" * 5000, "1' OR '1"):
            assert http.post(url, data=claims | {"record": record}).status_code == 204
        assert http.post(url, content=b"\xff\xfe{").status_code == 204
        refused(http.post(url, data={"project_id": "19", "record": "1"}), 409, "another project")
        refused(http.post(url[:-1], data=claims | {"record": "1"}), 404)
        assert study.rest().problems == 0
        assert (study.arms(), other.calls, list(study.project.records)) == ({}, [], ["1"])


def test_a_paused_trial_assigns_nobody_until_it_resumes(study):
    study.client.pause(study.trial, "Review")
    assert study.enrol("1") is None
    study.problem("paused")
    study.client.resume(study.trial, "Cleared")
    assert study.rest().problems == 0
    assert study.project.arm("1") == study.participant("1").arm


def test_a_paused_site_is_listed_as_the_reason_until_it_reopens(study):
    client, trial = study.client, study.trial
    client.request("PATCH", f"/trials/{trial}", json={"sites": ["Leeds", "York"]})
    study.connect(site={"field": "age_group", "codes": {"0": "Leeds", "1": "York"}}, reason="Sites")
    client.change_site(trial, "Leeds", "Audit", status="paused")
    assert study.enrol("1", age_group="0") is None
    study.problem("The site 'Leeds' is paused")
    client.change_site(trial, "Leeds", "Cleared", status="open")
    assert study.rest().problems == 0
    assert study.project.arm("1") == study.participant("1").arm


def test_api_assignments_are_written_to_records_that_exist_and_make_none(study):
    for record in ("there", "P-2", "mistake"):
        study.save(record, "screening", status="0")
    study.project.intercept = lambda call: (503, b"")
    arms = {name: study.client.assign(study.trial, name).arm for name in ("there", "p-2", "later", "mistake")}
    study.client.mark_in_error(study.trial, "mistake", "Wrong person")
    study.project.intercept = lambda call: None
    status = study.sync()
    assert {name: study.project.arm(name) for name in study.project.records} == {
        "there": arms["there"],
        "P-2": arms["p-2"],
        "mistake": None,
    }
    assert (status.written, status.unwritten, status.without_record) == (2, 1, ["later"])
    assert study.enrol("later") == arms["later"]
    study.save("last", "screening", status="0")
    arm = study.client.assign(study.trial, "last").arm
    assert wait_for(lambda: study.project.arm("last")) == arm  # With no trigger, poll or sync.
    assert len(study.entries("assigned")) == 5


def test_no_record_is_made_in_another_redcap_arm(new_sqlite_study):
    study = new_sqlite_study(events=EVENTS).connect()
    study.save("1", "screening", event="registry_arm_2", eligible="1")
    assert study.arms() == {}
    study.client.assign(study.trial, "1")
    study.rest()
    study.problem("another REDCap arm")
    assert study.project.count("import") == 0


def test_an_arm_that_was_already_there_is_never_drawn_again_or_overwritten(study):
    study.project.save("1", "allocation", allocation="3", trigger=False)
    assert (study.enrol("1"), study.arms()) == ("high", {})
    study.settle(study.problem("nobody with this ID"), "here")
    assert (study.sync().problems, study.arms(), study.project.arm("1")) == (0, {}, "high")


def test_an_arm_changed_in_redcap_is_a_conflict_that_only_the_assignment_can_win(service, study):
    arm = study.enrol("1")
    wrong = next(code for name, code in CODES.items() if name != arm)
    for typed in (wrong, "", wrong):
        status = study.save("1", "allocation", allocation=typed)
        problem = study.problem("another arm" if typed else "has gone")
        assert (problem.keep, status.unwritten, study.project.value("1", "allocation")) == (["here"], 1, typed or None)
        body = {"record": "1", "conflict": problem.conflict, "keep": "redcap", "reason": "Why not"}
        refused(service.http.post(f"/trials/{study.trial}/redcap/settle", json=body), 422, "never changes")
        study.settle(problem, "here")
        assert (study.project.arm("1"), study.participant("1").arm, study.problems()) == (arm, arm, [])


def test_a_deleted_record_changes_nothing_and_its_successor_inherits_nothing(study):
    study.enrol("1")
    study.save("1", "result", score="5")
    before = study.participant("1")
    study.project.delete("1")
    study.sync()
    study.problem("no longer in REDCap")
    assert study.enrol("1") is None
    study.save("1", "result", score="7")
    study.problem("different person")
    assert study.participant("1") == before
    study.client.mark_in_error(study.trial, "1", "A test record")
    study.rest()
    study.settle(study.problem("Not assigned", "assigned in error"), "here")
    assert study.sync().problems == 0


def test_other_strata_hold_back_an_unwritten_arm_but_not_a_known_participant(new_study):
    study = new_study(STRATIFIED, groups=["south"]).connect(**PLACES)
    arm = study.client.assign(study.trial, "1", site="South", strata={"age": "65_plus"}).arm
    assert study.enrol("1", group="south", age_group="0") is None
    study.settle(study.problem("age '65_plus'", "age 'under_65'", "different person"), "here")
    assert study.project.arm("1") == arm
    study.enrol("2", group="south", age_group="0")
    study.save("2", "screening", age_group="1", eligible="0")
    study.save("2", "result", score="4")
    study.problem("eligible 'no'", "The assignment stands")
    assert (study.participant("2").strata, study.participant("2").outcome) == ({"age": "under_65"}, 4)


def test_a_withdrawn_participants_arm_is_not_given_to_a_new_record(study):
    study.client.assign(study.trial, "1")
    study.client.withdraw(study.trial, "1", "Moved")
    assert study.enrol("1") is None
    study.problem("has withdrawn")


def test_two_records_that_are_one_id_here_do_not_share_an_arm(study):
    assert study.enrol("ab")
    assert study.enrol("AB") is None
    assert study.problem("'ab'", "Rename").record == "AB"


def test_text_stays_text_and_a_checkbox_can_say_eligible(new_sqlite_study):
    arms = ['<b>"A" & B</b>', "試験薬, 10%"]
    study = new_sqlite_study({"arms": arms}).connect(eligibility="criteria___1", arm="allocation_text", treatment=None)
    study.save("unticked", "screening")
    names = ["=1+1", "a&b=c", "患者 1", "007", "7"]
    for name in names:
        study.save(name, "screening", criteria___1="1")
    assert study.arms() == {name: study.project.value(name, "allocation_text") for name in names}
    assert study.sync().written == 5
