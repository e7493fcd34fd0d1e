"""Rebuilds tokens, people and roles from the ledger alone, and compares the stored ones with them."""

import json
from dataclasses import asdict
from datetime import datetime, timedelta
from itertools import zip_longest

import sqlalchemy as sa

from iabtrial.domain.access.holders import Person, Token, token_id_for, vouches_for_secret
from iabtrial.domain.access.state import Access
from iabtrial.domain.events import EVENTS, read_event
from iabtrial.domain.events.access import AccessEvent, EveryoneEvent, PersonEvent, RoleEvent, TokenIssued
from iabtrial.domain.events.base import require_same
from iabtrial.errors import VerificationFailed
from iabtrial.store.tables.people import people, roles
from iabtrial.store.tables.trials import tokens
from iabtrial.text import canonical, fold
from iabtrial.verification.failure import checking, require_both, require_columns
from iabtrial.verification.rows import StoredRow

_SAME_MOMENT = timedelta(minutes=1)
"""How far a time may differ from its entry's. Format 1 read the clock once for the row, and again for the entry."""


class AccessReplay:
    """What one chain says of access: a trial's or, with None, the service's."""

    def __init__(self, trial_id: str | None) -> None:
        self.trial_id = trial_id
        self.access = Access()
        self.role_events: list[tuple[int, RoleEvent]] = []
        """Each with its position in the chain."""

    def apply(self, entry: StoredRow) -> None:
        if self.trial_id is not None and _is_about_the_trial(entry["kind"]):
            return
        event = read_event(entry["kind"], entry["data"])
        if not isinstance(event, AccessEvent):
            raise VerificationFailed("an entry of that kind belongs in a trial's chain")
        if isinstance(event, TokenIssued):
            require_same("trial", event.trial_id, self.trial_id)
        if isinstance(event, RoleEvent):
            self.role_events.append((entry["position"], event))

        if self.trial_id is None or not isinstance(event, PersonEvent | EveryoneEvent):
            self.access.apply(event, entry["at"])
        elif isinstance(event, RoleEvent):
            require_same("trial", event.trial_id, self.trial_id)
            self.access.change_trial_role(event, self.trial_id)
        else:
            raise VerificationFailed("an entry of that kind belongs in the service's chain")


def compare_role_entries(service: AccessReplay, trial: AccessReplay) -> None:
    """Check that a trial's chain repeats each of the service's entries about a role in that trial, in order."""
    originals = [(position, event) for position, event in service.role_events if event.trial_id == trial.trial_id]
    for original, repeat in zip_longest(originals, trial.role_events):
        if repeat is None:
            position, event = original
            with checking(f"The service's ledger entry {position} ({event.kind})"):
                raise VerificationFailed(f"the chain of {trial.trial_id!r} does not repeat it")
        position, event = repeat
        with checking(f"In {trial.trial_id!r}, ledger entry {position} ({event.kind})"):
            if original is None:
                raise VerificationFailed("the service's chain has no such entry")
            _require_repeat(event, *original)


def _require_repeat(repeat: RoleEvent, position: int, original: RoleEvent) -> None:
    expected = {"kind": original.kind, **original.data()}
    for name, value in {"kind": repeat.kind, **repeat.data()}.items():
        if value != expected[name]:
            raise VerificationFailed(
                f"its {name} is {value!r}, but the service's entry {position} has {expected[name]!r}"
            )


def _is_about_the_trial(kind: str) -> bool:
    """Whether to leave an entry to the trial's own replay, which also refuses any unknown kind."""
    return kind not in EVENTS or not issubclass(EVENTS[kind], AccessEvent)


def compare_tokens(connection: sa.Connection, rebuilt: dict[str, Token], trial_id: str | None) -> None:
    """Compare the tokens that reach a trial, by the table or by the ledger. With no trial, compare them all."""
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
