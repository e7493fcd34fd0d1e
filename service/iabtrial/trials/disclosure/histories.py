"""A participant's history, as far as the actor may see it."""

import json
from typing import Any

import sqlalchemy as sa

from iabtrial.domain.design.spec import BLINDED
from iabtrial.domain.events import kinds_in
from iabtrial.domain.events.base import Category
from iabtrial.domain.events.disclosure import UnblindedRead
from iabtrial.domain.events.enrolment import Assigned
from iabtrial.domain.events.kits import KitDispensed
from iabtrial.domain.roles import Actor, Permission
from iabtrial.messages.participants import HistoryEntry
from iabtrial.store.database import Database
from iabtrial.trials.disclosure.reads import log_read
from iabtrial.trials.disclosure.rules import HIDDEN, LOGGED, Blinded, Sight, rule
from iabtrial.trials.history import as_reported, entries_of, with_time_named
from iabtrial.trials.transaction import changing, reading

_AS_IN_THE_WORKLIST = ("participant_id", "site", "status")
_AS_IN_THE_RECORD = (
    *_AS_IN_THE_WORKLIST,
    "strata",
    "covariates",
    "arm",
    "kit",
    "treatment",
    "kit_taken",
    "outcome",
    "time",
    "event",
)
"""Never a sequence number, probability or ledger position, which would tell site staff where a block stands."""
_BY_THE_UNBLINDED = kinds_in(Category.SUPPLY | Category.CODE_BREAK)
"""Whoever gave the reason for one of these may have known the arm."""


def show_history(database: Database, actor: Actor, trial_id: str, participant_id: str) -> list[HistoryEntry]:
    """Their assignment and each change, oldest first. Who read their record is in the audit trail only."""
    sight = rule(actor, Sight.ONE)
    begin = changing if sight is LOGGED else reading
    with begin(database, actor, Permission.VIEW, trial_id) as transaction:
        participant = transaction.participant(participant_id)
        if sight is LOGGED:
            log_read(transaction, UnblindedRead(what="participant", participant_id=participant.participant_id))
        entries = entries_of(transaction.connection, participant)
    is_blind = bool(participant.kits) and rule(actor, Blinded.ARMS) is HIDDEN
    changes = [each for each in entries if "sequence" in json.loads(each.data)]
    return [_view(each, sees_record=sight is not HIDDEN, is_blind=is_blind) for each in changes]


def _view(entry: sa.Row[Any], *, sees_record: bool, is_blind: bool) -> HistoryEntry:
    data = json.loads(entry.data)
    if is_blind:
        data = as_reported(data) | {"arm": BLINDED}
    if is_blind and entry.kind in _BY_THE_UNBLINDED:
        data["reason"] = None
    shown = _AS_IN_THE_RECORD if sees_record else _AS_IN_THE_WORKLIST
    before = data.get("before", {})
    after = data if entry.kind == Assigned.kind else data.get("after", {})
    if "kits" in data:
        after = after | {"kit": data["kits"][0]}
    if entry.kind == KitDispensed.kind:
        before, after = {"kit": data["last_kit"]}, {"kit": data["kit"]}
    before, after = with_time_named(before), with_time_named(after)
    return HistoryEntry(
        at=entry.at,
        actor=entry.actor,
        kind=entry.kind,
        before={name: before[name] for name in shown if name in before},
        after={name: after[name] for name in shown if name in after},
        reason=data.get("reason") if sees_record else None,  # A reason can name a treatment or a value.
    )
