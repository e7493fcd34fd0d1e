"""An interim analysis for a meeting of the data monitoring committee (DMC).

Alpha spending keeps the type I error rate wherever an analysis falls, so long as the results played no part in when.
So the request comes from the trial office, and nothing that follows from it tells them anything of the results.
"""

import sqlalchemy as sa

from iabtrial.domain.events import kinds_in
from iabtrial.domain.events.analyses import LookTaken, MeetingCalled
from iabtrial.domain.events.base import Category
from iabtrial.domain.roles import Actor, Permission
from iabtrial.errors import Conflict
from iabtrial.messages.trials import TrialView
from iabtrial.store.database import Database
from iabtrial.store.tables.trials import ledger
from iabtrial.trials.disclosure import has_seen_results, trial_view
from iabtrial.trials.transaction import TrialTransaction, changing

_DATA_CHANGES = kinds_in(Category.RECORDING | Category.CORRECTION)


def analyse_for_meeting(database: Database, actor: Actor, trial_id: str, reason: str) -> TrialView:
    """Make an interim analysis now. A repeat, with no data recorded since, changes nothing."""
    with changing(database, actor, Permission.MANAGE, trial_id) as transaction:
        MeetingCalled.require_allowed(transaction.trial)
        last_meeting = _last_of(transaction, MeetingCalled.kind)
        is_repeat = last_meeting > 0 and _first_change_after(transaction, last_meeting) is None
        if not is_repeat:
            _require_blind(transaction)
            transaction.apply(MeetingCalled(reason=reason))
    return trial_view(actor, transaction.trial, transaction.chain)


def _require_blind(transaction: TrialTransaction) -> None:
    """Refuse someone who has seen results that the latest analysis lacked. They could have waited for a good day."""
    new_data_from = _first_change_after(transaction, _last_of(transaction, LookTaken.kind))
    if new_data_from is not None and has_seen_results(transaction, after=new_data_from):
        raise Conflict(
            "You have seen results since the latest analysis, so you cannot choose the day of the next: that would "
            "raise the type I error rate. Ask one of the trial's managers, who see no results."
        )


def _last_of(transaction: TrialTransaction, kind: str) -> int:
    """The position of the last entry of this kind, or 0."""
    wanted = ledger.c.chain == transaction.trial.id, ledger.c.kind == kind
    return transaction.connection.scalar(sa.select(sa.func.max(ledger.c.position)).where(*wanted)) or 0


def _first_change_after(transaction: TrialTransaction, position: int) -> int | None:
    wanted = ledger.c.chain == transaction.trial.id, ledger.c.kind.in_(_DATA_CHANGES), ledger.c.position > position
    first: int | None = transaction.connection.scalar(sa.select(sa.func.min(ledger.c.position)).where(*wanted))
    return first
