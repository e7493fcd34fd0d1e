"""A trial's participants as CSV, CDISC ODM 1.3.2 or FHIR R4, written one at a time from one snapshot."""

import csv
import json
import uuid
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import IO, Any, Literal, NamedTuple
from xml.sax.saxutils import escape as xml_text
from xml.sax.saxutils import quoteattr

from iabtrial import __version__
from iabtrial.domain.design.column_names import KIT_COLUMNS
from iabtrial.domain.design.spec import Design
from iabtrial.domain.participants.participant import Participant
from iabtrial.domain.roles import Actor
from iabtrial.files.exporting.baseline import BaselineColumns
from iabtrial.files.exporting.look_columns import LookColumns
from iabtrial.files.reading.follow_up import ucum_code
from iabtrial.files.tables.cells import escape
from iabtrial.stats.data import OFF_PROTOCOL
from iabtrial.store.clock import timestamp
from iabtrial.store.database import Database
from iabtrial.text import typed_number
from iabtrial.trials.disclosure import exporting
from iabtrial.trials.history import CORRECTIONS, measured_in, reasoned_changes
from iabtrial.trials.results import participants
from iabtrial.trials.transaction import TrialTransaction
from iabtrial.values import MAX_NAME

FormatName = Literal["csv", "odm", "fhir"]

_COLUMNS = {
    "sequence": "integer",
    "participant_id": "text",
    "site": "text",
    "assigned": "text",
    "received": "text",
    "outcome": "double",
    "status": "text",
    "assigned_at": "datetime",
}
"""With their ODM types. The kind of outcome says which columns stand for `outcome`."""

_LONGEST_JSON = 60_000

_compact_json = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode
_FHIR_STUDY_STATUS = {"open": "active", "paused": "temporarily-closed-to-accrual", "closed": "closed-to-accrual"}
_FHIR_SUBJECT_STATUS = {
    "pending": "on-study",
    "complete": "off-study",
    "missing": "off-study",
    "withdrawn": "withdrawn",
    "in_error": "not-registered",
}


def write_export(database: Database, actor: Actor, trial_id: str, format: FormatName, file: IO[bytes]) -> None:
    with exporting(database, actor, trial_id, format) as transaction:
        file.writelines(text.encode() for text in FORMATS[format].write(transaction))


def _columns(design: Design) -> dict[str, str]:
    kits = dict.fromkeys(KIT_COLUMNS, "text") if design.blinding else {}
    own: dict[str, str] = {}
    for name, odm_type in _COLUMNS.items():
        own |= design.outcome_kind.columns if name == "outcome" else {name: odm_type}
    return own | {f"p_{arm}": "double" for arm in design.arms} | kits


def _cells(design: Design, each: Participant, text: Callable[[str], str] = str) -> list[str]:
    names = [text(name or "") for name in (each.participant_id, each.site, each.arm, each.treatment)]
    recorded = each.measured[: len(design.outcome_kind.columns)]
    outcome = ["" if part is None else typed_number(float(part)) for part in recorded]
    kits = [text(each.kits[0]), text(each.kit_taken or "")] if each.kits else []
    return [str(each.sequence), *names, *outcome, each.status, each.assigned_at, *map(typed_number, each.target), *kits]


def _csv(transaction: TrialTransaction) -> Iterator[str]:
    design = transaction.trial.design
    baseline, looks = BaselineColumns(transaction), LookColumns(transaction)
    as_line = csv.writer(SimpleNamespace(write=str)).writerow  # It returns what `write` does.
    yield as_line(map(escape, [*_columns(design), *baseline.types, *looks.names]))
    for each in participants(transaction):
        yield as_line([*_cells(design, each, escape), *baseline.cells(each, escape), *looks.cells(each)])


def _odm(transaction: TrialTransaction) -> Iterator[str]:
    """An ODM snapshot. Its items are the CSV's columns, in one event, form and group."""
    design, version = transaction.trial.design, transaction.trial.amendment
    baseline = BaselineColumns(transaction)
    columns = {quoteattr(name): kind for name, kind in (_columns(design) | baseline.types).items()}
    code_lists = {'"assigned"': design.arms, '"received"': [*design.arms, OFF_PROTOCOL]}
    code_lists |= {quoteattr(name): levels for name, levels in baseline.levels.items()}
    yield f"""<?xml version="1.0" encoding="UTF-8"?>
<ODM xmlns="http://www.cdisc.org/ns/odm/v1.3" ODMVersion="1.3.2" FileType="Snapshot" FileOID="{uuid.uuid4()}"
 CreationDateTime="{timestamp()}" SourceSystem="iabtrial" SourceSystemVersion="{__version__}">
<Study OID="{design.id}">
<GlobalVariables><StudyName>{xml_text(design.title or design.id)}</StudyName>
<StudyDescription>A {design.mode} trial</StudyDescription><ProtocolName>{design.id}</ProtocolName></GlobalVariables>
<MetaDataVersion OID="amendment.{version}" Name="Amendment {version}">
<Protocol><StudyEventRef StudyEventOID="trial" Mandatory="Yes"/></Protocol>
<StudyEventDef OID="trial" Name="Trial" Repeating="No" Type="Common">
<FormRef FormOID="form" Mandatory="Yes"/></StudyEventDef>
<FormDef OID="form" Name="Allocation" Repeating="No"><ItemGroupRef ItemGroupOID="group" Mandatory="Yes"/></FormDef>
<ItemGroupDef OID="group" Name="Allocation" Repeating="No">
"""
    yield from (f'<ItemRef ItemOID={oid} Mandatory="No"/>\n' for oid in columns)
    yield "</ItemGroupDef>\n"
    for oid, kind in columns.items():
        most = _LONGEST_JSON if oid == '"as_randomised"' else MAX_NAME
        length = f' Length="{most}"' if kind == "text" else ""
        codes = f"<CodeListRef CodeListOID={_code_list(oid)}/>" if oid in code_lists else ""
        yield f'<ItemDef OID={oid} Name={oid} DataType="{kind}"{length}>{codes}</ItemDef>\n'
    for oid, names in code_lists.items():
        items = "".join(f"<EnumeratedItem CodedValue={quoteattr(name)}/>" for name in names)
        yield f'<CodeList OID={_code_list(oid)} Name={oid} DataType="text">{items}</CodeList>\n'
    yield "</MetaDataVersion>\n</Study>\n"
    yield f'<ClinicalData StudyOID="{design.id}" MetaDataVersionOID="amendment.{version}">\n'
    for each in participants(transaction):
        cells = zip(columns, [*_cells(design, each), *baseline.cells(each)], strict=True)
        items = "".join(f"<ItemData ItemOID={oid} Value={quoteattr(cell)}/>\n" for oid, cell in cells if cell)
        yield (
            f'<SubjectData SubjectKey={quoteattr(each.participant_id)}><StudyEventData StudyEventOID="trial">'
            f'<FormData FormOID="form"><ItemGroupData ItemGroupOID="group">\n{items}'
            "</ItemGroupData></FormData></StudyEventData></SubjectData>\n"
        )
    yield "</ClinicalData>\n</ODM>\n"


def _code_list(quoted_oid: str) -> str:
    return f"{quoted_oid[0]}codes.{quoted_oid[1:]}"


def _fhir(transaction: TrialTransaction) -> Iterator[str]:
    """One Bundle. People are named by identifier, since the service holds no Patient."""
    trial, design = transaction.trial, transaction.trial.design
    system = f"urn:iabtrial:{trial.id}"
    study = uuid.uuid5(uuid.NAMESPACE_URL, f"{system}:{trial.created_at}")
    # Test data is labelled on every resource, since a receiver may store them apart.
    label = {"system": "http://terminology.hl7.org/CodeSystem/v3-ActReason", "code": "HTEST"}
    meta = {"meta": {"security": [label]}} if design.mode == "simulation" else {}
    code = {"coding": [{"system": system, "code": "outcome"}], "text": design.outcome.name or "Outcome"}
    event_code = {"coding": [{"system": system, "code": "event"}], "text": "The time ended in the event"}
    unit = _fhir_unit(design)
    absent = {"coding": [{"system": "http://terminology.hl7.org/CodeSystem/data-absent-reason", "code": "unknown"}]}
    baseline = BaselineColumns(transaction)
    amended = {
        change["sequence"]
        for change in reasoned_changes(transaction.connection, trial.id, CORRECTIONS)
        if change["before"]["outcome"] is not None and measured_in(change["before"]) != measured_in(change["after"])
    }

    def entry(kind: str, name: object, **elements: Any) -> str:
        given = {element: value for element, value in elements.items() if value is not None}
        resource = {"resourceType": kind, "id": str(name), **meta, **given}
        return _compact_json({"fullUrl": f"urn:uuid:{name}", "resource": resource})

    yield f'{{"resourceType":"Bundle","type":"collection","timestamp":"{timestamp()}","entry":[\n'
    yield entry(
        "ResearchStudy",
        study,
        identifier=[{"system": system, "value": trial.id}],
        title=design.title,
        status=_FHIR_STUDY_STATUS.get(trial.status, "completed"),
        arm=[{"name": arm} for arm in design.arms],
    )
    for each in participants(transaction):
        identifier = {"system": f"{system}:participant", "value": each.participant_id}
        person = {"type": "Patient", "identifier": identifier}
        yield ",\n" + entry(
            "ResearchSubject",
            each.assignment_id,
            contained=baseline.observations(each, f"{system}:baseline", person) or None,
            identifier=[identifier],
            status=_FHIR_SUBJECT_STATUS[each.status],
            period={"start": each.assigned_at},
            study={"reference": f"urn:uuid:{study}"},
            individual=person,
            assignedArm=each.arm,
            actualArm=each.treatment,
        )
        if each.outcome is not None or each.status == "missing":
            yield ",\n" + entry(
                "Observation",
                uuid.uuid5(study, each.assignment_id),
                status="amended" if each.sequence in amended else "final",
                code=code,
                subject=person,
                valueQuantity=None if each.outcome is None else {"value": each.outcome, **unit},
                dataAbsentReason=absent if each.outcome is None else None,
                component=None if each.event is None else [{"code": event_code, "valueBoolean": each.event}],
            )
    yield "\n]}\n"


def _fhir_unit(design: Design) -> dict[str, str]:
    unit = design.outcome_kind.time_unit
    if unit is None:
        return {}
    return {"unit": unit, "system": "http://unitsofmeasure.org", "code": ucum_code(unit)}


class Format(NamedTuple):
    write: Callable[[TrialTransaction], Iterator[str]]
    suffix: str
    media_type: str


FORMATS: dict[FormatName, Format] = {
    "csv": Format(_csv, "csv", "text/csv"),
    "odm": Format(_odm, "xml", "application/xml"),
    "fhir": Format(_fhir, "json", "application/fhir+json"),
}
