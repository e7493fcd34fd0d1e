"""Covariates, the checklist and corrected IDs, through REDCap."""

import pytest

from iabtrial.errors import InvalidInput
from iabtrial.verification.verify import verify_trial
from tests.support.console import signed_in
from tests.support.redcap import FIELDS, field

BASELINE = (
    field("weight", "screening", validation="number_comma_decimal"),
    field("weight_text", "screening"),
    field("smokes", "screening", "radio", "0, No | 1, Yes | 9, Unknown"),
)
COVARIATES = {"weight": {"kind": "number", "min": 1}, "smoker": {"levels": ["no", "yes"]}}
PLACES = {"weight": "weight", "smoker": "smokes"}


@pytest.fixture
def unconnected(new_sqlite_study):
    return new_sqlite_study({"covariates": COVARIATES}, fields=(*FIELDS, *BASELINE))


def test_covariates_come_with_the_draw_and_later_changes_are_corrections(unconnected, sqlite_service):
    study = unconnected.connect(covariates=PLACES)
    arm = study.enrol("1", weight="70,125", smokes="9")
    assert (study.participant("1").covariates, study.entries("baseline_corrected")) == ({"weight": 70.125}, [])
    study.enrol("1", weight="71", smokes="1")
    study.sync()
    [entry] = study.entries("baseline_corrected")
    assert (entry.data["after"]["covariates"], entry.data["reason"]) == (
        {"weight": 71, "smoker": "yes"},
        "Changed in REDCap.",
    )

    study.client.correct_baseline(study.trial, "1", "Weighed again", revision=1, covariates={"weight": 17})
    study.rest()
    problem = study.problem("weight is 17 here and 71 in REDCap")
    assert study.participant("1").covariates["weight"] == 17
    study.settle(problem, "redcap")
    assert (study.participant("1").covariates["weight"], study.problems(), study.arms()) == (71, [], {"1": arm})
    study.client.withdraw(study.trial, "1", "Moved")
    study.enrol("1", weight="72")
    study.problem("has withdrawn, so it stays")
    verify_trial(sqlite_service.database, study.trial)


@pytest.mark.parametrize(("text", "words"), [("heavy", "plain number"), ("0", "at least 1"), ("-999", "missing_codes")])
def test_a_bad_covariate_uses_no_draw(unconnected, text, words):
    study = unconnected.connect(covariates={"weight": "weight_text"})
    assert study.enrol("1", weight_text=text) is None
    study.problem("Not assigned", words)
    assert study.enrol("1", weight_text="")
    study.enrol("1", weight_text=text)
    assert study.problem(words).field == "covariates.weight"


@pytest.mark.parametrize(
    ("places", "words"),
    [
        ({"height": "weight"}, "'smoker', 'weight'"),
        ({"smoker": "age_group"}, "No level"),
        ({"weight": "score"}, "before"),
    ],
)
def test_an_unfit_field_is_refused(unconnected, places, words):
    with pytest.raises(InvalidInput, match=words):
        unconnected.connect(covariates=places)


def test_the_console_maps_covariates(unconnected, sqlite_service):
    study, admin = unconnected, signed_in(sqlite_service.http, "admin")
    address = {"url": study.project.url, "token": study.project.token}
    page = admin.fill(f"/console/trials/{study.trial}/redcap/connect", address)
    page = admin.submit(page, {"eligibility": "eligible", "arm": "allocation", "covariates.smoker": "smokes"})
    review = admin.submit(page)
    assert "“Unknown” means no value" in review.text
    admin.submit(review)
    study.project.save("1", "screening", eligible="1", smokes="1")
    study.sync()
    assert study.participant("1").covariates == {"smoker": "yes"}


def test_the_eligibility_field_stands_for_the_checklist_that_the_admin_saw(new_sqlite_study):
    study = new_sqlite_study({"eligibility": {"consent": "Has consented"}})
    [warning] = study.client.check_redcap(study.trial, study.project.settings()).warnings
    assert "Has consented" in warning
    study.connect().enrol("1")
    assert study.participant("1").eligibility == {"consent": True}
    study.client.amend(study.trial, {"eligibility": {"consent": "Has consented", "adult": "Is 18"}}, "Version 2")
    assert study.enrol("2") is None
    study.problem("gained 'adult'")
    study.connect(reason="The form now asks for age")
    assert study.participant("2").eligibility == {"consent": True, "adult": True}


@pytest.mark.parametrize("arm_arrived", [True, False])
def test_a_corrected_id_never_draws_again_and_the_arm_follows_the_new_one(new_sqlite_study, arm_arrived):
    study = new_sqlite_study().connect()
    if not arm_arrived:
        study.project.intercept = lambda call: (400, b'{"error": "Locked"}') if call["kind"] == "import" else None
    study.enrol("1")
    arm = study.client.correct_baseline(study.trial, "1", "Mistyped", revision=0, new_participant_id="10").arm
    study.project.intercept = lambda call: None
    study.sync()
    study.problem("corrected to '10'")
    study.project.rename("1", "10")
    study.sync()
    assert (study.problems(), study.project.arm("10")) == ([], arm)
    assert study.enrol("1") is None
    assert study.client.check_redcap(study.trial, study.project.settings()).to_assign == 0
    assert study.arms() == {"10": arm}
