"""The parsers that are fuzzed, each with valid files to start from."""

from tests.files.helpers import bundle, observation, read
from tests.support.fuzzing import Target, in_bytes, in_json


def json_rows():
    return [b'[{"id": "P1", "received": "low", "outcome": 1.5}, {"id": 2, "outcome": null}]']


def fhir_json():
    return [bundle(observation("P1", 1.5), observation("P2", 2))]


TARGETS = {
    "json-rows": Target(json_rows, read, (in_bytes, in_json)),
    "fhir-json": Target(fhir_json, read, (in_bytes, in_json)),
}
