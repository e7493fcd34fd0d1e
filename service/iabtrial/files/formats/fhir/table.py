"""From a file's resources to rows, saying what was left out."""

from collections import Counter, defaultdict
from collections.abc import Container, Mapping
from typing import Any

from iabtrial.errors import InvalidInput, mentioning
from iabtrial.files.formats.fhir import observations
from iabtrial.files.formats.fhir.bundles import READ_TYPES, Resource, at_entry, unbundle
from iabtrial.files.formats.fhir.elements import refuse_modifiers, text, texts
from iabtrial.files.formats.fhir.observations import AWAITED, IN_ERROR, RESULTS, CovariatePart, ObservedValue
from iabtrial.files.formats.fhir.subjects import Subjects
from iabtrial.files.formats.fhir.versions import latest
from iabtrial.files.tables.decoding import Note
from iabtrial.files.tables.mapping import DATE, HAD_EVENT, FieldMapping, listed
from iabtrial.files.tables.rows import UNIT_ASSUMED, Table
from iabtrial.text import fold

ANY_VALUE = "*"
"""In a row's `retract` cell: take back the outcome, whatever it is."""

_MAX_PARTS = 100


def read_fhir(
    documents: list[Any],
    mapping: FieldMapping,
    note: Note,
    covariates: Mapping[str, str],
    event_code: str | None = None,
) -> Table:
    """Resources are numbered from 1, in the order of the file. `covariates` gives the code of each such role.

    With an `event_code`, the outcome is a time or a date, and the component with that code says how it ended.
    """
    if mapping.event_date_column or mapping.start_column:
        advice = mentioning("Give its code as {date_column} alone.")
        raise InvalidInput("In FHIR, a date is the Observation's valueDateTime. " + advice)
    if mapping.date_column:
        mapping = mapping.model_copy(update={"outcome_column": mapping.date_column})
    resources = latest(_of_known_types(unbundle(documents, note), note), note)
    baseline = _baseline_parts(resources, covariates)
    # With no code for the outcome, any Observation that is not a covariate's may hold it.
    candidates = [each for each in resources if mapping.outcome_column or each not in baseline]
    parts = _outcome_parts(candidates, mapping.outcome_column, note, baseline.keys())
    used = [each for each in resources if each.kind == "ResearchSubject" or each in parts or each in baseline]
    people = Subjects(resources, mapping)
    rows = _Rows(mapping, event_code)
    for resource in used:
        try:
            rows.read(resource, people.participant(resource), parts.get(resource, []), baseline.get(resource, []))
        except InvalidInput as error:
            rows.table.reject(resource.number, error.message)
    people.conclude(note)
    return rows.finish(note)


def _of_known_types(resources: list[Resource], note: Note) -> list[Resource]:
    kinds = {each.kind for each in resources}
    if kinds.isdisjoint(("Observation", "ResearchSubject", "ResearchStudy")):
        raise InvalidInput("The file has no FHIR Observation or ResearchSubject.")
    if others := kinds.difference(READ_TYPES):
        note(f"Resources of these types were left out: {listed(sorted(kind or '(none)' for kind in others))}.")
    return [each for each in resources if each.kind in READ_TYPES]


def _baseline_parts(resources: list[Resource], codes: Mapping[str, str]) -> dict[Resource, list[CovariatePart]]:
    found = {}
    for each in resources:
        with at_entry(each.number):
            parts = observations.covariate_parts(each, codes)
            if len(parts) > _MAX_PARTS:
                raise InvalidInput(f"More than {_MAX_PARTS} components or contained Observations are covariates.")
        if parts:
            found[each] = parts
    return found


def _outcome_parts(
    resources: list[Resource], code: str | None, note: Note, baseline: Container[Resource]
) -> dict[Resource, list[Any]]:
    """For each Observation of the outcome, the parts that hold it: the Observation itself, or its components."""
    measured = [each for each in resources if each.kind == "Observation"]
    found: dict[Resource, list[Any]] = {}
    codes: dict[str, None] = {}
    systems: dict[str, None] = {}
    for each in measured:
        with at_entry(each.number):
            own_code = observations.code_of(each.body)
            codes[own_code] = None
            parts = observations.parts_with(each.body, code)
            if len(parts) > _MAX_PARTS:
                raise InvalidInput(f"More than {_MAX_PARTS} components have the code {code!r}.")
            for part in parts:
                found.setdefault(each, []).append(part)
                if system := observations.system_of(part, code or own_code):
                    systems[f"{system}|{code or own_code}"] = None
    if code and not found:
        raise InvalidInput(f"No Observation has the code {code!r}. Found: {listed(codes)}.", field="outcome_column")
    several = codes if not code and len(codes) > 1 else systems
    if len(several) > 1:
        advice = mentioning("Set the option {outcome_column} to one.")
        raise InvalidInput(f"The Observations have several codes: {listed(several)}. " + advice, field="outcome_column")
    if not code and found and "outcome" not in codes:
        note(f"The Observations' only code, {listed(codes)}, was taken as the outcome.")
    left_out = sum(each not in found and each not in baseline for each in measured)
    if left_out:
        note(f"{left_out:,} Observation(s) with other codes were left out.")
    return found


class _Rows:
    def __init__(self, mapping: FieldMapping, event_code: str | None) -> None:
        self.table = Table(["participant", "treatment", "outcome"], unit="entry")
        self._mapping, self._event_code = mapping, event_code
        if event_code:
            self.table.roles.append(HAD_EVENT)
        self._rows: list[tuple[int, dict[str, str]]] = []
        self._results: dict[str, list[ObservedValue]] = defaultdict(list)
        self._spelling: dict[str, str] = {}
        self._left_out = Counter[str]()
        self._missing = 0
        self._by_test_label: dict[bool, int] = {}

    def read(
        self, resource: Resource, participant: str | None, parts: list[Any], baseline: list[CovariatePart]
    ) -> None:
        if participant is None:
            self._left_out["resource(s) of other studies"] += 1
            return
        self._by_test_label.setdefault("HTEST" in texts(resource.body, "meta", "security", "code"), resource.number)
        if resource.kind == "ResearchSubject":
            self._read_subject(resource, participant)
        for cells in observations.covariate_cells(resource, baseline):
            self._rows.append((resource.number, {"participant": participant, **cells}))
        for part in parts:
            result = observations.read_result(resource, part, self._mapping)
            if self._event_code and result.value and result.status in RESULTS:
                result.event = observations.event_of(resource, self._event_code)
            self._results[self._spelling.setdefault(fold(participant), participant)].append(result)
            if result.status not in (*RESULTS, IN_ERROR):
                self._left_out[f"Observation(s) with the status {result.status}"] += 1

    def finish(self, note: Note) -> Table:
        for participant, results in self._results.items():
            self._add_retractions(participant, results)
            self._add_outcomes(participant, _visits(results))
        for number, cells in sorted(self._rows, key=lambda row: row[0]):
            self.table.add(number, {role: cell for role, cell in cells.items() if cell})
        if len(self._by_test_label) > 1:
            message = f"This is labelled as test data (HTEST), but entry {self._by_test_label[False]} is not."
            self.table.reject(self._by_test_label[True], f"{message} Export them apart.")
        elif True in self._by_test_label:
            note("The file is labelled as test data (HTEST).")
        if self._missing:
            note(f"{self._missing:,} Observation(s) have a dataAbsentReason, which marks the outcome as missing.")
        for what, count in self._left_out.items():
            note(f"{count:,} {what} were left out.")
        if len({bool(cells["unit"]) for _, cells in self._rows if cells.get("outcome")}) > 1:
            note(UNIT_ASSUMED)
        if self._mapping.covariate_event:
            raise InvalidInput(
                mentioning("FHIR has no events, so leave out {covariate_event}."), field="covariate_event"
            )
        if self._mapping.treatment_column or self._mapping.treatment_instance:
            note("In FHIR the treatment is a ResearchSubject's one actualArm, and has no column or further instance.")
        return self.table

    def _read_subject(self, subject: Resource, participant: str) -> None:
        if text(subject.body, "status") == IN_ERROR:
            raise InvalidInput("The ResearchSubject was entered in error. Leave it out, with its Observations.")
        refuse_modifiers(subject.entry, subject.body)
        arm = text(subject.body, "actualArm") or text(subject.body, "actualComparisonGroup")
        self._rows.append((subject.number, {"participant": participant, "treatment": arm}))

    def _add_retractions(self, participant: str, results: list[ObservedValue]) -> None:
        for each in results:
            if each.status == IN_ERROR:
                cells = {"participant": participant, "reason": each.reason, "retract": each.value or ANY_VALUE}
                self._rows.append((each.number, cells))

    def _add_outcomes(self, participant: str, visits: list[ObservedValue]) -> None:
        numbered = list(zip(observations.visit_numbers(visits), visits, strict=True))
        if instance := self._mapping.outcome_instance:
            undated = [each for each in visits if not each.time]
            are_several = len({each.number for each in visits}) > 1
            if undated and are_several and len({each.value for each in visits}) > 1:
                message = (
                    "The Observation has no effectiveDateTime, so the participant's visits cannot be put in order."
                )
                self.table.reject(undated[0].number, message)
                return
            wanted = _visit_number(instance, [number for number, _ in numbered])
            numbered = [(number, each) for number, each in numbered if number == wanted]
            if others := len(visits) - len(numbered):
                self._left_out["Observation(s) of other visits"] += others
        finished = [(number, each) for number, each in numbered if each.status in RESULTS]
        with_value = [each for _, each in finished if each.value]
        for number, each in finished:
            if with_value and not each.value:
                self.table.reject(
                    each.number,
                    f"Participant {participant[:60]!r} has no value here, but has one in entry {with_value[0].number}. "
                    + mentioning("Keep one or, if they are different visits, set the option {outcome_instance}."),
                )
            else:
                self._add_outcome(participant, number, each)

    def _add_outcome(self, participant: str, visit: int, result: ObservedValue) -> None:
        cells = {"participant": participant, "instance": str(visit), "reason": result.reason, "unit": result.unit}
        if result.value:
            cells[DATE if self._mapping.date_column else "outcome"] = result.value
            cells[HAD_EVENT] = result.event
        elif result.missing:
            cells["missing"] = "yes"
            self._missing += 1
        else:
            self._left_out["Observation(s) whose value is masked or still to come"] += 1
        self._rows.append((result.number, cells))


def _visits(results: list[ObservedValue]) -> list[ObservedValue]:
    """The results that count as visits. An awaited one counts, or the visit before it would pass for the last."""
    voided = {each.value for each in results if each.status == IN_ERROR and not each.has_id}
    visits = [each for each in results if each.status in (*RESULTS, *AWAITED)]
    # With no id, only its value says which one was entered in error.
    return [each for each in visits if each.has_id or voided.isdisjoint((each.value, ""))]


def _visit_number(instance: str, numbers: list[int]) -> int:
    if instance == "first":
        return 1
    if instance == "last":
        return max(numbers, default=1)
    return int(instance)
