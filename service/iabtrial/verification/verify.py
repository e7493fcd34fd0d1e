"""Checks a ledger, replays it, and compares the result with what is stored. Nothing here writes."""

from dataclasses import dataclass, replace

import sqlalchemy as sa

from iabtrial.domain.trial.state import FORMAT
from iabtrial.errors import VerificationFailed
from iabtrial.results.document import FinalResult
from iabtrial.store.database import Database
from iabtrial.store.ledger import SERVICE_CHAIN
from iabtrial.store.tables.trials import trials
from iabtrial.trials.sql_storage import unknown_trial
from iabtrial.verification import trial_tables
from iabtrial.verification.access import (
    AccessReplay,
    compare_people,
    compare_role_entries,
    compare_roles,
    compare_tokens,
)
from iabtrial.verification.chain import ChainEnd, follow_chain, require_length, require_noted_head
from iabtrial.verification.failure import checking
from iabtrial.verification.replay import Replay
from iabtrial.verification.rows import StoredRow, StoredRows, stored_rows, tables_in


@dataclass(frozen=True)
class Verified:
    trial_id: str
    entries: int
    assignments: int
    head: str
    noted_head_position: int | None
    """Where in the chain the head hash noted earlier stands, if one was given."""
    service_head: str | None = None
    """The head of the service's chain, which an archive does not hold."""
    final: FinalResult | None = None
    """A concluded group-sequential trial's final result: from an archive, or from the database once it is locked."""


@dataclass(frozen=True)
class VerifiedService:
    entries: int
    tokens: int
    people: int
    roles: int
    head: str
    noted_head_position: int | None


def verify_trial(database: Database, trial_id: str, head: str | None = None) -> Verified:
    """Verify one snapshot of a trial, and of who has access to it. It holds up no assignment."""
    with database.read() as connection:
        rows = stored_rows(connection, trial_id)
        if not _is_trial(rows, trial_id):
            raise unknown_trial(connection, trial_id)
        verified, replay, access = _verify_trial(rows, head, FORMAT)
        with checking("The REDCap connection"):
            trial_tables.compare_redcap(connection, trial_id, replay.redcap)
        service = _verify_access(connection, [access], head=None, only_trial=trial_id)
        trial_tables.compare_tallies(rows, replay.trial)
        trial_tables.compare_mentions(rows, replay.mentions)
        # This leaves no entry in the ledger, and whoever runs it may be blinded until the lock.
        final = replay.final_result() if replay.trial.status == "locked" else None
        return replace(verified, service_head=service.head, final=final)


def verify_service(database: Database, head: str | None = None) -> VerifiedService:
    """Verify the service's own chain, and every token, person and role. Of a trial it replays only the access."""
    with database.read() as connection:
        replays = []
        for trial in connection.execute(sa.select(trials.c.id, trials.c.ledger_length).order_by(trials.c.id)).all():
            access = AccessReplay(trial.id)
            with checking(f"The ledger of {trial.id!r}"):
                entries = stored_rows(connection, trial.id)("ledger")
                end = follow_chain(entries, access.apply, None, f"In {trial.id!r}, ledger entry")
                require_length(end, trial.ledger_length)
            replays.append(access)
        return _verify_access(connection, replays, head, only_trial=None)


def verify_rows(rows: StoredRows, head: str | None = None, rows_format: int = FORMAT) -> Verified:
    """Verify a trial by its own rows alone. Raises VerificationFailed, naming the first entry or row that disagrees."""
    verified, replay, _ = _verify_trial(rows, head, rows_format)
    return replace(verified, final=replay.final_result())


def _is_trial(rows: StoredRows, trial_id: str) -> bool:
    """Whether there is such a trial. One that has a ledger but no row counts, so that it fails verification."""
    if trial_id == SERVICE_CHAIN or not trial_id.isprintable():
        return False
    return any(next(rows(name), None) for name in ("trials", "ledger"))


def _verify_trial(rows: StoredRows, head: str | None, rows_format: int) -> tuple[Verified, Replay, AccessReplay]:
    with checking("The trial's row"):
        stored = next(rows("trials"), None)
        if stored is None:
            raise VerificationFailed("it is missing")
    with checking("The ledger"):
        replay, access, end = _replay_trial(rows, stored, head)
    trial = replay.trial
    participants = replay.participants
    with checking("The assignments table"):
        trial_tables.compare_assignments(rows, participants, rows_format)
    trial_tables.compare_trial(stored, trial, end, rows_format)
    if "former_ids" in tables_in(rows_format):
        with checking("The former_ids table"):
            trial_tables.compare_former_ids(rows, trial)
    if "kits" in tables_in(rows_format):
        with checking("The kits table"):
            trial_tables.compare_kits(rows, trial)
    with checking("The blocks table"):
        trial_tables.compare_blocks(rows, trial)
    with checking("The sums table"):
        trial_tables.compare_sums(rows, trial, participants, rows_format)
    return Verified(trial.id, end.length, len(participants), end.head, end.noted_head_position), replay, access


def _replay_trial(rows: StoredRows, stored: StoredRow, head: str | None) -> tuple[Replay, AccessReplay, ChainEnd]:
    replay: Replay | None = None
    access = AccessReplay(stored["id"])

    def apply(entry: StoredRow) -> None:
        nonlocal replay
        if replay is None:
            replay = Replay(entry, stored["secret"])
        else:
            replay.apply(entry)
            access.apply(entry)

    end = follow_chain(rows("ledger"), apply, head, "Ledger entry")
    require_length(end, stored["ledger_length"])
    require_noted_head(end, head)
    if replay is None:
        raise VerificationFailed("it has no entries")
    replay.finish()
    return replay, access, end


def _verify_access(
    connection: sa.Connection, trial_replays: list[AccessReplay], head: str | None, only_trial: str | None
) -> VerifiedService:
    service = AccessReplay(None)
    with checking("The service's ledger"):
        entries = stored_rows(connection, SERVICE_CHAIN)("ledger")
        end = follow_chain(entries, service.apply, head, "The service's ledger entry")
        require_noted_head(end, head)
    rebuilt = service.access
    tokens = dict(rebuilt.tokens)
    for trial in trial_replays:
        compare_role_entries(service, trial)
        for token in trial.access.tokens.values():
            with checking(f"The token {token.id} ({token.name!r})"):
                if token.id in tokens:
                    raise VerificationFailed("two chains issue it")
            tokens[token.id] = token
    with checking("The tokens table"):
        compare_tokens(connection, tokens, only_trial)
    with checking("The people table"):
        compare_people(connection, rebuilt.people)
    with checking("The roles table"):
        compare_roles(connection, rebuilt)
    return VerifiedService(
        end.length, len(tokens), len(rebuilt.people), len(rebuilt.roles), end.head, end.noted_head_position
    )
