"""Short ways to read a file, and to write one in each format."""

import io
import json

import openpyxl

from iabtrial.files.formats.reader import read_table
from iabtrial.files.reading.participants import read_participants
from iabtrial.files.tables.cells import ArmReader
from iabtrial.files.tables.columns import Columns
from iabtrial.files.tables.mapping import FieldMapping
from iabtrial.files.tables.rows import refuse

ARMS = ["control", "low", "high"]


def read(data, arms=ARMS, notes=None, **options):
    """Each participant's treatment and outcome, as an import reads them. Bad rows raise InvalidInput."""
    mapping = FieldMapping(**options)
    data = data.encode() if isinstance(data, str) else data
    table = read_table(data, Columns(mapping), ([] if notes is None else notes).append)
    people = read_participants(table, mapping, ArmReader(mapping, arms))
    if people.problems:
        raise refuse(people.problems, table.unit)
    return {entry.participant_id: (entry.treatment, entry.outcome) for entry in people.entries()}


def trial_with(service, participants, arms=ARMS, **design):
    trial = service.new_trial(arms, **design)
    for participant in participants:
        service.client.assign(trial, participant)
    return trial


def stored(service, trial):
    return {each.participant_id: (each.treatment, each.outcome) for each in service.client.participants(trial)}


def workbook(rows, edit=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    if edit:
        edit(book)
    book.save(file := io.BytesIO())
    return file.getvalue()


def observation(participant, value, status="final", **elements):
    return {
        "resourceType": "Observation",
        "id": f"of-{participant}",
        "status": status,
        "code": {"coding": [{"system": "http://loinc.org", "code": "29463-7"}]},
        "subject": {"identifier": {"value": participant}},
        **({} if value is None else {"valueQuantity": {"value": value, "code": "kg"}}),
        **elements,
    }


def bundle(*resources):
    entries = [{"resource": resource} for resource in resources]
    return json.dumps({"resourceType": "Bundle", "type": "collection", "entry": entries}).encode()
