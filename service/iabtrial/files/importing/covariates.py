"""Covariates in an imported file. They come after randomisation, so each new or different one is a correction."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from iabtrial.domain.design.covariates import CovariateSpec, CovariateValue
from iabtrial.domain.design.spec import Design
from iabtrial.domain.participants.participant import Participant
from iabtrial.errors import Conflict, InvalidInput, mentioning
from iabtrial.files.reading.participants import Participants
from iabtrial.files.tables.cells import NumberReader, Quantity, code_advice, code_key, no_value, unescape
from iabtrial.files.tables.decoding import Note
from iabtrial.files.tables.mapping import COVARIATE, UNIT, FieldMapping, listed
from iabtrial.files.tables.rows import Table
from iabtrial.messages.imports import CovariateChange
from iabtrial.text import choose, fold
from iabtrial.trials.baseline import correct_in, with_covariates
from iabtrial.trials.history import changes_to
from iabtrial.trials.retries import require_revision
from iabtrial.trials.transaction import TrialTransaction


class Correction(NamedTuple):
    change: CovariateChange
    revision: int
    """The participant's revision when the file was compared with their record."""
    reason: str


def read_covariates(
    people: Participants, design: Design, mapping: FieldMapping, note: Note
) -> dict[str, CovariateChange]:
    """What the file gives for each participant, by their ID in it. Faults are added to `people.problems`."""
    table, codes = people.table, _codes(design, mapping)
    given: dict[str, CovariateChange] = {}
    for name, spec in design.covariate_specs.items():
        role = COVARIATE + name
        if role not in table.columns:
            if fold(name) in map(fold, table.header) and fold(name) not in map(fold, mapping.covariate_columns):
                advice = mentioning("If it is one, set the option {covariate_columns}.")
                note(f"The column {name!r} was not read as a covariate. " + advice)
            continue
        if spec.levels is None:
            read = _number_reader(table, mapping, name, spec, codes[name])
        else:
            read = _level_reader(mapping, name, spec.levels, codes[name])
        found = people.read(role, read, mapping.covariate_event)
        people.check_units(role, UNIT + role, name)
        for person in np.flatnonzero(found.given).tolist():
            who, line = people.name(person), table.lines[found.rows[person]]
            if who not in given:
                given[who] = CovariateChange(line=line, participant_id=who, covariates={})
            given[who].covariates[name] = found.values[person]
    return given


def _codes(design: Design, mapping: FieldMapping) -> dict[str, dict[str, str]]:
    """For each covariate, what each code means."""
    codes: dict[str, dict[str, str]] = {name: {} for name in design.covariate_specs}
    for key, meaning in mapping.covariate_codes.items():
        spelling, colon, code = key.rpartition(":")
        if not colon:
            advice = mentioning("Write each of {covariate_codes} as covariate:code, such as smoker:1")
            raise InvalidInput(advice + f", not {key!r}.", field="covariate_codes")
        codes[choose(spelling, codes, "covariate", field="covariate_codes")][code_key(code)] = meaning
    return codes


def _level_reader(
    mapping: FieldMapping, name: str, levels: list[str], codes: dict[str, str]
) -> Callable[[str], CovariateValue | None]:
    """Reads levels and their codes. A level may be named like a missing-data code, and then it is the level."""
    known: dict[str, str | None] = dict.fromkeys(map(code_key, mapping.missing_codes))
    for key in (code_key, fold):
        known |= {key(level): level for level in levels}
    for code, meaning in codes.items():
        known[code] = choose(meaning, levels, f"level of {name}", field="covariate_codes")

    def read(text: str) -> str | None:
        plain = unescape(text)
        # FHIR's reader puts "code" before a concept, so that it is never taken for a number.
        for key in (fold(plain), code_key(plain), code_key(plain.removeprefix("code "))):
            if key in known:
                return known[key]
        if no_value(code_key(plain)):
            return None
        raise InvalidInput(
            f"Unknown level of {name} {text[:60]!r}. Valid choices: {listed(levels)}. " + code_advice("covariate_codes")
        )

    return read


def _number_reader(
    table: Table, mapping: FieldMapping, name: str, spec: CovariateSpec, codes: dict[str, str]
) -> Callable[[str], CovariateValue | None]:
    """Reads a numeric covariate as outcomes are read, except that yes and no are not numbers here."""
    try:
        numbers = {code: float(meaning) for code, meaning in codes.items()}
    except ValueError:
        raise InvalidInput(f"{name} is a number, so its codes must mean numbers.", field="covariate_codes") from None
    quantity = Quantity(name, numbers, "covariate_codes", code_prefix=f"{name}:")
    read_number = NumberReader(mapping, table.column(COVARIATE + name), quantity, semicolons=table.semicolons)

    def read(text: str) -> CovariateValue | None:
        number = read_number(text)
        if number is not None and text.isalpha() and code_key(text) not in numbers:
            raise InvalidInput(f"{name} {text[:60]!r} is not a number.")
        return None if number is None else spec.value(name, number)

    return read


def compare(
    transaction: TrialTransaction, participant: Participant, given: CovariateChange, reason: str | None
) -> Correction | None:
    """The correction that the file makes, if any. It raises Conflict for one that must not go ahead."""
    new = {name: value for name, value in given.covariates.items() if value != participant.covariates.get(name)}
    if not new:
        return None
    who = f"participant {participant.participant_id!r}"
    if reason is None:
        raise Conflict(
            f"The file adds or changes {listed(new)} for {who}. That is a correction, so give a reason. "
            + mentioning("To leave a covariate out, give it the column - in the option {covariate_columns}.")
        )
    was_replaced = any(new.items() & earlier.covariates.items() for earlier in participant.baselines)
    corrections = changes_to(transaction.connection, participant, ("baseline_corrected",)) if was_replaced else ()
    if any(correction["reason"] == reason for correction in corrections):
        message = f"A covariate of {who} had this value, but was corrected since."
        raise Conflict(f"{message} Update the file or, to go back, give a new reason.")
    previous = {name: participant.covariates.get(name) for name in new}
    change = CovariateChange(
        line=given.line, participant_id=participant.participant_id, covariates=new, previous=previous
    )
    return Correction(change, participant.revision, reason)


def apply(transaction: TrialTransaction, correction: Correction) -> None:
    participant = transaction.participant(correction.change.participant_id)
    require_revision(participant, correction.revision)
    wanted = with_covariates(transaction.trial.design, participant.baseline, correction.change.covariates)
    correct_in(transaction, participant, wanted, correction.reason)
