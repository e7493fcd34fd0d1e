"""Correcting what was known of a participant before randomisation: their ID, site, strata and covariates."""

from collections.abc import Mapping

from iabtrial.domain.design.covariates import checked_covariates, known
from iabtrial.domain.design.eligibility import require_id_form
from iabtrial.domain.design.spec import Design
from iabtrial.domain.events.baseline import BaselineCorrected, BaselineValues
from iabtrial.domain.participants.participant import Baseline, Participant
from iabtrial.domain.roles import Actor, Permission
from iabtrial.errors import Conflict, Forbidden
from iabtrial.messages.participants import BaselineCorrection, ParticipantView
from iabtrial.store.database import Database
from iabtrial.text import choose
from iabtrial.trials.disclosure import participant_reply
from iabtrial.trials.enrolment import checked_strata, require_readable_id
from iabtrial.trials.retries import require_revision
from iabtrial.trials.transaction import TrialTransaction, changing


def correct_baseline(database: Database, actor: Actor, trial_id: str, request: BaselineCorrection) -> ParticipantView:
    """Correct the baseline, and keep the arm. Sending the request again changes nothing, even if it changed the ID."""
    with changing(database, actor, Permission.ENROL, trial_id) as transaction:
        participant = _renamed_by(transaction, request) or transaction.participant(request.participant_id)
        wanted = _wanted(transaction, participant, request)
        if wanted != participant.baseline:
            require_revision(participant, request.revision)
            participant = correct_in(transaction, participant, wanted, request.reason)
        return participant_reply(transaction, participant)


def correct_in(transaction: TrialTransaction, before: Participant, wanted: Baseline, reason: str) -> Participant:
    """Make one correction inside the caller's transaction. When it raises, it has corrected nothing."""
    trial = transaction.trial
    trial.require_unlocked()
    if before.status == "in_error":
        raise Conflict(f"Participant {before.participant_id!r} was assigned in error, so nothing can be corrected.")
    if wanted.participant_id != before.participant_id:
        _require_free_id(transaction, before, wanted.participant_id)
    # Outcomes recorded earlier in this transaction may have made an interim analysis due. It comes first.
    transaction.take_due_look()
    event = BaselineCorrected(
        sequence=before.sequence,
        participant_id=before.participant_id,
        before=BaselineValues.of(before),
        after=BaselineValues(**wanted._asdict(), revision=before.revision + 1),
        reason=reason,
    )
    transaction.apply(event)
    return trial.roster.changed[before.sequence]


def with_covariates(design: Design, before: Baseline, given: Mapping[str, object]) -> Baseline:
    """The baseline with these covariates changed. None removes one, and an unchanged value is not checked again."""
    changed = {name: value for name, value in given.items() if not _is_unchanged(before, name, value)}
    values = before.covariates | checked_covariates(design.covariate_specs, changed)
    return before._replace(covariates=known(values))


def _is_unchanged(baseline: Baseline, name: str, value: object) -> bool:
    return name in baseline.covariates and baseline.covariates[name] == value and not isinstance(value, bool)


def _renamed_by(transaction: TrialTransaction, request: BaselineCorrection) -> Participant | None:
    """The participant, if the request is a retry of one that changed their ID."""
    for participant in transaction.trial.roster.former_holders(request.participant_id):
        made = zip(participant.superseded, participant.baselines[1:], strict=True)
        steps = [(earlier["revision"], later.participant_id) for earlier, later in made]
        if (request.revision, request.new_participant_id) in steps and transaction.actor.works_at(participant.site):
            return participant
    return None


def _wanted(transaction: TrialTransaction, before: Participant, request: BaselineCorrection) -> Baseline:
    design = transaction.trial.design
    site = before.site
    if request.site is not None:
        if not transaction.actor.works_at(request.site):
            raise Forbidden(
                "You cannot move a participant to a site where you do not work. Ask an admin.", field="site"
            )
        site = choose(request.site, design.sites, "site", field="site") if design.sites else request.site
    strata = checked_strata(design, request.strata or {}, before.strata)
    placed = Baseline(request.new_participant_id or before.participant_id, site, strata, before.covariates)
    return with_covariates(design, placed, request.covariates or {})


def _require_free_id(transaction: TrialTransaction, participant: Participant, new_id: str) -> None:
    field = "new_participant_id"
    require_id_form(transaction.trial.design.id_pattern, new_id, field)
    require_readable_id(new_id, field)
    if any(each.sequence != participant.sequence for each in transaction.trial.roster.holders(new_id)):
        raise Conflict(f"The ID {new_id!r} is or was another participant's, so nobody else can have it.", field=field)
