"""The IDs in use that a new one may be a slip for."""

import sqlalchemy as sa

from iabtrial.domain.twins import are_twins, twin_key
from iabtrial.store.tables.trials import assignments
from iabtrial.trials.transaction import TrialTransaction

CANDIDATES = sa.select(assignments.c.participant_id, assignments.c.site).where(
    assignments.c.trial_id == sa.bindparam("trial"), assignments.c.twin_key == sa.bindparam("key")
)


def near_twins(transaction: TrialTransaction, participant_id: str) -> list[str]:
    """Those at the actor's own sites. Where IDs have a fixed form there are none, since the form stops such slips."""
    trial = transaction.trial
    if trial.design.id_pattern is not None:
        return []
    rows = transaction.connection.execute(CANDIDATES, {"trial": trial.id, "key": twin_key(participant_id)})
    visible = [other for other, site in rows if transaction.actor.works_at(site)]
    return sorted(other for other in visible if are_twins(participant_id, other))
