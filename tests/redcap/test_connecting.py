"""Checking a mapping, keeping secrets, and what the ledger says of a connection."""

import json

import pytest
import sqlalchemy as sa

from iabtrial.errors import Conflict, InvalidInput, NotFound
from iabtrial.redcap.config import RedcapConnection
from iabtrial.redcap.project import match
from iabtrial.store.tables import metadata
from iabtrial.values import parse
from iabtrial.verification.archive import verify_archive
from iabtrial.verification.verify import verify_trial
from tests.support.redcap import EVENTS, FIELDS, Redcap, field
from tests.support.service import refused

WEEK_12 = "week_12_arm_1"


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"arm": "alocation", "treatment": "nope"}, ["arm: There is no field", "'allocation'", "treatment: There"]),
        ({"arm": {"field": "allocation", "event": WEEK_12}}, ["not in the event", "'baseline_arm_1'"]),
        ({"arm": "study_id"}, ["record ID"]),
        ({"arm": "score_calc"}, ["cannot be written"]),
        ({"arm": "score_comma"}, ["validated as"]),
        ({"arm": "age_group"}, ["exactly one code", "'0, Under 65'"]),
        ({"arm": {"field": "allocation", "codes": {"1": "low"}}}, ["exactly one code", "'control', 'low'"]),
        ({"arm": {"field": "allocation", "codes": {"7": "low", "1": "x"}}}, ["no code '7'", "'x'"]),
        ({"arm": {"field": "full_name", "event": "registry_arm_2"}}, ["another REDCap arm"]),
        ({"arm": {"field": "score_text", "event": WEEK_12}}, ["repeating"]),
        ({"treatment": "allocation"}, ["field of its own"]),
        ({"treatment": {"field": "cured", "event": WEEK_12}}, ["No treatment is known", "treatment.codes"]),
        ({"outcome": "score"}, ["needs an event", WEEK_12]),
        ({"outcome": {"field": "cured", "event": WEEK_12}}, ["'2' is no valid outcome"]),
        ({"outcome": "criteria"}, ["checkbox"]),
        ({"eligibility": {"field": "taken", "form": "consent", "codes": ["5"]}}, ["no form 'consent'", "no code '5'"]),
        ({"strata": {"age": "age_group"}}, ["stratum factor 'age'"]),
        ({"token": "A" * 32}, ["refused the token (403)"]),
        ({"token": None}, ["Give the token"]),
    ],
)
def test_a_mapping_is_checked_against_the_project(new_sqlite_study, changes, words):
    study = new_sqlite_study({"outcome": {"kind": "binary"}}, events=EVENTS, repeating=[(WEEK_12, "result")])
    with pytest.raises(InvalidInput) as caught:
        study.connect(**changes)
    assert all(word in caught.value.message for word in words), caught.value.message
    with pytest.raises(NotFound, match="not connected"):
        study.status()


def test_a_stratified_trial_needs_its_fields_and_every_level(new_sqlite_study):
    study = new_sqlite_study({"sites": ["North"], "strata": {"age": ["young", "old"]}})
    site = {"site": "full_name"}
    for changes, words in [
        ({}, "has sites"),
        (site, "each of 'age'"),
        (site | {"strata": {"age": "age_group"}}, "old"),
    ]:
        with pytest.raises(InvalidInput, match=words):
            study.connect(**changes)
    study.connect(**site, strata={"AGE": {"field": "age_group", "codes": {"0": "Young", "1": "old"}}})
    assert study.enrol("1", full_name=" north", age_group="0")
    assert study.participant("1").strata == {"age": "young"}


def test_labels_are_never_guessed(new_sqlite_study):
    for text, name in [("HER2-", "HER2+"), ("<65", "65+"), ("1-2", "12"), ("1.5 mg", "15 mg"), ("-1", "1")]:
        assert match(text, [name]) is None
    swapped = field("swapped", "allocation", "radio", "1, 2 | 2, 1")
    with pytest.raises(InvalidInput, match="could be either"):
        new_sqlite_study({"arms": ["1", "2"]}, fields=[*FIELDS, swapped]).connect(arm="swapped", treatment=None)


@pytest.mark.parametrize(
    "url",
    ["http://a.invalid/api/", "ftp://localhost/", "/api/", "https://a:b@localhost/", "https://localhost/?token=1"],
)
def test_an_address_must_be_private_and_plain(url):
    with pytest.raises(InvalidInput, match="url: Give"):
        parse(RedcapConnection, {"url": url, "eligibility": "a", "arm": "b"})


def test_a_check_counts_who_would_be_assigned_and_changes_nothing(new_sqlite_study):
    study = new_sqlite_study()
    for record, values in enumerate([{}, {}, {}, {"status": "0"}, {"eligible": "0"}, {"allocation": "1"}]):
        study.project.save(str(record), "screening", **{"eligible": "1"} | values)
    study.client.assign(study.trial, "0")
    preview = study.client.check_redcap(study.trial, study.project.settings())
    assert (preview.project_title, preview.records, preview.to_assign) == ("Dose finding", 6, 2)
    assert preview.settings["arm"]["codes"] == {"1": "control", "2": "low", "3": "high"}
    assert study.client.trial(study.trial).ledger_length == 2
    study.connect(**preview.settings)
    assert study.status().settings == preview.settings
    assert len(study.arms()) == 3


def test_a_simulation_is_kept_out_of_a_production_project(new_sqlite_study):
    study = new_sqlite_study({"mode": "simulation"})
    study.project.info["in_production"] = "1"
    with pytest.raises(InvalidInput, match="simulation"):
        study.connect()


def test_restricted_rights_stop_the_sync_and_are_not_read_as_blanks_or_ids(new_sqlite_study):
    study = new_sqlite_study()
    study.project.save("1", "screening", eligible="1")
    for name, value, usual in [("hidden", {"score"}, set()), ("hashes_ids", True, False)]:
        setattr(study.project, name, value)
        with pytest.raises(InvalidInput, match="Full Data Set"):
            study.connect()
        setattr(study.project, name, usual)
    study.connect().save("1", "result", score="5")
    for name, value, usual in [("hidden", {"score"}, set()), ("hashes_ids", True, False)]:
        setattr(study.project, name, value)
        study.project.save("1", "result", score="5")
        assert "Full Data Set" in study.error()
        setattr(study.project, name, usual)
        assert study.sync().error is None
    assert (study.participant("1").revision, list(study.arms()), list(study.project.records)) == (1, ["1"], ["1"])


def test_the_token_goes_to_no_other_address(study):
    with Redcap(project_id=19) as other:
        with pytest.raises(InvalidInput, match="Give the token"):
            study.connect(url=other.url, token=None, reason="Moved")
        study.project.intercept = lambda call: (307, b"", {"Location": other.url})
        study.project.save("1", "screening", eligible="1")
        assert "redirects" in study.error()
        assert other.calls == []
        with pytest.raises(Conflict, match="Disconnect first"):
            study.connect(url=other.url, token=other.token, reason="Moved")


def test_two_trials_cannot_write_to_one_field(service, study):
    with pytest.raises(Conflict, match="Another trial"):
        service.client.connect_redcap(service.new_trial(), study.project.settings())


def test_an_arm_with_no_code_stops_assignment_before_any_draw(study):
    study.client.amend(study.trial, {"arms": ["control", "low", "high", "new"]}, "One more")
    study.project.save("1", "screening", eligible="1")
    assert "'new' has no code" in study.error()
    assert study.arms() == {}


def test_a_connections_life_is_in_the_ledger_with_no_secret_and_it_verifies(service, new_study, tmp_path):
    study = new_study({"burn_in": 3})
    project, client, trial = study.project, study.client, study.trial
    for number in range(30):
        project.save(str(number), "screening", eligible="1")
        project.save(str(number), "dosing", taken=str(number % 3 + 1))
        project.save(str(number), "result", score=str(number % 7))
    study.connect()
    study.correct("1", outcome=50)
    study.settle(study.problem(), "redcap")
    with pytest.raises(Conflict, match="To change arm, give a reason"):
        study.connect(arm="allocation_text")
    study.connect(arm="allocation_text", token=None, reason="Another field")
    assert study.arms() == {record: project.value(record, "allocation_text") for record in project.records}
    hidden = [project.token, project.trigger_url.rpartition("/")[2]]
    project.trigger_url, old_url = client.replace_redcap_trigger(trial).trigger_url, project.trigger_url
    refused(service.http.post(old_url), 404)
    project.token = "C0FFEE" + project.token[6:]
    study.connect(arm="allocation_text")
    hidden += [project.token, project.trigger_url.rpartition("/")[2]]
    project.intercept = lambda call: (
        400,
        json.dumps({"error": f"Bad\0 request from {call['token'].lower()}"}).encode(),
    )
    project.save("1", "screening")
    assert study.error().endswith("request from [token].")
    with service.database.read() as connection:
        seen = str([connection.execute(sa.select(table)).all() for table in metadata.tables.values()])
    seen += study.status().model_dump_json() + service.http.get("/metrics").text
    seen += service.http.put(f"/trials/{trial}/redcap", json=project.settings(token=project.token + "!")).text
    assert not [secret for secret in hidden if secret.lower() in seen.lower()]

    client.disconnect_redcap(trial, "Finished")
    assert project.save("31", "screening", eligible="1").status_code == 404
    kinds = [entry.kind.removeprefix("redcap_") for entry in client.audit(trial) if entry.kind.startswith("redcap")]
    assert kinds == ["connected", "conflict_settled", "changed", "trigger_replaced", "changed", "disconnected"]
    assert verify_trial(service.database, trial).assignments == 30
    client.close_trial(trial, "Finished")
    (tmp_path / "trial.zip").write_bytes(client.archive(trial))
    assert verify_archive(tmp_path / "trial.zip").assignments == 30


def test_the_status_has_no_values_and_reading_those_in_conflict_is_logged(service, study):
    """redcap_rsvc 267."""
    study.enrol("1")
    study.save("1", "result", score="123.25")
    study.correct("1", outcome=456.75)
    shown = study.status().model_dump_json(exclude={"settings"})
    assert not [word for word in ("123.25", "456.75", study.participant("1").arm) if word in shown]
    assert {"what": "redcap_problems"} not in [entry.data for entry in study.entries("unblinded_read")]
    study.problem()
    assert {"what": "redcap_problems"} in [entry.data for entry in study.entries("unblinded_read")]
    headers = service.headers("coordinator", study.trial)
    refused(service.http.get(f"/trials/{study.trial}/redcap/problems", headers=headers), 403)
