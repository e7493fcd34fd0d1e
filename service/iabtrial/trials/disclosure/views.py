"""A trial and its participants, as far as the actor may see them."""

import json
from typing import Any

from iabtrial.domain.design.checks import warnings
from iabtrial.domain.design.due_dates import day_of
from iabtrial.domain.design.fields import seen_by_everyone
from iabtrial.domain.design.spec import BLINDED
from iabtrial.domain.events.disclosure import UnblindedRead
from iabtrial.domain.events.redcap import RedcapConflictSettled
from iabtrial.domain.participants.participant import Participant
from iabtrial.domain.roles import Actor, Permission
from iabtrial.domain.trial.state import Trial
from iabtrial.messages.participants import Assignment, ParticipantView, WorklistRow
from iabtrial.messages.trials import TrialView
from iabtrial.store.clock import timestamp
from iabtrial.store.database import Database
from iabtrial.store.ledger import Chain
from iabtrial.trials.disclosure.blinding import as_seen_by
from iabtrial.trials.disclosure.reads import log_read
from iabtrial.trials.disclosure.rules import HIDDEN, LOGGED, SHOWN, Blinded, Sight, require, rule
from iabtrial.trials.history import entries_of
from iabtrial.trials.transaction import TrialTransaction, changing, reading

_RECORDED = ("treatment", "kit_taken", "outcome", "time", "event", "followed_up")


def trial_view(actor: Actor, trial: Trial, chain: Chain) -> TrialView:
    design = json.loads(trial.design_text)
    view: dict[str, Any] = {"status": trial.status, "created_at": trial.created_at}
    if rule(actor, Sight.CONDUCT) is not SHOWN:
        shown = seen_by_everyone(design)
        if trial.design.blinding is not None and rule(actor, Blinded.ARM_NAMES) is HIDDEN:
            shown["arms"] = []
        return TrialView(**view, **shown)
    progress = {"enrolled": trial.enrolled, "amendment": trial.amendment, "closed_arms": _closed_arms(actor, trial)}
    view |= {"warnings": warnings(trial.design), "service_warnings": []}
    return TrialView(
        **view, **design, **progress, ledger_length=_ledger_length(actor, trial, chain), ledger_head=chain.head
    )


def _ledger_length(actor: Actor, trial: Trial, chain: Chain) -> int:
    """Those who see no results get no count of the entries for a stopping rule, which harm is one way to meet."""
    if rule(actor, Sight.RESULTS) is HIDDEN:
        return chain.length - len(trial.crossings)
    return chain.length


def _closed_arms(actor: Actor, trial: Trial) -> list[str]:
    """The closed arms. Those that an interim analysis closed are a result, so only people who see results get them."""
    if rule(actor, Sight.RESULTS) is HIDDEN:
        return trial.closed_arms
    return list(dict.fromkeys([*trial.closed_arms, *trial.progress.dropped]))


def worklist_row(transaction: TrialTransaction, participant: Participant) -> WorklistRow:
    """A participant, with when their data are due. Anyone who works at their site may see it."""
    row = WorklistRow.model_validate(participant_view(transaction, participant))
    due = transaction.trial.design.outcome_due
    if due is None or participant.status != "pending":
        return row
    assigned, today = day_of(participant.assigned_at), day_of(timestamp())
    return row.model_copy(update={"due_on": due.due_on(assigned), "timing": due.timing(assigned, today)})


def participant_view(transaction: TrialTransaction, participant: Participant) -> ParticipantView:
    """A participant as the actor sees them. Call it only once the gate has admitted the read, as in `disclosing`."""
    view = ParticipantView.model_validate(as_seen_by(transaction.actor, participant))
    if participant.event is None:
        return view
    followed_up = transaction.trial.design.outcome_kind.is_final(participant.measured)
    return view.model_copy(update={"outcome": None, "time": participant.outcome, "followed_up": followed_up})


def show_participant(database: Database, actor: Actor, trial_id: str, participant_id: str) -> ParticipantView:
    logged = require(actor, Sight.ONE) is LOGGED
    begin = changing if logged else reading
    with begin(database, actor, Permission.VIEW, trial_id) as transaction:
        participant = transaction.participant(participant_id)
        if logged:
            _log_participant(transaction, participant)
        return participant_view(transaction, participant)


def assignment_reply(transaction: TrialTransaction, participant: Participant) -> Assignment:
    """The reply to a request to assign, whether it is the first or a repeat."""
    require(transaction.actor, Sight.OWN_REPLY)
    return Assignment.model_validate(as_seen_by(transaction.actor, participant))


def participant_reply(transaction: TrialTransaction, participant: Participant) -> ParticipantView:
    """The reply to a request to change a participant. Call it inside the `changing` block: it may write an entry.

    A request that changes nothing is only a read, unless it is a retry, whose sender has had this reply before.
    """
    actor = transaction.actor
    if rule(actor, Sight.OWN_REPLY) is HIDDEN:
        hidden = {"arm": BLINDED} | dict.fromkeys(_RECORDED)
        return participant_view(transaction, participant).model_copy(update=hidden)
    only_reads = not transaction.chain.unsaved
    if only_reads and require(actor, Sight.ONE) is LOGGED and _last_actor(transaction, participant) != actor.id:
        _log_participant(transaction, participant)
    return participant_view(transaction, participant)


def _log_participant(transaction: TrialTransaction, participant: Participant) -> None:
    log_read(transaction, UnblindedRead(what="participant", participant_id=participant.participant_id))


def _last_actor(transaction: TrialTransaction, participant: Participant) -> str | None:
    """Who last changed or read the participant. Settling a REDCap conflict shows only the value in dispute."""
    entries = entries_of(transaction.connection, participant)
    actors = [each.actor_id for each in entries if each.kind != RedcapConflictSettled.kind]
    return actors[-1] if actors else None
