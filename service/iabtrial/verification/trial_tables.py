"""Compares a trial's stored rows with those that its ledger gives."""

import json
import math
from dataclasses import replace
from itertools import zip_longest

import sqlalchemy as sa

from iabtrial.domain.events.enrolment import TOLERANCE
from iabtrial.domain.events.redcap import Link, holds
from iabtrial.domain.participants.participant import Participant
from iabtrial.domain.participants.running_sums import KINDS, RunningSums, SumsKind
from iabtrial.domain.trial.state import FORMAT, Trial
from iabtrial.errors import VerificationFailed
from iabtrial.stats.exact_sums import Totals, count
from iabtrial.store.tables.base import Json
from iabtrial.store.tables.redcap import connections
from iabtrial.store.tables.trials import assignments, kits, trials
from iabtrial.text import canonical
from iabtrial.verification.chain import ChainEnd
from iabtrial.verification.failure import checking, require_both, require_columns
from iabtrial.verification.rows import ADDED_IN_FORMAT, StoredRow, StoredRows


def compare_assignments(rows: StoredRows, participants: list[Participant], rows_format: int) -> None:
    for sequence, (row, participant) in enumerate(zip_longest(rows("assignments"), participants), start=1):
        place = f"The assignments row with sequence {sequence}"
        if participant is not None:
            place += f" (participant {participant.participant_id!r})"
        with checking(place):
            stored, rebuilt = require_both(row, participant)
            _compare(assignments, stored, rebuilt.row(), rows_format)


def compare_trial(stored: StoredRow, trial: Trial, end: ChainEnd, rows_format: int) -> None:
    rebuilt = trial.row() | {"ledger_length": end.length, "ledger_head": end.head}
    with checking("The trial's row"):
        _compare(trials, stored, rebuilt, rows_format)


def compare_former_ids(rows: StoredRows, trial: Trial) -> None:
    rebuilt = [
        {"trial_id": trial.id, "lookalike_key": key, "sequence": sequence}
        for key, sequences in sorted(trial.roster.retired.items())
        for sequence in sorted(sequences)
    ]
    if list(rows("former_ids")) != rebuilt:
        raise VerificationFailed("its rows differ from the corrected IDs that the ledger gives")


def compare_kits(rows: StoredRows, trial: Trial) -> None:
    for row, key in zip_longest(rows("kits"), sorted(trial.stock.changed)):
        with checking(f"The kits row {row['code_key'] if key is None else key!r}"):
            stored, kit = require_both(row, trial.stock.changed.get(key))
            _compare(kits, stored, kit.row(), FORMAT)


def compare_blocks(rows: StoredRows, trial: Trial) -> None:
    stored = {row["stratum"]: row["places"] for row in rows("blocks") if row["trial_id"] == trial.id}
    for stratum in sorted(stored.keys() | trial.blocks.keys()):
        with checking(f"The blocks row for stratum {stratum}"):
            if not _is_same_balance(stored.get(stratum), trial.blocks.get(stratum)):
                what = "places left" if trial.design.balance is None else "imbalances"
                raise VerificationFailed(f"its {what} differ from those that the ledger gives")


def _is_same_balance(text: str | None, rebuilt: list[float] | None) -> bool:
    """Compare counts exactly, and minimisation's sums of targets to a tolerance: machines differ in the last bits."""
    if text is None or rebuilt is None:
        return False
    if all(isinstance(each, int) for each in rebuilt):
        return text == canonical(rebuilt)
    stored = json.loads(text)
    return len(stored) == len(rebuilt) and math.dist(stored, rebuilt) <= TOLERANCE


def compare_sums(rows: StoredRows, trial: Trial, participants: list[Participant], rows_format: int) -> None:
    stored = {(row["kind"], row["cell"]): row["totals"] for row in rows("sums") if row["trial_id"] == trial.id}
    rebuilt = {}
    for kind in KINDS:
        for cell, totals in trial.sums.cells(kind).items():
            # Format 1 had no sums of those left out, and its upgrade made none for a cell that had emptied again.
            may_be_absent = kind == "left_out" and (rows_format == 1 or not count(totals))
            if (kind, cell) in stored or not may_be_absent:
                rebuilt[kind, cell] = totals
    if rows_format == 2 and not trial.design.outcome_kind.is_analysed_as_recorded:
        rebuilt |= _format_2_left_out(trial, participants)
        # A cell whose times had all been taken back stayed, as a row of zeros.
        stored = {key: text for key, text in stored.items() if any(map(any, json.loads(text)))}
    for kind, cell in sorted(stored.keys() | rebuilt.keys()):
        with checking(f"The sums row for {kind} cell {cell}"):
            text, expected = require_both(stored.get((kind, cell)), rebuilt.get((kind, cell)))
            _compare_totals(json.loads(text), expected)


def _format_2_left_out(trial: Trial, participants: list[Participant]) -> dict[tuple[SumsKind, int], Totals]:
    """Format 2 added every time to an event to the `left_out` sums, as if its participant were assigned in error."""
    sums = RunningSums(trial.design, lambda kind: {})
    for participant in participants:
        sums.replace(replace(participant, outcome=None), replace(participant, status="in_error"))
    return {("left_out", cell): totals for cell, totals in sums.cells("left_out").items()}


def compare_tallies(rows: StoredRows, trial: Trial) -> None:
    stored = {row["site_key"]: row["counts"] for row in rows("tallies")}
    rebuilt = trial.roster.site_counts.changed
    for site in sorted(stored.keys() | rebuilt.keys()):
        with checking(f"The tallies row for site {site!r}"):
            text, expected = require_both(stored.get(site), rebuilt.get(site))
            if text != canonical(expected):
                raise VerificationFailed("its counts differ from those that the ledger gives")


def compare_mentions(rows: StoredRows, rebuilt: list[tuple[int, int]]) -> None:
    place = "The mentions row for sequence {} and entry {}"
    unseen = set(rebuilt)
    for row in rows("mentions"):
        mention = (row["sequence"], row["position"])
        if mention not in unseen:
            with checking(place.format(*mention)):
                raise VerificationFailed("the ledger has no entry for it")
        unseen.remove(mention)
    if unseen:
        with checking(place.format(*min(unseen))):
            raise VerificationFailed("it is missing")


def _compare(table: sa.Table, stored: StoredRow, rebuilt: StoredRow, rows_format: int) -> None:
    expected = {}
    for name, value in rebuilt.items():
        if name not in stored and ADDED_IN_FORMAT.get(name, 1) > rows_format:
            continue
        if isinstance(table.c[name].type, Json):
            expected[name] = canonical(value)
        else:
            expected[name] = value
    require_columns(stored, expected)


def _compare_totals(stored: Totals, rebuilt: Totals) -> None:
    """Compare counts and plain sums exactly, and weighted sums to a tolerance, as machines differ in the last bits."""
    for found, expected in zip(stored, rebuilt, strict=True):
        slack = TOLERANCE * max(map(abs, expected))
        close = all(abs(a - b) <= slack for a, b in zip(found, expected, strict=True))
        if found[0] != expected[0] or not close:
            raise VerificationFailed("its counts or sums differ from those that the ledger gives")


def compare_redcap(connection: sa.Connection, trial_id: str, link: Link | None) -> None:
    plan = connection.scalar(sa.select(connections.c.plan).where(connections.c.trial_id == trial_id))
    if plan is None and link is None:
        return
    if plan is None or link is None:
        raise VerificationFailed("it is missing" if plan is None else "the ledger has no entry for it")
    if not holds(plan, {"project_id": link.project_id, "settings": link.settings}):
        raise VerificationFailed("its project or settings differ from those that the ledger gives")
    group_sites = {group["id"]: group["site"] for group in plan.get("groups") or () if group["site"]}
    if group_sites != link.group_sites:
        raise VerificationFailed("its data access groups' sites differ from those that the ledger gives")
