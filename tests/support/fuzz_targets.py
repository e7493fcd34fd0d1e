"""The parsers that are fuzzed, each with valid files to start from."""

from tests.files.helpers import bundle, observation, read
from tests.support import fuzz_tables
from tests.support.fuzzing import Target, in_bytes, in_json, in_xml, in_zip


def json_rows():
    return [b'[{"id": "P1", "received": "low", "outcome": 1.5}, {"id": 2, "outcome": null}]']


def fhir_json():
    return [bundle(observation("P1", 1.5), observation("P2", 2))]


TARGETS = {
    "delimited": Target(fuzz_tables.delimited, read),
    "delimited-trial": Target(fuzz_tables.trials, fuzz_tables.read_whole_trial),
    "workbook": Target(fuzz_tables.workbooks, read, (in_bytes, in_zip(in_bytes), in_zip(in_xml), in_zip(in_xml))),
    "json-rows": Target(json_rows, read, (in_bytes, in_json)),
    "fhir-json": Target(fhir_json, read, (in_bytes, in_json)),
}
