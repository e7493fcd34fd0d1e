"""Covariates, eligibility and the form of IDs: what `assign` takes, refuses and keeps."""

import numpy as np
import pytest

from iabtrial.domain.roles import Actor
from iabtrial.errors import Conflict
from iabtrial.trials.results import unblinded
from iabtrial.verification.verify import verify_trial
from tests.support.service import refused

COVARIATES = {"age": {"kind": "number", "min": 18}, "smoker": {"levels": ["no", "yes"]}, "stage": {"levels": [1, 2]}}
CRITERIA = {"adult": "Is 18 or over", "consent": "Has given written consent"}
MET = {"adult": True, "consent": True}


def assign(service, trial, participant_id="P1", **more):
    return service.http.post(f"/trials/{trial}/assign", json={"participant_id": participant_id, **more})


def test_the_baseline_is_kept_and_reaches_the_analysis(service):
    client, trial = service.client, service.new_trial(covariates=COVARIATES, strata={"sex": ["m", "f"]})
    client.assign(trial, "P1", site="York", strata={"sex": "f"}, covariates={"Age": np.int64(71), "smoker": " YES"})
    client.assign(trial, "P2", site="YORK", strata={"sex": "m"}, covariates={"age": None, "stage": 2})
    client.assign(trial, "P3", strata={"sex": "f"})
    assert [each.covariates for each in client.participants(trial)] == [
        {"age": 71, "smoker": "yes"},
        {"stage": "2"},
        {},
    ]
    data = unblinded(service.database, Actor("m", "Monitor", "monitor", trial), trial, "analysis").data
    columns = [(each.name, each.levels, np.nan_to_num(each.values, nan=-1).tolist()) for each in data.baseline]
    assert columns == [
        ("site", ("York",), [0, 0, -1]),
        ("sex", ("m", "f"), [1, 0, 1]),
        ("age", None, [71, -1, -1]),
        ("smoker", ("no", "yes"), [1, -1, -1]),
        ("stage", ("1", "2"), [-1, 1, -1]),
    ]
    assert verify_trial(service.database, trial).assignments == 3


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"covariates": {"smoker": "maybe"}}, "'no', 'yes'"),
        ({"covariates": {"smoker": True}}, "'no', 'yes'"),
        ({"covariates": {"age": "old"}}, "age must be a number, not 'old'"),
        ({"covariates": {"age": True}}, "must be a number"),
        ({"covariates": {"age": [71]}}, "must be a number"),
        ({"covariates": {"age": 10**400}}, "must be a number"),
        ({"covariates": {"age": 17}}, "at least 18"),
        ({"covariates": {"height": 2}}, "'age', 'smoker', 'stage'"),
        ({"covariates": {"age": 20, "AGE": 30}}, "twice"),
        ({"eligibility": None}, "adult (Is 18 or over); consent"),
        ({"eligibility": {"adult": True, "consent": False}}, "Not affirmed: consent (Has given written consent)."),
        ({"eligibility": MET | {"consent": "yes"}}, "boolean"),
        ({"eligibility": MET | {"tall": True}}, "'adult', 'consent'"),
        ({"participant_id": "K-1"}, "@-##, where # is a digit and @ is a letter"),
        ({"participant_id": "K-011"}, "form"),
        ({"participant_id": "\u212a-01"}, "form"),
        ({"participant_id": "K-\u0660\u0661"}, "form"),
    ],
)
def test_a_refusal_names_its_cause_and_uses_no_draw(sqlite_service, more, words):
    trial = sqlite_service.new_trial(covariates=COVARIATES, eligibility=CRITERIA, id_pattern="@-##")
    refused(assign(sqlite_service, trial, **{"participant_id": "K-01", "eligibility": MET} | more), 422, words)
    assert sqlite_service.client.trial(trial).ledger_length == 1


def test_a_retry_survives_an_amendment_and_never_changes_a_covariate(sqlite_service):
    client, trial = sqlite_service.client, sqlite_service.new_trial(covariates=COVARIATES, eligibility=CRITERIA)
    first = client.assign(trial, "P1", covariates={"age": 71}, eligibility=MET)
    client.amend(trial, {"eligibility": CRITERIA | {"fit": "Is fit"}, "id_pattern": "LDS-###"}, "Version 2")
    assert client.assign(trial, "P1", covariates={"age": 71}, eligibility=MET) == first
    assert client.assign(trial, "P1") == first
    for covariates in ({"age": 72}, {"age": 71, "smoker": "no"}):
        refused(assign(sqlite_service, trial, covariates=covariates), 409, "correction")
    refused(assign(sqlite_service, trial, eligibility={"adult": False}), 409, "as eligible")
    client.assign(trial, "lds-002", eligibility=MET | {"fit": True})
    assert [each.eligibility for each in client.participants(trial)] == [MET, MET | {"fit": True}]
    verify_trial(sqlite_service.database, trial)


@pytest.mark.parametrize(
    ("design", "words"),
    [
        ({"covariates": {"Outcome": {"kind": "number"}}}, "column 'outcome'"),
        ({"covariates": {"p_a": {"kind": "number"}}}, "column 'p_<arm>'"),
        ({"strata": {"Participant ID": ["x"]}}, "column 'participant_id'"),
        ({"strata": {"sex": ["f"]}, "covariates": {"Sex": {"kind": "number"}}}, "share a column"),
        ({"covariates": {"age": {}}}, "either"),
        ({"covariates": {"age": {"kind": "number", "levels": ["a", "b"]}}}, "either"),
        ({"covariates": {"smoker": {"levels": ["no", "NO"]}}}, "Duplicate"),
        ({"id_pattern": "LDS"}, "Only one ID"),
    ],
)
def test_an_unfit_design_is_refused(sqlite_service, design, words):
    refused(sqlite_service.http.post("/trials", json={"id": "unfit", "arms": ["a", "b"], **design}), 422, words)


def test_covariates_that_hold_data_cannot_be_amended_away(sqlite_service):
    client, trial = sqlite_service.client, sqlite_service.new_trial(covariates=COVARIATES, plan={}, max_participants=99)
    client.assign(trial, "P1")
    for covariates in (
        None,
        COVARIATES | {"age": {"levels": ["young", "old"]}},
        COVARIATES | {"smoker": {"levels": ["no", "once"]}},
        COVARIATES | {"weight": {"kind": "number"}},
    ):
        with pytest.raises(Conflict):
            client.amend(trial, {"covariates": covariates}, "Version 2")
    wider = COVARIATES | {"smoker": {"levels": ["no", "yes", "once"]}}
    assert client.amend(trial, {"covariates": wider}, "Version 2").covariates["smoker"] == wider["smoker"]
