"""Real exports from REDCap, OpenClinica and Rave, and HL7's examples, imported through the API."""

import pytest

from tests.files.helpers import stored, trial_with
from tests.shared import SHARED, needs_shared

pytestmark = needs_shared
SAMPLES = SHARED / "edc" / "samples"


def outcomes(*values):
    return {str(number): (None, value) for number, value in enumerate(values, 1)}


def treatments(*values):
    return {str(number): (value, None) for number, value in enumerate(values, 1)}


CASES = [
    ("redcap-classic-checkboxes.csv", {"outcome_column": "check_two___b"}, outcomes(0, 1, 0, 0)),
    ("redcap-longitudinal.csv", {"outcome_column": "weight", "outcome_event": "dischage_arm_1"}, outcomes(12, 22, 32)),
    ("redcap-decimal-comma-and-dot.csv", {"outcome_column": "weight_comma"}, outcomes(52.3, 92.3, 123.4, 45.9)),
    ("redcap-decimal-comma-and-dot.csv", {"outcome_column": "bmi_comma"}, outcomes(22.1, 27.3, 32.5, 17.7)),
    (
        "redcap-longitudinal-repeating-dag.csv",
        {
            "treatment_column": "repeat_form_1_txt",
            "treatment_event": "event_2_arm_1",
            "treatment_instance": "last",
            "treatment_codes": {"1": "control", "A": "low", "B": "ap303"},
        },
        treatments("control", "ap303", None, None),
    ),
    (
        "redcap-repeating-events.csv",
        {"treatment_column": "r_instr_field", "treatment_instance": 2, "treatment_codes": {"test2": "low"}},
        treatments("low", None, None),
    ),
    (
        "redcap-api-json-bundle.json",
        {"outcome_column": "sleep_hours", "outcome_event": "event_2_arm_1"},
        outcomes(8.5),
    ),
    ("redcap-odm-decimal-comma.xml", {"outcome_column": "height"}, outcomes(1.54, 1.84, 1.95, 1.61)),
    ("redcap-odm-repeating.xml", {"outcome_column": "bp_systolic", "outcome_instance": "last"}, outcomes(112, 114)),
    ("redcap-odm-repeating.xml", {"outcome_column": "bp_systolic", "outcome_instance": 2}, outcomes(111, None)),
    (
        "openclinica-odm-excerpt.xml",
        {"outcome_column": "I_PHYSI_BMI", "outcome_event": "SE_REGISTRATIONVISIT"},
        {"CAM101": (None, 20.8), "SCRC001": (None, 21.52)},
    ),
    ("rave-odm-audit-excerpt.xml", {"outcome_column": "VS.SYSBP"}, {"123 xyz": (None, 129)}),
    (
        "rave-odm-audit-excerpt.xml",
        {"treatment_column": "DM.BRTHDTC", "treatment_codes": {"01 JAN 1980": "control", "01 JAN 1990": "low"}},
        {"123 ABC": ("low", None)},
    ),
    (
        "rave-odm-snapshot-japanese.xml",
        {"treatment_column": "SURGERY.DEVICE", "treatment_codes": {"日本語のテスト": "low"}},
        {"0001-MH-01 JAN 2000": ("low", None)},
    ),
    ("fhir-r5-researchsubject-crossover.xml", {}, {"ecsr45": ("ap303", None)}),
]


@pytest.mark.parametrize(("name", "mapping", "expected"), CASES, ids=[name for name, *_ in CASES])
def test_a_field_of_each_export_is_imported(sqlite_service, name, mapping, expected):
    trial = trial_with(sqlite_service, expected, ["control", "low", "ap303"])
    assert sqlite_service.client.import_file(trial, (SAMPLES / name).read_bytes(), mapping).saved
    assert stored(sqlite_service, trial) == expected


def test_a_research_subject_with_no_arm_records_nothing(sqlite_service):
    trial = trial_with(sqlite_service, ["123"])
    result = sqlite_service.client.import_file(trial, (SAMPLES / "fhir-r4-researchsubject.json").read_bytes())
    assert (result.recorded, result.blank) == (0, 1)
