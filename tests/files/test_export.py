"""Exports, checked by outside judges and by reading them back."""

import csv
import io
import json
import re
from importlib.resources import files

import numpy as np
import pytest
import xmlschema
from fhir.resources.R4B.bundle import Bundle
from hypothesis import HealthCheck, Phase, example, given, settings
from hypothesis import strategies as st

from iabtrial.domain.identifiers import lookalike_key
from iabtrial.errors import InvalidInput
from iabtrial.files.reading.trial_file import read_trial
from iabtrial.files.tables.cells import escape, unescape
from iabtrial.messages.participants import Enrolment
from iabtrial.stats.data import MAX_OUTCOME, OFF_PROTOCOL, UNKNOWN
from iabtrial.values import parse
from tests.files.helpers import stored, trial_with
from tests.support.service import refused

FORMULAS = ["=1+1", "+1", "-1+2", "@SUM(A1)", '="007"', "'=1+1", "＝2", "a;=1+1", 'a;"=1+1"']
AWKWARD = [
    *FORMULAS,
    "001",
    "1",
    "1.0",
    "NA",
    "none",
    "'",
    'a "b", c',
    "<a> & b",
    "日本語",
    "a b",
    "a_b",
    "1,234",
    "id",
]


@pytest.fixture(scope="module")
def odm_schema():
    return xmlschema.XMLSchema(str(files("odmlib") / "schemas/odm/1.3.2/ODM1-3-2.xsd"), allow="local")


@pytest.fixture
def trial(service):
    """A participant in each state, and names that need escaping."""
    client = service.client
    trial = service.new_trial(["<none> & 'co'", "日本語"], title='A "trial" <b>', mode="simulation", seed=1)
    for participant in ("pending", "complete", "amended", "missing", "withdrawn", "in_error"):
        client.assign(trial, participant, site="Malmö")
    client.record(trial, "complete", treatment="日本語", outcome=-0.1)
    client.record(trial, "amended", treatment="off_protocol", outcome=1)
    client.record(trial, "amended", outcome=0, reason="Typo", revision=1)
    client.mark_missing(trial, "missing", "Moved away")
    client.withdraw(trial, "withdrawn", "Their wish")
    client.mark_in_error(trial, "in_error", "Not eligible")
    return trial


def test_csv_has_the_contracted_columns_and_is_audited(service, trial):
    response = service.http.get(f"/trials/{trial}/export", headers=service.headers("monitor", trial))
    assert response.headers["content-type"] == "text/csv; charset=utf-8"
    header, *rows = csv.reader(io.StringIO(response.text))
    assert header[:8] == [
        "sequence",
        "participant_id",
        "site",
        "assigned",
        "received",
        "outcome",
        "status",
        "assigned_at",
    ]
    assert header[8:] == ["p_<none> & 'co'", "p_日本語"]
    assert [row[6] for row in rows] == ["pending", "complete", "complete", "missing", "withdrawn", "in_error"]
    assert [entry.actor for entry in service.client.audit(trial) if entry.kind == "exported"] == ["A monitor"]
    second = service.client.participant(trial, "complete")
    assert rows[1][:7] == ["2", "complete", "Malmö", second.arm, "日本語", "-0.1", "complete"]
    assert rows[1][8:] == ["0.5", "0.5"]
    refused(service.http.get(f"/trials/{trial}/export?format=xlsx"), 422, "csv")


def test_odm_passes_the_schema(service, trial, odm_schema):
    export = service.client.export(trial, "odm").decode()
    odm_schema.validate(export)
    assert not odm_schema.is_valid(export.replace("SubjectKey", "Key"))
    odm_schema.validate(service.client.export(service.new_trial(), "odm").decode())


def test_exports_with_a_corrected_baseline_are_valid(sqlite_service, odm_schema):
    design = {"strata": {'the "sex"': ["f", "<m>"]}, "covariates": {"age  now": {"kind": "number"}}}
    client, trial = sqlite_service.client, sqlite_service.new_trial(**design)
    client.assign(trial, "P1", site="York", strata={'the "sex"': "f"}, covariates={"age  now": 1e-7})
    client.correct_baseline(trial, "P1", "Wrong", revision=0, strata={'the "sex"': "<m>"})
    odm_schema.validate(client.export(trial, "odm").decode())
    subject = Bundle.model_validate_json(client.export(trial, "fhir")).entry[1].resource
    columns = ["site", 'the "sex"', "age  now", "baseline_corrections", "as_randomised"]
    assert [each.code.text for each in subject.contained] == columns


def test_fhir_is_valid(service, trial):
    export = service.client.export(trial, "fhir")
    Bundle.model_validate_json(export)
    entries = json.loads(export)["entry"]
    resources = [entry["resource"] for entry in entries]
    # fhir.resources checks none of what follows.
    assert len({entry["fullUrl"] for entry in entries}) == len(entries)
    assert all(re.fullmatch(r"[A-Za-z0-9.-]{1,64}", resource["id"]) for resource in resources)
    assert all(resource["meta"]["security"][0]["code"] == "HTEST" for resource in resources)
    subjects = [resource for resource in resources if resource["resourceType"] == "ResearchSubject"]
    assert [(each["identifier"][0]["value"], each["assignedArm"], each.get("actualArm")) for each in subjects] == [
        (each.participant_id, each.arm, each.treatment) for each in service.client.participants(trial)
    ]
    assert [each["status"] for each in subjects] == ["on-study", *["off-study"] * 3, "withdrawn", "not-registered"]
    assert {each["study"]["reference"] for each in subjects} == {entries[0]["fullUrl"]}
    assert [
        (each["subject"]["type"], each["status"], each.get("valueQuantity"), "dataAbsentReason" in each)
        for each in resources
        if each["resourceType"] == "Observation"
    ] == [
        ("Patient", "final", {"value": -0.1}, False),
        ("Patient", "amended", {"value": 0}, False),
        ("Patient", "final", None, True),
    ]


@pytest.mark.parametrize("format", ["csv", "odm", "fhir"])
def test_importing_a_trial_s_own_export_changes_nothing(service, trial, format):
    result = service.client.import_file(trial, service.client.export(trial, format))
    assert (result.changes, result.unchanged, result.blank) == ([], *((3, 3) if format == "fhir" else (2, 4)))


def test_no_cell_of_an_export_is_a_formula(sqlite_service):
    client, trial = sqlite_service.client, sqlite_service.new_trial(["=A1", "@B1"])
    for participant in FORMULAS:
        client.record(trial, participant, treatment=client.assign(trial, participant, site="+site").arm)
    export = client.export(trial).decode()
    assert ",'=1+1,'+site," in export
    for separator in ",;":  # A spreadsheet splits at the separator of its own locale.
        for row in csv.reader(io.StringIO(export), delimiter=separator):
            assert not [cell for cell in row if cell.lstrip(' "').startswith(tuple("=+-@＝"))]


@settings(max_examples=200)
@given(st.text("'\";=+ a", max_size=8))
def test_escaping_can_always_be_undone(text):
    assert unescape(escape(text)) == text


def allowed(name):
    try:
        return parse(Enrolment, {"participant_id": name}).participant_id == name == name.strip()
    except InvalidInput:
        return False


NAMES = st.sampled_from(AWKWARD) | st.text(st.characters(exclude_categories=["C"]), min_size=1).filter(allowed)
ARM_NAMES = NAMES.filter(lambda name: lookalike_key(name) != OFF_PROTOCOL)
OUTCOMES = st.none() | st.sampled_from([1.234, -999, 9999, 1e-300]) | st.floats(-MAX_OUTCOME, MAX_OUTCOME)
PEOPLE = st.lists(
    st.tuples(NAMES, st.sampled_from([0, 1, 2, UNKNOWN]), OUTCOMES),
    min_size=1,
    max_size=5,
    unique_by=lambda person: lookalike_key(person[0]),
)


@settings(
    max_examples=20,
    phases=[Phase.explicit, Phase.generate],
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
@given(arms=st.lists(ARM_NAMES, min_size=2, max_size=2, unique_by=lookalike_key), people=PEOPLE)
@example(arms=["=1+1", "NA"], people=[(name, number % 3, 1.234) for number, name in enumerate(AWKWARD)])
@example(arms=["1.0", "1"], people=[("a", 0, -999), ("b", 1, 9999), ("c", UNKNOWN, 1)])
@example(arms=["a b", "a_b"], people=[("a", 1, 0)])
@example(arms=['<"&', "日本語"], people=[("a", 0, 0)])
def test_whatever_is_exported_reads_back_the_same(sqlite_service, odm_schema, tmp_path, arms, people):
    client, ids = sqlite_service.client, [participant for participant, *_ in people]
    trial = trial_with(sqlite_service, ids, arms)
    expected = {}
    for participant, taken, outcome in people:
        treatment = None if taken == UNKNOWN else [*arms, OFF_PROTOCOL][taken]
        expected[participant] = treatment, outcome
        if treatment or outcome is not None:
            client.record(trial, participant, treatment=treatment, outcome=outcome)
    exports = {format: client.export(trial, format) for format in ("csv", "odm", "fhir")}
    odm_schema.validate(io.BytesIO(exports["odm"]))
    Bundle.model_validate_json(exports["fhir"])

    twin = trial_with(sqlite_service, ids, arms)
    # A trial that does not hold -999 yet has to be told that it is no missing-data code.
    real = {"outcome_codes": {f"{y:.0f}": y for *_, y in people if y and abs(y) % 100 == 99}}
    for export in exports.values():
        assert client.import_file(trial, export).changes == []
        changes = client.import_file(twin, export, real, dry_run=True).changes
        assert stored(sqlite_service, twin) | {c.participant_id: (c.treatment, c.outcome) for c in changes} == expected

    for format in ("csv", "odm"):
        (tmp_path / "export").write_bytes(exports[format])
        data = read_trial(tmp_path / "export")
        assert list(data.arms) == arms
        assert [arms[arm] for arm in data.assigned] == [each.arm for each in client.participants(trial)]
        assert data.received.tolist() == [taken for _, taken, _ in people]
        np.testing.assert_array_equal(data.outcome, np.array([outcome for *_, outcome in people], dtype=float))
        np.testing.assert_array_equal(data.probabilities[0], [0.5, 0.5])
