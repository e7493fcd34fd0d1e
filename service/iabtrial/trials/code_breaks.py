"""Emergency code-breaks."""

from iabtrial.domain.roles import Actor, Permission
from iabtrial.messages.kits import BrokenCode, CodeBreak
from iabtrial.store.database import Database
from iabtrial.trials.disclosure import unblind_one
from iabtrial.trials.transaction import changing


def break_code(database: Database, actor: Actor, trial_id: str, request: CodeBreak) -> BrokenCode:
    """One participant's arm, in any status of theirs or the trial's. Each call is an entry, committed first."""
    with changing(database, actor, Permission.ENTER, trial_id) as transaction:
        return unblind_one(transaction, request)
