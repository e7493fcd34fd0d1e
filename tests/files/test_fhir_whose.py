"""Whose an Observation is: the study, and the participant's ID in it."""

import json

import pytest

from iabtrial.errors import InvalidInput
from tests.files.helpers import bundle, observation, read

TRIAL, HOSPITAL = "urn:trial", "urn:hospital"
STUDY = "http://hl7.org/fhir/StructureDefinition/workflow-researchStudy"


def to(url):
    return {"reference": url}


def identifier(value, system=None, **more):
    return {"value": value, **({"system": system} if system else {}), **more}


def enrolment(participant, person, study="ours", system=None, **more):
    return {
        "resourceType": "ResearchSubject",
        "identifier": [identifier(participant, system)],
        "study": to(f"ResearchStudy/{study}"),
        "individual": person,
        **more,
    }


def patient(name, *identifiers, **more):
    return {"resourceType": "Patient", "id": name, "identifier": list(identifiers), **more}


def measured(person, value=70, **more):
    return observation(value, value, subject=person, **more)


def at_urls(resources):
    entries = [{"fullUrl": url, "resource": resource} for url, resource in resources.items()]
    return json.dumps({"resourceType": "Bundle", "type": "searchset", "entry": entries})


NINE = to("Patient/9")
BY_NUMBER = {"identifier": identifier("2", HOSPITAL)}
IN_TWO_STUDIES = [enrolment("1", NINE), enrolment("2", NINE, "other"), measured(NINE)]


@pytest.mark.parametrize(("study", "participant"), [("ours", "1"), ("researchstudy/Other", "2"), ("Weight trial", "1")])
def test_the_chosen_study_gives_the_id(study, participant):
    described = {"resourceType": "ResearchStudy", "id": "ours", "title": "Weight trial"}
    assert read(bundle(described, *IN_TWO_STUDIES), study=study) == {participant: (None, 70)}


def test_what_belongs_to_another_study_is_left_out_and_counted():
    theirs = measured(NINE, 80, extension=[{"url": STUDY, "valueReference": to("ResearchStudy/other")}])
    stranger = [enrolment("1", to("Patient/8"), "other", actualArm="low"), measured(to("Patient/8"), 90)]
    assert read(bundle(*IN_TWO_STUDIES, theirs, *stranger), study="ours", notes=(notes := [])) == {"1": (None, 70)}
    assert "4 resource(s) of other studies were left out." in notes


@pytest.mark.parametrize(
    "resources",
    [
        [enrolment("1", BY_NUMBER), measured(BY_NUMBER)],
        [enrolment("1", NINE), measured(NINE | BY_NUMBER)],
        [enrolment("1", NINE), patient("9", identifier("2", HOSPITAL)), measured(BY_NUMBER)],
        [enrolment("1", BY_NUMBER), patient("9", identifier("2", HOSPITAL)), measured(NINE)],
        [enrolment("1", NINE), measured(to("https://a.example/fhir/Patient/9/_history/4"))],
        [enrolment("1", NINE, id="r"), measured(to("ResearchSubject/r"))],
        [enrolment("1", BY_NUMBER), measured(to("Patient?identifier=urn:hospital|2"))],
        [measured(to("Patient?identifier=urn%3Atrial%7C1"))],
        [measured(to("#p"), contained=[patient("q", identifier("2")), patient("p", identifier("1"))])],
        [patient("9", identifier("2", use="old"), identifier("1")), measured(NINE)],
        [
            patient("9", identifier("1"), meta={"lastUpdated": "2026-02-01T00:00:00Z"}),
            patient("9", identifier("2"), meta={"lastUpdated": "2026-01-01T00:00:00Z"}),
            measured(NINE),
        ],
    ],
)
def test_every_kind_of_reference_leads_to_the_id_in_the_study(resources):
    assert read(bundle(*resources)) == {"1": (None, 70)}


def test_a_full_url_is_followed_and_two_servers_patients_stay_apart():
    data = at_urls({"urn:uuid:a": patient("9", identifier("1")), "urn:uuid:b": measured(to("urn:uuid:a"))})
    assert read(data) == {"1": (None, 70)}
    resources = {}
    for server, participant, value in (("a", "1", 70), ("b", "2", 80)):
        resources[f"https://{server}.example/Patient/9"] = patient("9", identifier(participant))
        resources[f"https://{server}.example/Observation/x"] = measured(NINE, value, id="x")
    assert read(at_urls(resources)) == {"1": (None, 70), "2": (None, 80)}


def test_systems_can_be_chosen_and_a_patients_identifier_is_noted():
    data = bundle(measured({"identifier": identifier("1", TRIAL)}), measured(BY_NUMBER, 80))
    assert read(data, participant_column=f"{TRIAL} {HOSPITAL}") == {"1": (None, 70), "2": (None, 80)}
    read(bundle(patient("9", identifier("2", HOSPITAL)), measured(NINE)), notes=(notes := []))
    assert HOSPITAL in notes[-1]


@pytest.mark.parametrize(
    ("resources", "options", "cause"),
    [
        (IN_TWO_STUDIES, {}, "several studies: 'ResearchStudy/ours', 'ResearchStudy/other'"),
        (IN_TWO_STUDIES, {"study": "third"}, "no study 'third'"),
        ([measured(NINE)], {"study": "ours"}, "no study 'ours'"),
        ([*IN_TWO_STUDIES, observation("3", 5)], {"study": "ours"}, "Entry 4: .*in the chosen one"),
        (
            [enrolment("1", NINE), enrolment("1", to("Patient/8"), "other"), observation("1", 5)],
            {"study": "ours"},
            "Entry 3: .*in the chosen one",
        ),
        ([enrolment("1", NINE), measured(to("Patient/2"))], {}, "Entry 2: Patient/2 is a server's own ID"),
        ([observation("1", 5), measured(to("Patient/2"))], {}, "Entry 2: Patient/2 is a server's own ID"),
        ([measured(to(f"https://{each}.example/Patient/{each}"), each) for each in (1, 2)], {}, "server's own ID"),
        ([enrolment("1", NINE), patient("8", identifier("2")), measured(to("Patient/8"))], {}, "hospital's number"),
        ([enrolment("1", NINE, system=TRIAL), measured(BY_NUMBER)], {}, "hospital's number"),
        ([measured({"identifier": identifier("1", TRIAL)}), measured(BY_NUMBER, 80)], {}, "several systems"),
        ([enrolment("1", NINE), enrolment("2", NINE), measured(NINE)], {}, "Entry 3: .*several IDs"),
        ([enrolment("1", NINE), enrolment("1", to("Patient/8"))], {}, "two different Patients"),
        ([enrolment("1", NINE, status="entered-in-error"), measured(NINE)], {}, "entered in error"),
        ([measured({"type": "Device", "identifier": identifier("1")})], {}, "is a Device"),
        ([measured(NINE, focus=[to("Patient/8")])], {}, "focus is another person"),
        ([measured(to("#p"))], {}, "one contained resource"),
        ([measured(to("Patient?name=Ann"))], {}, "Only a FHIR server"),
        ([measured(to("Patient?identifier=1,2"))], {}, "Only a FHIR server"),
        ([measured([to("Patient/1"), to("Patient/2")])], {}, "reference has several values"),
        (
            [patient("9", identifier("1"), modifierExtension=[{"url": "urn:x"}]), measured(NINE)],
            {},
            "modifierExtension",
        ),
    ],
)
def test_nothing_is_read_on_a_guess_at_whose_it_is(resources, options, cause):
    with pytest.raises(InvalidInput, match=cause):
        read(bundle(*resources), **options)
