"""Sites, strata and covariates in exports, and covariates in imports."""

import csv
import io
import json

import pytest

from iabtrial.analysis import analyze
from iabtrial.errors import InvalidInput
from iabtrial.files.reading.trial_file import read_trial
from iabtrial.trials import conduct
from iabtrial.verification.verify import verify_trial

COVARIATES = {"age": {"kind": "number", "min": 0}, "smoker": {"levels": ["no", "yes", "unknown"]}}


def exported(client, trial):
    return list(csv.DictReader(io.StringIO(client.export(trial).decode())))


def covariates(client, trial):
    return [each.covariates for each in client.participants(trial)]


@pytest.fixture
def two(sqlite_service):
    """A client, and a trial in which P1 has an age and P2 has no covariates."""
    client, trial = sqlite_service.client, sqlite_service.new_trial(covariates=COVARIATES)
    client.assign(trial, "P1", covariates={"age": 71})
    client.assign(trial, "P2")
    yield client, trial
    verify_trial(sqlite_service.database, trial)


def test_the_export_has_each_under_its_own_name_and_inert(sqlite_service):
    design = {
        "strata": {"=sex": ["+f", "m"]},
        "covariates": {"change": {"kind": "number"}, "a;=b": {"levels": ["@x", "y"]}},
    }
    client, trial = sqlite_service.client, sqlite_service.new_trial(**design)
    client.assign(trial, "P1", site="-York", strata={"=sex": "+f"}, covariates={"change": -1.5, "a;=b": "@x"})
    client.assign(trial, "P2", strata={"=sex": "m"})
    first, second = exported(client, trial)
    assert list(first.items())[-3:] == [("'=sex", "'+f"), ("a;'=b", "'@x"), ("change", "-1.5")]
    assert (first["site"], second["change"]) == ("'-York", "")
    client.correct_baseline(trial, "P1", "Wrong", revision=0, new_participant_id="P3", covariates={"change": 2})
    first, second = exported(client, trial)
    assert (first["change"], first["baseline_corrections"], second["baseline_corrections"]) == ("2", "1", "0")
    assert json.loads(first["as_randomised"]) == {"participant_id": "P1", "change": -1.5}


@pytest.mark.parametrize("format", ["csv", "odm", "fhir"])
def test_covariates_pass_through_every_export_into_another_trial(sqlite_service, format):
    names = {'height "cm"': {"kind": "number"}, "smoker": {"levels": ["no", "<yes>", "-ex"]}}
    values = [{'height "cm"': 1.234, "smoker": "<yes>"}, {"smoker": "-ex"}, {}]
    client, (source, copy) = sqlite_service.client, [sqlite_service.new_trial(covariates=names) for _ in range(2)]
    for number, each in enumerate(values):
        client.assign(source, f"P{number}", covariates=each, site="York")
        client.assign(copy, f"P{number}")
    client.correct_baseline(source, "P0", "Wrong site", revision=0, site="Hull")
    client.record(source, "P0", treatment="low", outcome=5)
    data = client.export(source, format)
    assert b"Hull" in data and b"York" in data
    assert client.import_file(source, data).corrected == 0
    assert client.import_file(copy, data, reason="From the first trial").corrected == 2
    assert (covariates(client, copy), client.participant(copy, "P0").outcome) == (values, 5)


def test_an_older_factor_with_a_clashing_name_still_exports(sqlite_service, monkeypatch, tmp_path):
    strata = {"site": ["urban"], "Outcome": ["poor"], "stratum_site": ["x"], "P stage": ["1"]}
    with monkeypatch.context() as patch:  # As the release did, which had no such check.
        patch.setattr(conduct, "check_new", lambda *designs: None)
        client, trial = sqlite_service.client, sqlite_service.new_trial(strata=strata)
    client.assign(trial, "P1", site="York", strata={factor: levels[0] for factor, levels in strata.items()})
    client.record(trial, "P1", treatment="low", outcome=2)
    client.amend(trial, {"title": "Still amendable"}, "Version 2")
    [row] = exported(client, trial)
    expected = {"site": "York", "stratum_stratum_site": "urban", "stratum_Outcome": "poor", "stratum_P stage": "1"}
    assert row.items() >= expected.items()
    for format in ("csv", "odm"):
        (tmp_path / format).write_bytes(client.export(trial, format))
        assert read_trial(tmp_path / format).outcome.tolist() == [2]


def test_the_export_keeps_what_a_look_saw(sqlite_service, tmp_path):
    design = {"covariates": COVARIATES, "plan": {"looks": 2, "estimand": "itt"}, "max_participants": 40}
    client, trial = sqlite_service.client, sqlite_service.new_trial(["a", "b"], **design)
    arms = [client.assign(trial, f"P{number}").arm for number in range(20)]
    rows = "".join(f"P{number},{arm},{number % 7},{30 + number}\n" for number, arm in enumerate(arms))
    client.import_file(trial, f"id,received,outcome,age\n{rows}".encode(), reason="Late")
    client.correct_baseline(trial, "P1", "Mistyped", revision=2, covariates={"age": 13, "smoker": "no"})
    (tmp_path / "trial.csv").write_bytes(client.export(trial))
    history = read_trial(tmp_path / "trial.csv").history
    assert history.replaced_baseline == ((1, 1, 1, "age", 31), (1, 1, 1, "smoker", None))
    live, again = client.analysis(trial), analyze(tmp_path / "trial.csv", design=client.trial(trial).model_dump())
    assert again.plan.looks == live.plan.looks
    assert again.baseline_corrections == live.baseline_corrections == 21
    verify_trial(sqlite_service.database, trial)


def test_a_covariate_in_a_file_is_a_correction_that_an_old_file_cannot_undo(two):
    client, trial = two
    data = b"participant_id;age;smoker\nP1;71;\nP2;64,5;Unknown\n"
    with pytest.raises(InvalidInput, match=r"Line 3: .*'age', 'smoker'.*give a reason"):
        client.import_file(trial, data)
    preview = client.import_file(trial, data, reason="Late", dry_run=True)
    assert (preview.corrected, preview.unchanged, preview.notes) == (1, 1, [])
    assert covariates(client, trial)[1] == {}
    assert client.import_file(trial, data, reason="Late").covariate_changes == preview.covariate_changes
    assert covariates(client, trial) == [{"age": 71}, {"age": 64.5, "smoker": "unknown"}]
    assert client.import_file(trial, data, reason="Late").unchanged == 2
    client.correct_baseline(trial, "P2", "Mistyped", revision=1, covariates={"age": 46})
    with pytest.raises(InvalidInput, match="corrected since"):
        client.import_file(trial, data, reason="Late")
    assert client.import_file(trial, data, reason="It was right").corrected == 1


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("P2,old,,", "age 'old' is not a number"),
        ("P2,yes,,", "age 'yes' is not a number"),
        ("P2,-3,,", "at least 0"),
        ("P2,999,,", "missing-data code"),
        ("P2,,1,", "Valid choices: 'no', 'yes', 'unknown'"),
        ("P1,2,,", "two different values of age"),
        ("P3,50,,", "Unknown participant"),
        (",50,,", "ID is blank"),
        ("P2,,,high", "not a number"),
    ],
)
def test_a_bad_row_saves_nothing(two, row, words):
    client, trial = two
    with pytest.raises(InvalidInput, match=f"Line 3: .*{words}"):
        client.import_file(trial, f"id,age,smoker,outcome\nP1,1,no,1\n{row}\n".encode(), reason="Late")
    assert [each.revision for each in client.participants(trial)] == [0, 0]


def test_a_covariate_that_cannot_be_saved_holds_back_the_outcomes(two):
    client, trial = two
    client.mark_in_error(trial, "P2", "Not eligible")
    with pytest.raises(InvalidInput, match="in error"):
        client.import_file(trial, b"id,age,outcome\nP1,,1\nP2,50,\n", reason="Late")
    assert client.participant(trial, "P1").outcome is None


def test_options_name_the_column_codes_and_event(two):
    client, trial = two
    data = b"record_id,redcap_event_name,smk,age\nP2,baseline,1,50\nP2,week_12,0,51\n"
    options = {
        "covariate_columns": {"smoker": "smk", "age": "-"},
        "covariate_codes": {"smoker:1": "yes", "smoker:0": "no"},
    }
    with pytest.raises(InvalidInput, match="covariate_event"):
        client.import_file(trial, data, options, reason="Late")
    client.import_file(trial, data, options | {"covariate_event": "baseline"}, reason="Late")
    assert covariates(client, trial)[1] == {"smoker": "yes"}


def test_an_outcome_is_never_taken_for_the_covariate_of_the_same_name(sqlite_service):
    design = {"outcome": {"name": "Pain"}, "covariates": {"pain": {"kind": "number"}}}
    client, trial = sqlite_service.client, sqlite_service.new_trial(**design)
    client.assign(trial, "P1")
    result = client.import_file(trial, b"id,pain\nP1,3\n", reason="Week 12")
    assert (result.recorded, covariates(client, trial)) == (1, [{}])
    assert any("not read as a covariate" in note for note in result.notes)


def observation(who, code, **value):
    about = {"code": {"coding": [{"code": code}]}, "subject": {"identifier": {"value": who}}}
    return {"resourceType": "Observation", "status": "final", **about, **value}


def test_fhir_observations_give_covariates_beside_the_outcome(two):
    client, trial = two
    resources = [
        observation("P2", "30525-0", valueQuantity={"value": 50, "code": "a"}),
        observation("P2", "smoker", valueCodeableConcept={"coding": [{"code": "77176002"}]}),
        observation("P1", "30525-0", valueQuantity={"value": 852, "code": "mo"}),
        observation("P2", "outcome", valueInteger=3),
    ]
    options = {"covariate_columns": {"age": "30525-0"}, "covariate_codes": {"smoker:77176002": "yes"}}
    with pytest.raises(InvalidInput, match="age is in"):
        client.import_file(trial, json.dumps(resources).encode(), options, reason="Late")
    resources[2]["status"] = "entered-in-error"
    client.import_file(trial, json.dumps(resources).encode(), options, reason="Late")
    assert covariates(client, trial) == [{"age": 71}, {"age": 50, "smoker": "yes"}]
    assert client.participant(trial, "P2").outcome == 3
