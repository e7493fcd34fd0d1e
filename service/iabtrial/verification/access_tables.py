"""Compares the stored tokens, people and roles with those that the ledger gives."""

import json
from dataclasses import asdict
from datetime import datetime, timedelta

import sqlalchemy as sa

from iabtrial.domain.access.holders import Person, Token, token_id_for, vouches_for_secret
from iabtrial.domain.access.state import Access
from iabtrial.errors import VerificationFailed
from iabtrial.store.tables.people import people, roles
from iabtrial.store.tables.trials import tokens
from iabtrial.text import canonical, fold
from iabtrial.verification.failure import checking, require_both, require_columns
from iabtrial.verification.rows import StoredRow

_SAME_MOMENT = timedelta(minutes=1)
"""Format 1 read the clock once for a person's row, and again for its entry."""


def compare_tokens(connection: sa.Connection, rebuilt: dict[str, Token], trial_id: str | None) -> None:
    """With a trial, the tokens that reach it by the table or by the ledger. With None, every token."""
    stored = {}
    for row in _rows(connection, tokens):
        reaches_trial = row["role"] == "admin" or row["trial_id"] in (None, trial_id)
        if trial_id is None or reaches_trial or row["id"] in rebuilt:
            stored[row["id"]] = row
    for token_id in sorted(stored.keys() | rebuilt.keys()):
        name = rebuilt[token_id].name if token_id in rebuilt else stored[token_id]["name"]
        with checking(f"The tokens row {token_id} ({name!r})"):
            row, token = require_both(stored.get(token_id), rebuilt.get(token_id))
            require_columns(row, asdict(token))
            if vouches_for_secret(token_id) and token_id_for(row["hash"]) != token_id:
                raise VerificationFailed("its hash is not that of the secret that was issued")


def compare_people(connection: sa.Connection, rebuilt: dict[str, Person]) -> None:
    stored = {row["id"]: row for row in _rows(connection, people)}
    for person_id in sorted(stored.keys() | rebuilt.keys()):
        username = rebuilt[person_id].username if person_id in rebuilt else stored[person_id]["username"]
        with checking(f"The people row {person_id} ({username!r})"):
            row, person = require_both(stored.get(person_id), rebuilt.get(person_id))
            _compare_person(row, person)


def compare_roles(connection: sa.Connection, rebuilt: Access) -> None:
    stored = {(row["person_id"], row["trial_id"]): row for row in _rows(connection, roles)}
    for key in sorted(stored.keys() | rebuilt.roles.keys()):
        person_id, trial_id = key
        who = rebuilt.people[person_id].username if person_id in rebuilt.people else person_id
        with checking(f"The roles row of {who!r} in {trial_id!r}"):
            row, held = require_both(stored.get(key), rebuilt.roles.get(key))
            require_columns(row, asdict(held) | {"more_sites": canonical(held.more_sites)})


def _compare_person(row: StoredRow, person: Person) -> None:
    found = dict(row)
    found["has_password"] = row["password_hash"] is not None
    found["has_link"] = row["link_hash"] is not None
    found["has_factor"] = row["factor_secret"] is not None
    found["recovery_codes"] = len(json.loads(row["recovery_hashes"]))
    expected = asdict(person)
    expected["username_key"] = fold(person.username)
    expected["has_link"] = person.link_expires_at is not None
    for name in ("created_at", "disabled_at"):
        if _same_moment(found[name], expected[name]):
            del expected[name]
    require_columns(found, expected)


def _same_moment(stored: str | None, rebuilt: str | None) -> bool:
    if stored is None or rebuilt is None:
        return False
    return abs(datetime.fromisoformat(stored) - datetime.fromisoformat(rebuilt)) <= _SAME_MOMENT


def _rows(connection: sa.Connection, table: sa.Table) -> list[StoredRow]:
    return [dict(row) for row in connection.execute(table.select()).mappings()]
