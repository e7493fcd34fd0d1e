"""Valid ODM, FHIR, JSON and archive files for the fuzzer, and how each is read."""

import json
import tempfile
from importlib.resources import files
from pathlib import Path

from iabtrial.api.routing import load_json
from iabtrial.domain.design.checks import check_new
from iabtrial.domain.design.spec import Design
from iabtrial.files.tables.decoding import read_json
from iabtrial.messages.participants import Enrolment, OutcomeReport
from iabtrial.simulation.populations.numbers import NumberPopulation
from iabtrial.values import parse
from iabtrial.verification.archive import verify_archive
from tests.files import test_fhir_versions as versions
from tests.files import test_fhir_whose as whose
from tests.files import test_odm_whose as studies
from tests.files.helpers import bundle, observation, read
from tests.files.test_odm import item, subject, weighed


def read_last(data):
    return read(data, outcome_instance="last")


def fhir_json():
    new = versions.stamped(versions.visit(71, "2026-01-01T10:00:00Z", "amended"), "2", "2026-02-01T00:00:00Z")
    history = versions.entries("history", new, versions.visit(71, "2026"), versions.DELETION, total=3)
    people = [
        whose.enrolment("1", whose.NINE, actualArm="low"),
        whose.patient("9", whose.identifier("2", whose.HOSPITAL)),
        whose.measured(whose.to("Patient?identifier=urn:hospital|2")),
    ]
    contained = whose.measured(whose.to("#p"), contained=[whose.patient("p", whose.identifier("1"))])
    lines = f"{json.dumps(contained)}\n{json.dumps(observation('2', None, **versions.ABSENT))}\n"
    return [history.encode(), bundle(*people), lines.encode()]


def fhir_xml():
    return [
        b"""<Bundle xmlns="http://hl7.org/fhir"><type value="history"/><total value="1"/><entry>
        <fullUrl value="https://a.example/Observation/a"/><resource><Observation><id value="a"/>
        <meta><lastUpdated value="2026-01-01T00:00:00Z"/></meta><status value="amended"/>
        <code><text value="Weight"/></code><subject><reference value="Patient/1"/></subject>
        <effectiveDateTime value="2026-01"/><valueQuantity><value value="1.5"/></valueQuantity>
        </Observation></resource></entry></Bundle>"""
    ]


def odm():
    metadata = studies.study("L", studies.allowing("kg")) + studies.study("S", studies.including("L"))
    typed = subject("2", '<ItemDataDouble ItemOID="outcome">1.5D+2</ItemDataDouble>')
    removed = subject("3", item(5)) + '<SubjectData SubjectKey="3" TransactionType="Remove"/>'
    texts = [
        studies.document(metadata, S=weighed("1", "kg") + typed + removed),
        studies.document(**studies.SITES),
        studies.repeated("CYCLE[1]", "CYCLE[2]"),
    ]
    return [text.encode() for text in texts]


def requests():
    enrolment = {"participant_id": "P1", "site": "North", "strata": {"age": "old"}}
    report = {"trial_id": "trial", "participant_id": "P1", "outcome": 1.5, "reason": "Typo", "revision": 1}
    return [json.dumps(body).encode() for body in (enrolment, report)]


def read_request(data):
    return parse(OutcomeReport if b"trial_id" in data else Enrolment, load_json(data))


def designs():
    design = {"id": "trial", "arms": ["control", "low"], "sites": ["North"], "strata": {"age": ["young", "old"]}}
    return [json.dumps(design | {"outcome": {"kind": "binary"}, "max_participants": 500}).encode()]


def read_design(data):
    check_new(parse(Design, _from_file(read_json, data)))


def populations():
    return [
        (files("iabtrial.simulation.populations") / "builtin" / name).read_bytes()
        for name in ("binary.json", "two-arm.json")
    ]


def read_population(data):
    return NumberPopulation("fuzzed", _from_file(read_json, data))


def archives():
    folder = Path(__file__).parents[1] / "release/formats/1/lenient/archives"
    return [(folder / f"{name}.zip").read_bytes() for name in ("demo", "marks", "connected", "ratio-restored")]


def read_archive(data):
    return _from_file(verify_archive, data)


def _from_file(reader, data):
    with tempfile.NamedTemporaryFile() as file:
        file.write(data)
        file.flush()
        return reader(Path(file.name))
