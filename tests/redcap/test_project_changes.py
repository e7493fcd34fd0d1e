"""Data access groups, checkboxes, and fields that change under a connection."""

import pytest

from iabtrial.errors import InvalidInput, VerificationFailed
from iabtrial.redcap import queue
from iabtrial.redcap.config import GROUP
from iabtrial.verification.verify import verify_trial
from tests.redcap.test_assigning import poll
from tests.support.redcap import FIELDS, field

WEST, EAST = "University Hospital West", "University Hospital East"
BOXES = field("criteria", "screening", "checkbox", "A, Consented | -1, Waived | 2.5, Other")
LETTERED = [BOXES if item["field_name"] == "criteria" else item for item in FIELDS]


def edit_plan(service, study, edit):
    with service.database.write() as connection:
        plan = queue.lock(connection, study.trial)["plan"]
        edit(plan)
        queue.update_connection(connection, study.trial, plan=plan)


def as_released(plan):
    for name in ("gone", "groups", "groups_hidden"):
        del plan[name]


def site_of(study, record, group):
    assert study.enrol(record, group=group), study.problems()
    return study.participant(record).site


@pytest.mark.parametrize("ids", [True, False])
def test_groups_go_by_their_labels_though_unique_names_are_mangled_and_shift(new_sqlite_study, ids):
    labels = ["St. Mary's", "Hôpital Nord", "東京", WEST]
    study = new_sqlite_study({"sites": [*labels, EAST]}, groups=labels)
    study.project.gives_group_ids = ids
    study.connect(site=GROUP)
    study.project.add_group(EAST)
    assert study.project.unique_names()[505] == "university_hospita", "the name that the other had"
    assert [site_of(study, str(number), label) for number, label in enumerate([EAST, *labels])] == [EAST, *labels]


@pytest.mark.parametrize("code", [WEST, "501", "university_hospita"])
def test_a_code_stays_with_its_group_and_a_new_group_has_no_site(sqlite_service, new_sqlite_study, code):
    site = {"field": GROUP, "codes": {code: "W"}}
    study = new_sqlite_study({"sites": ["W", "E"]}, groups=[WEST]).connect(site=site)
    study.project.add_group(EAST)
    assert EAST in poll(sqlite_service, study).warnings[0]
    study.connect(site=site)
    assert (site_of(study, "1", WEST), study.enrol("2", group=EAST)) == ("W", None)
    study.problem(EAST, "no site")
    study.connect(site={"field": GROUP, "codes": {WEST: "W", EAST: "E"}}, reason="A new site")
    assert (study.participant("2").site, study.status().warnings) == ("E", [])
    verify_trial(sqlite_service.database, study.trial)


@pytest.mark.parametrize("found_by", ["a poll", "a read"])
def test_a_tie_that_was_changed_in_the_database_fails_verification(service, new_study, found_by):
    study = new_study({"sites": [WEST, EAST, "York"]}, groups=[WEST]).connect(site=GROUP)

    def add(label):
        study.project.add_group(label)
        if found_by == "a poll":
            poll(service, study)
        else:
            study.enrol(label, group=label)

    add(EAST)
    assert study.entries("redcap_groups_tied")[-1].data["after"] == {"501": WEST, "502": EAST}
    verify_trial(service.database, study.trial)
    edit_plan(service, study, lambda plan: plan["groups"][0].update(site="York"))
    with pytest.raises(VerificationFailed, match="groups' sites differ"):
        verify_trial(service.database, study.trial)
    add("York")
    with pytest.raises(VerificationFailed, match="groups' earlier sites"):
        verify_trial(service.database, study.trial)


def test_a_shift_during_a_read_gives_nobody_the_wrong_site(new_sqlite_study):
    study = new_sqlite_study({"sites": [WEST, EAST]}, groups=[WEST]).connect(site=GROUP)

    def add_group_and_move(call):
        if call["kind"] == "export" and len(study.project.groups) == 1:
            study.project.add_group(EAST)
            study.project.group["1"] = 502

    study.project.intercept = add_group_and_move
    assert site_of(study, "1", WEST) == EAST


def test_a_relabelled_group_keeps_its_site_unless_the_label_is_another_sites(new_sqlite_study):
    study = new_sqlite_study({"sites": ["North", "South"]}, groups=["North"]).connect(site=GROUP)
    study.project.groups[501] = "Northern General"
    assert site_of(study, "1", "Northern General") == "North"
    study.project.groups[501] = "South"
    assert study.enrol("2", group="South") is None
    assert "now labelled 'South'" in study.problems()[-1].message


def test_a_check_fails_if_no_group_is_a_site(new_sqlite_study):
    with pytest.raises(InvalidInput, match=r"No data access group.*'Leeds'"):
        new_sqlite_study({"sites": ["York"]}, groups=["Leeds"]).connect(site=GROUP)


def test_with_no_list_of_sites_each_group_keeps_a_name_of_its_own(new_sqlite_study):
    study = new_sqlite_study(groups=[WEST]).connect(site=GROUP)
    study.project.add_group(EAST)
    assert (site_of(study, "1", WEST), site_of(study, "2", EAST)) == ("university_hospita", EAST)


def test_a_released_connection_goes_on_with_or_without_the_right_to_list_groups(sqlite_service, new_sqlite_study):
    study = new_sqlite_study({"sites": ["W", "E"]}, groups=[WEST])
    study.project.lists_groups = False
    study.connect(site={"field": GROUP, "codes": {"university_hospita": "W"}})
    edit_plan(sqlite_service, study, as_released)
    assert site_of(study, "1", WEST) == "W"
    assert "Data Access Groups" in study.status().warnings[0]
    study.project.lists_groups = True
    assert poll(sqlite_service, study).warnings == []
    study.project.add_group(EAST)
    assert (site_of(study, "2", WEST), study.enrol("3", group=EAST)) == ("W", None)
    study.project.lists_groups = False
    assert study.enrol("4", group=WEST) is None, "unique names are never trusted again"
    verify_trial(sqlite_service.database, study.trial)
    edit_plan(sqlite_service, study, lambda plan: plan["settings"]["site"].update(codes={"university_hospita": "E"}))
    with pytest.raises(VerificationFailed, match="settings differ"):
        verify_trial(sqlite_service.database, study.trial)


def test_a_deleted_outcome_field_is_named_and_halts_nothing_else(service, study):
    study.enrol("1")
    study.save("1", "result", score="5")
    study.project.delete_field("score")
    assert study.enrol("2")
    status = study.save("1", "dosing", taken="2")
    assert (status.error, status.problems) == (None, 0)
    assert "'score'" in status.warnings[0]
    assert (study.participant("1").treatment, study.participant("1").outcome) == ("low", 5)
    study.save("2", "result", score="6")
    study.project.fields = list(FIELDS)
    assert (poll(service, study).warnings, study.participant("2").outcome) == ([], 6)
    verify_trial(service.database, study.trial)


def test_a_renamed_outcome_form_is_followed(new_sqlite_study):
    study = new_sqlite_study().connect()
    study.project.fields = [item | {"form_name": item["form_name"].replace("result", "final")} for item in FIELDS]
    study.enrol("1")
    study.save("1", "final", score="5")
    assert study.participant("1").outcome == 5


@pytest.mark.parametrize("name", ["eligible", "allocation"])
def test_a_deleted_field_that_enrolment_needs_is_named(new_sqlite_study, name):
    study = new_sqlite_study().connect()
    study.project.delete_field(name)
    study.project.save("1", "screening", eligible="1")
    assert f"no longer has {name!r}" in study.error()
    assert study.arms() == {}


@pytest.mark.parametrize(
    ("code", "column"), [("A", "criteria___a"), ("-1", "criteria____1"), ("2.5", "criteria___2_5")]
)
def test_a_box_takes_redcaps_spelling_in_new_and_stored_settings(sqlite_service, new_sqlite_study, code, column):
    study = new_sqlite_study(fields=LETTERED).connect(eligibility=f"criteria___{code}")
    assert study.status().settings["eligibility"]["field"] == column
    edit_plan(sqlite_service, study, lambda plan: plan["settings"]["eligibility"].update(field=f"criteria___{code}"))
    study.save("1", "screening", **{column: "1"})
    assert study.project.arm("1")


def test_a_box_that_does_not_exist_is_refused_on_an_empty_project(new_sqlite_study):
    with pytest.raises(InvalidInput, match=r"no field 'criteria___1'.*'criteria____1'"):
        new_sqlite_study(fields=LETTERED).connect(eligibility="criteria___1")
