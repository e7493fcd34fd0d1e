"""Keeps the ledger in step with the sites for which a connection's data access groups stand."""

from iabtrial.domain.events.redcap import RedcapGroupsTied
from iabtrial.redcap.plan import Plan
from iabtrial.trials.transaction import TrialTransaction


def record_ties(transaction: TrialTransaction, old: Plan | None, new: Plan) -> None:
    """Call it in the transaction that stores `new` in place of `old`."""
    before = old.group_sites if old else {}
    if new.group_sites != before:
        transaction.apply(RedcapGroupsTied(before=before, after=new.group_sites))
