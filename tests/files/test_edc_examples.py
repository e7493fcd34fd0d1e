"""ODM and FHIR files of kinds that servers write, imported through the API into a trial of the participants 1 and 2."""

import pytest

from iabtrial.errors import InvalidInput
from tests.files.helpers import stored, trial_with
from tests.shared import SHARED, needs_shared

pytestmark = needs_shared
FILES = SHARED / "faults" / "files"
LAST = {"outcome_instance": "last"}


@pytest.mark.parametrize(
    ("name", "options", "outcomes", "note"),
    [
        ("fhir-two-studies.json", {"study": "ours"}, [70, None], "of other studies"),
        ("fhir-history-cancelled.json", {}, [None, None], "status cancelled"),
        ("fhir-versionid-unordered.json", {}, [71, None], "earlier or repeated version"),
        ("fhir-page-1-of-2.json", {}, [70, None], "further pages"),
        ("fhir-contained.json", {}, [None, 70], "a Patient's identifier"),
        ("fhir-conditional-ref.json", {}, [None, 70], "only code"),
        ("fhir-two-visits.json", LAST, [64, 90], "other visits"),
        ("odm-two-studies.xml", {"study": "Ours(Prod)"}, [5, None], "other studies"),
    ],
)
def test_read(sqlite_service, name, options, outcomes, note):
    trial = trial_with(sqlite_service, "12")
    result = sqlite_service.client.import_file(trial, (FILES / name).read_bytes(), options)
    assert [outcome for _, outcome in stored(sqlite_service, trial).values()] == outcomes
    assert note in " ".join(result.notes)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("fhir-two-studies.json", {}, "Set the option study"),
        ("fhir-subject-without-patient.json", {}, "Patient/2 is a server's own ID"),
        ("fhir-no-id-issued.json", {}, "two different outcomes"),
        ("fhir-component-twice.json", {"outcome_column": "8480-6"}, "two different outcomes"),
        ("fhir-modifier.json", {}, "modifierExtension"),
        ("odm-two-studies.xml", {}, "Set the option study"),
        ("odm-default-unit.xml", {}, "in 'lb', but others are in 'kg'"),
        ("odm-opaque-repeat-keys.xml", LAST, "no order"),
    ],
)
def test_refused(sqlite_service, name, options, cause):
    trial = trial_with(sqlite_service, "12")
    with pytest.raises(InvalidInput, match=cause):
        sqlite_service.client.import_file(trial, (FILES / name).read_bytes(), options)
    assert stored(sqlite_service, trial) == {"1": (None, None), "2": (None, None)}
