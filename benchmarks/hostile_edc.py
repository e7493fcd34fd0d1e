"""The largest and most awkward ODM, FHIR and JSON files, each read under a cap of 1 GB. Linux only.

python -m benchmarks.hostile_edc [SHAPE ...]
"""

import resource
import subprocess
import sys
import time

from iabtrial.errors import InvalidInput
from iabtrial.files.tables.decoding import MAX_BYTES, MAX_JSON_BYTES
from tests.files.helpers import read
from tests.support.fuzzing import MAX_REFUSAL

ODM = b'<ODM xmlns="urn:odm"><ClinicalData StudyOID="S">', b"</ClinicalData></ODM>"
SUBJECT = b'<SubjectData SubjectKey="%d"><FormData><ItemData ItemOID="outcome" Value="5"/></FormData></SubjectData>'
OBSERVATION = b'{"resourceType":"Observation","status":"final","subject":{"reference":"Patient/%d"},"valueInteger":5}\n'
FHIR_XML = b'<Observation xmlns="http://hl7.org/fhir">', b"</Observation>"

SHAPES = {
    "json-brackets": ((b"[", b"[]]"), b"[[[[%d]]]],", MAX_JSON_BYTES),
    "json-keys": ((b'{"resourceType":"Observation",', b'"":0}'), b'"%x":"ab",', MAX_JSON_BYTES),
    "fhir-lines": ((b"", b""), OBSERVATION, 25 * 2**20),
    "fhir-xml": (FHIR_XML, b"<a><b>%d</b></a>", MAX_JSON_BYTES),
    "xml-names": (ODM, b"<a%d/>", MAX_BYTES),
    "xml-attributes": ((ODM[0] + b"<a ", b"/>" + ODM[1]), b'a%d="" ', MAX_BYTES),
    "odm-keys": (ODM, b'<SubjectData SubjectKey="%d"/>', MAX_BYTES),
    "odm-values": (ODM, SUBJECT, 49 * 2**20),
    "odm-wide-text": ((ODM[0] + "\U0001f600".encode(), ODM[1]), SUBJECT, MAX_BYTES),
    "odm-wide-keys": (ODM, SUBJECT.replace(b"%d", "\U0001f600".encode() + b"x" * 110 + b"%d"), MAX_BYTES),
}
"""A beginning and an end, what is repeated between them with a rising number, and the size to fill."""


def build(shape):
    (start, end), piece, size = SHAPES[shape]
    data, number = bytearray(start), 0
    while len(data) < size - 2**19:
        data += b"".join([piece % each for each in range(number, number + 1000)])
        number += 1000
    return bytes(data + end)


def measure(shape):
    resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
    data = build(shape)
    start = time.process_time()
    try:
        result = f"read {len(read(data)):,}"
    except InvalidInput as error:
        assert len(error.message) < MAX_REFUSAL
        assert "not enough memory" not in error.message, "No limit refused it in time."
        result = error.message[:60].replace("\n", " ")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    print(f"| {shape} | {len(data) // 2**20} | {peak} | {time.process_time() - start:.0f} | {result} |", flush=True)


def main():
    print("| Shape | MB | Peak MB | CPU seconds | Result |\n|---|---|---|---|---|", flush=True)
    program = "import sys; from benchmarks.hostile_edc import measure; measure(sys.argv[1])"
    codes = [subprocess.call([sys.executable, "-c", program, shape]) for shape in sys.argv[1:] or SHAPES]
    return 1 if any(codes) else 0


if __name__ == "__main__":
    sys.exit(main())
