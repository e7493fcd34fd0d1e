"""FHIR Observations as outcomes."""

import json

import pytest
from fhir.resources.R4B.bundle import Bundle

from iabtrial.errors import InvalidInput
from tests.files.helpers import bundle, observation, read, stored, trial_with
from tests.support.processes import ADMIN_TOKEN, iabtrial


def version(number, value, status):
    return observation(
        "P1", value, status, meta={"versionId": str(number), "lastUpdated": f"20{number:02}-01-01T00:00:00Z"}
    )


@pytest.mark.parametrize(
    ("elements", "options", "expected"),
    [
        ({"valueQuantity": {"value": 1.234}}, {}, 1.234),
        ({"valueInteger": 0}, {}, 0),
        ({"valueBoolean": False}, {}, 0),
        ({"valueCodeableConcept": {"coding": [{"code": "373066001"}]}}, {"outcome_codes": {"373066001": 1}}, 1),
        ({"dataAbsentReason": {"text": "Not done"}}, {}, None),
        ({"component": [{"code": {"text": "Systolic"}, "valueInteger": 120}]}, {"outcome_column": "systolic"}, 120),
    ],
)
def test_values(elements, options, expected):
    data = bundle(observation("P1", None, **elements))
    Bundle.model_validate_json(data)
    assert read(data, **options) == {"P1": (None, expected)}


def test_resources_that_are_passed_over_are_named():
    misspelt, notes = observation("P2", 6) | {"resourceType": "observation"}, []
    assert read(bundle(observation("P1", 5), misspelt), notes=notes, outcome_column="29463-7") == {"P1": (None, 5)}
    assert notes == ["Resources of these types were left out: 'observation'."]


def test_single_resources_bulk_lines_nested_bundles_and_xml():
    first, second = observation("P1", 5), observation("P2", 6)
    both = {"P1": (None, 5), "P2": (None, 6)}
    assert read(json.dumps(first, indent=1)) == {"P1": (None, 5)}
    assert read(f"{json.dumps(first)}\n{json.dumps(second)}\n") == both
    assert read(bundle(first, json.loads(bundle(second)))) == both
    xml = """<Bundle xmlns="http://hl7.org/fhir"><entry><resource><Observation><status value="final"/>
        <code><text value="Weight"/></code><subject><identifier><value value="P1"/></identifier></subject>
        <valueQuantity><value value="1.234"/></valueQuantity></Observation></resource></entry></Bundle>"""
    assert read(xml) == {"P1": (None, 1.234)}


def test_a_reference_leads_to_the_id_in_the_study():
    patient = {"resourceType": "Patient", "id": "17", "identifier": [{"value": "hospital-4"}]}
    person = {"reference": "Patient/17"}
    subject = {"resourceType": "ResearchSubject", "identifier": [{"value": "P1"}], "individual": person}
    measured = observation("", 5, subject=person)
    assert read(bundle(measured, patient, subject | {"actualArm": "low"})) == {"P1": ("low", 5)}
    assert read(bundle(measured), notes=(notes := [])) == {"17": (None, 5)}
    assert "Patient/ID" in notes[-1]


def test_only_the_latest_version_of_a_result_counts():
    data = bundle(version(10, 7, "amended"), version(9, 6, "amended"), observation("P2", 1, "preliminary"))
    assert read(data, notes=(notes := [])) == {"P1": (None, 7)}
    assert "preliminary" in notes[-1]


@pytest.mark.parametrize(
    ("elements", "cause"),
    [
        ({"valueQuantity": {"value": 5, "comparator": "<"}}, "Entry 2: .*a bound"),
        ({"valueQuantity": {"value": 5, "code": "[lb_av]"}}, "Entry 2: The outcome is in"),
        ({"valueCodeableConcept": {"coding": [{"code": "373066001"}]}}, "Entry 2: .*not a number"),
        ({"valueInteger": 5, "dataAbsentReason": {"text": "?"}}, "Entry 2: .*exactly one"),
        ({"valueInteger": 5, "status": "done"}, "Entry 2: Unknown status 'done'"),
        ({"valueInteger": 5, "subject": {"display": "Ann"}}, "Entry 2: .*does not name a participant"),
        ({"valueInteger": 5, "id": "a\0"}, "Entry 2: .*does not allow"),
        ({"valueInteger": 5, "code": {"text": "Height"}}, "several codes"),
    ],
)
def test_refusals(elements, cause):
    with pytest.raises(InvalidInput, match=cause):
        read(bundle(observation("P1", 5), observation("P2", None) | elements))


@pytest.fixture
def send(sqlite_service):
    """Imports resources into a trial with the participant P1, and gives their outcome."""

    def send(*resources, **options):
        sqlite_service.client.import_file(send.trial, bundle(*resources), **options)
        return stored(sqlite_service, send.trial)["P1"][1]

    send.trial = trial_with(sqlite_service, ["P1"])
    return send


def test_amended_and_entered_in_error_are_audited_corrections(sqlite_service, send):
    assert send(version(1, 5, "final")) == 5
    with pytest.raises(InvalidInput, match="give a reason"):
        send(version(2, 6, "final"))
    assert send(version(2, 6, "amended")) == send(version(2, 6, "amended")) == 6
    assert send(version(3, 5, "amended")) == 5
    assert send(version(4, 5, "entered-in-error")) is None
    assert send(observation("P1", 8, id="another")) == 8
    assert send(version(4, 5, "entered-in-error")) == 8
    assert [entry.data["reason"] for entry in sqlite_service.client.audit(send.trial) if entry.kind == "corrected"] == [
        "FHIR Observation of-P1 version 2 of 2002-01-01T00:00:00Z is amended",
        "FHIR Observation of-P1 version 3 of 2003-01-01T00:00:00Z is amended",
        "FHIR Observation of-P1 version 4 of 2004-01-01T00:00:00Z is entered-in-error",
    ]


def test_an_amendment_that_arrives_late_does_not_replace_a_newer_one(send):
    send(version(3, 7, "amended"))
    with pytest.raises(InvalidInput, match="later version"):
        send(version(2, 6, "amended"))
    assert send(version(2, 6, "amended"), reason="Version 3 was another patient's") == 6


def test_an_old_export_does_not_undo_a_later_correction(sqlite_service, send):
    client = sqlite_service.client
    client.record(send.trial, "P1", outcome=1)
    client.record(send.trial, "P1", outcome=2, reason="Typo", revision=1)
    export = client.export(send.trial, "fhir")
    client.record(send.trial, "P1", outcome=3, reason="Source check", revision=2)
    with pytest.raises(InvalidInput, match="corrected since"):
        client.import_file(send.trial, export)


def test_an_amended_outcome_is_no_reason_to_change_the_treatment(sqlite_service, send):
    sqlite_service.client.record(send.trial, "P1", treatment="low", outcome=1)
    subject = {"resourceType": "ResearchSubject", "identifier": [{"value": "P1"}], "actualArm": "high"}
    with pytest.raises(InvalidInput, match="already has another treatment"):
        send(subject, version(2, 6, "amended"))


def test_without_times_no_version_number_lets_an_old_value_back(send):
    def untimed(number, value):
        return observation("P1", value, "amended", meta={"versionId": str(number)})

    assert send(untimed(5, 70)) == 70
    with pytest.raises(InvalidInput, match="later version"):
        send(untimed(4, 69))
    assert send(untimed(6, 71)) == 71
    with pytest.raises(InvalidInput, match="corrected since"):
        send(untimed(905, 70))


def test_an_absent_value_marks_the_outcome_as_missing_but_erases_none(sqlite_service, send, tmp_path):
    def absent(code):
        return observation("P1", None, dataAbsentReason={"coding": [{"code": code}]})

    send(absent("temp-unknown"))
    assert sqlite_service.client.participant(send.trial, "P1").status == "pending"
    file = tmp_path / "absent.json"
    file.write_bytes(bundle(absent("not-performed")))
    ran = iabtrial("import", send.trial, file, "--url", sqlite_service.url, token=ADMIN_TOKEN)
    assert "P1: outcome marked as missing" in ran.stdout, ran.stderr
    assert sqlite_service.client.participant(send.trial, "P1").status == "missing"
    assert send(observation("P1", 5), reason="Found") == 5
    with pytest.raises(InvalidInput, match="corrected since"):
        send(absent("not-performed") | {"status": "amended"})
