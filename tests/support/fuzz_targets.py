"""The parsers that are fuzzed, each with valid files to start from."""

from iabtrial.errors import InvalidInput, VerificationFailed
from tests.files.helpers import read
from tests.support import fuzz_edc, fuzz_tables
from tests.support.fuzzing import Target, in_bytes, in_json, in_ledger, in_xml, in_zip


def json_rows():
    return [b'[{"id": "P1", "received": "low", "outcome": 1.5}, {"id": 2, "outcome": null}]']


TARGETS = {
    "delimited": Target(fuzz_tables.delimited, read),
    "delimited-trial": Target(fuzz_tables.trials, fuzz_tables.read_whole_trial),
    "workbook": Target(
        fuzz_tables.workbooks,
        read,
        (in_bytes, in_zip(in_bytes), in_zip(in_xml), in_zip(in_xml)),
        share=0.2,  # Each is loaded in a new process first, as a user's is, since calamine can end its process.
    ),
    "json-rows": Target(json_rows, read, (in_bytes, in_json)),
    "fhir-json": Target(fuzz_edc.fhir_json, fuzz_edc.read_last, (in_bytes, in_json, in_json)),
    "fhir-xml": Target(fuzz_edc.fhir_xml, fuzz_edc.read_last, (in_bytes, in_xml)),
    "odm": Target(fuzz_edc.odm, fuzz_edc.read_last, (in_bytes, in_xml, in_xml)),
    "request": Target(fuzz_edc.requests, fuzz_edc.read_request, (in_bytes, in_json)),
    "design": Target(fuzz_edc.designs, fuzz_edc.read_design, (in_bytes, in_json)),
    "population": Target(fuzz_edc.populations, fuzz_edc.read_population, (in_bytes, in_json)),
    "archive": Target(
        fuzz_edc.archives,
        fuzz_edc.read_archive,
        (in_bytes, in_zip(in_bytes, in_json), in_ledger, in_ledger),
        (InvalidInput, VerificationFailed),
        share=0.4,
    ),
}
