"""A trial and its participants, as far as the actor may see them."""

import json
from typing import Any

from iabtrial.domain.participant import Participant
from iabtrial.domain.roles import Actor, Permission
from iabtrial.domain.trial import Trial
from iabtrial.messages.participants import Assignment, ParticipantView
from iabtrial.messages.trials import TrialView
from iabtrial.store.ledger import Chain
from iabtrial.trials.transaction import TrialTransaction

_BLINDED = ("id", "title", "arms", "outcome", "sites", "strata", "mode")


def trial_view(actor: Actor, trial: Trial, chain: Chain) -> TrialView:
    design = json.loads(trial.design_text)
    view: dict[str, Any] = {"status": trial.status, "created_at": trial.created_at}
    if not actor.may(Permission.UNBLIND):
        return TrialView(**view, **{name: design[name] for name in _BLINDED})
    progress = {"enrolled": trial.enrolled, "amendment": trial.amendment, "closed_arms": trial.closed_arms}
    return TrialView(**view, **design, **progress, ledger_length=chain.length, ledger_head=chain.head)


def assignment_reply(transaction: TrialTransaction, participant: Participant) -> Assignment:
    """The reply to a request to assign, whether it is the first or a repeat."""
    return Assignment.model_validate(participant)


def participant_reply(transaction: TrialTransaction, participant: Participant) -> ParticipantView:
    """The reply to a request to change a participant. Call it inside the `changing` block: it may write an entry."""
    return ParticipantView.model_validate(participant)
