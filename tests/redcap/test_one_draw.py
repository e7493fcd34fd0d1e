"""One person never gets two draws, and an eligible record that gets none is listed with the reason."""

import pytest

from tests.support.redcap import EVENTS


def reasons(study):
    return {problem.record: problem.message for problem in study.problems()}


def problem_of(study, record):
    [problem] = [each for each in study.problems() if each.record == record]
    return problem


def fail_imports(study, status=503, body=b""):
    study.project.intercept = lambda call: (status, body) if call["kind"] == "import" else None


def test_only_the_merged_record_of_double_data_entry_is_assigned(new_study):
    study, copies = new_study(), ["7--1", "7--2", "8\u2013\u20131"]
    for record in copies:
        study.project.save(record, "screening", eligible="1")
    assert study.client.check_redcap(study.trial, study.project.settings()).to_assign == 0
    study.connect()
    assert (study.arms(), sorted(reasons(study))) == ({}, copies)
    assert all("double data entry" in reason for reason in reasons(study).values())
    assert study.enrol("7")
    study.sync()
    assert (list(study.arms()), list(reasons(study))) == (["7"], copies[2:])


def test_a_copy_that_is_already_a_participant_goes_on_and_bars_the_merged_record(new_sqlite_study):
    study = new_sqlite_study().connect()
    arm = study.client.assign(study.trial, "7--1").arm
    assert [study.enrol(record) for record in ("7--1", "7--2", "7")] == [arm, None, None]
    assert "'7--1' is already a participant" in reasons(study)["7"]


@pytest.mark.parametrize("twin", ["P\u20131", "P-1\u200d", "P-\u0661", "p-1"])
def test_a_lookalike_id_gets_no_draw_and_no_arm(new_sqlite_study, twin):
    study = new_sqlite_study()
    for record in ("P-1", twin):
        study.project.save(record, "screening", eligible="1")
    assert study.client.check_redcap(study.trial, study.project.settings()).to_assign == 1
    study.connect()
    assert len(study.arms()) == 1
    assert study.project.arm(study.problem().record) is None


@pytest.mark.parametrize("refusal", [(503, b""), (400, b'{"error": "Locked"}')])
def test_a_record_renamed_before_its_arm_arrives_holds_new_ones_until_settled(study, refusal):
    fail_imports(study, *refusal)
    study.enrol("1")
    arms = study.arms()
    study.project.rename("1", "001")
    study.project.intercept = lambda call: None
    assert (study.enrol("001"), study.enrol("2"), study.arms()) == (None, None, arms)
    assert "rename it back" in reasons(study)["1"]
    assert "may be '1' under a new ID" in reasons(study)["001"]
    study.project.rename("001", "1")
    study.sync()
    assert study.arms() == arms, "the ID could as well have been given to someone else"
    study.settle(problem_of(study, "1"), "here")
    assert study.arms() == arms | {"2": study.project.arm("2")}
    assert (study.project.arm("1"), study.problems()) == (arms["1"], [])


def test_a_renaming_just_before_the_import_is_noticed(study):
    def rename_first(call):
        if call["kind"] == "import":
            study.project.intercept = lambda call: None
            study.project.rename("1", "001")

    study.project.intercept = rename_first
    study.enrol("1")
    assert set(study.project.records) == {"1", "001"}, "the import made the old record again"
    assert (study.enrol("001"), list(study.arms())) == (None, ["1"])
    assert "no other record" in reasons(study)["1"]


@pytest.mark.parametrize("screening", [{"eligible": "1"}, {"eligible": "1", "status": "0"}])
def test_so_it_is_when_a_sync_interrupts_the_import(new_sqlite_study, screening):
    study = new_sqlite_study().connect()

    def rename_and_sync(call):
        if call["kind"] == "import":
            study.project.intercept = lambda call: None
            study.project.rename("1", "001")
            study.client.sync_redcap(study.trial)

    study.project.save("1", "screening", trigger=False, **screening)
    study.project.intercept = rename_and_sync
    study.client.assign(study.trial, "1")
    study.rest()
    assert (study.enrol("001"), list(study.arms())) == (None, ["1"])
    assert "no other record" in reasons(study)["1"]


def test_an_unscreened_record_whose_import_a_sync_interrupts_is_not_taken_for_renamed(study):
    def sync_first(call):
        if call["kind"] == "import":
            study.project.intercept = lambda call: None
            study.client.sync_redcap(study.trial)

    study.save("1", "screening", status="0")
    study.project.intercept = sync_first
    arm = study.client.assign(study.trial, "1").arm
    status = study.rest()
    assert (study.project.arm("1"), status.written, status.unwritten, reasons(study)) == (arm, 1, 0, {})
    assert study.enrol("2")


@pytest.mark.parametrize("how", ["settled", "in error"])
def test_enrolment_goes_on_once_a_deleted_record_is_accounted_for(new_sqlite_study, how):
    study = new_sqlite_study().connect()
    fail_imports(study)
    study.enrol("1")
    study.project.delete("1")
    study.project.intercept = lambda call: None
    assert study.enrol("2") is None
    if how == "settled":
        study.settle(problem_of(study, "1"), "here")
    else:
        study.client.mark_in_error(study.trial, "1", "A test record")
    assert (study.rest().problems, study.project.arm("2")) == (0, study.participant("2").arm)


def test_a_record_renamed_with_its_arm_holds_up_nobody(new_sqlite_study):
    study = new_sqlite_study().connect()
    study.enrol("1")
    study.project.rename("1", "001")
    study.enrol("001")
    assert study.enrol("2")
    assert list(study.arms()) == ["1", "2"]
    assert "rename it back" in reasons(study)["001"]


def test_an_eligible_record_in_another_redcap_arm_or_event_is_listed(new_sqlite_study):
    study = new_sqlite_study(events=EVENTS | {"rescreen_arm_1": ["screening"]}).connect()
    study.enrol("1", event="registry_arm_2")
    study.enrol("2", event="rescreen_arm_1")
    study.save("3", "screening", event="registry_arm_2", eligible="0")
    assert (study.arms(), list(reasons(study))) == ({}, ["1", "2"])
    assert "another REDCap arm, at 'registry_arm_2'" in reasons(study)["1"]
    assert "another event, at 'rescreen_arm_1'" in reasons(study)["2"]
