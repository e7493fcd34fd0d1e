"""Assigning a participant, exactly once."""

import uuid
from collections.abc import Mapping, Sequence
from typing import Any

from iabtrial.domain.design.covariates import checked_covariates, known
from iabtrial.domain.design.eligibility import affirmed, require_id_form
from iabtrial.domain.design.spec import Design
from iabtrial.domain.events import enrolment
from iabtrial.domain.identifiers import lookalike_key, unknown_character
from iabtrial.domain.participants.participant import Baseline, Participant
from iabtrial.domain.roles import Actor, Permission
from iabtrial.domain.trial.dispensing import first_kits, participant_salt
from iabtrial.domain.trial.randomisation import next_draw
from iabtrial.domain.trial.state import Trial
from iabtrial.errors import Conflict, Forbidden, InvalidInput
from iabtrial.messages.participants import Assignment, Enrolment
from iabtrial.store.clock import timestamp
from iabtrial.store.database import Database
from iabtrial.text import choose, fold
from iabtrial.trials.disclosure import assignment_reply
from iabtrial.trials.transaction import TrialTransaction, changing

AssignedReply = tuple[Assignment, bool]
"""A participant's assignment, and whether this request made it."""


def assign(database: Database, actor: Actor, trial_id: str, request: Enrolment) -> AssignedReply:
    [result] = assign_each(database, trial_id, [(actor, request)])
    if isinstance(result, Exception):
        raise result
    return result


def assign_each(
    database: Database, trial_id: str, requests: Sequence[tuple[Actor, Enrolment]]
) -> list[AssignedReply | Exception]:
    """The result of each request, as if they had come one by one. They share a commit, and a refusal stops no other."""
    results: list[AssignedReply | Exception] = []
    with changing(database, requests[0][0], Permission.ENROL, trial_id) as transaction:
        for actor, request in requests:
            transaction.actor = actor
            try:
                actor.require(Permission.ENROL, trial_id)
                participant, created = assign_in(transaction, request)
            except (Conflict, Forbidden, InvalidInput) as refusal:
                results.append(refusal)
            else:
                results.append((assignment_reply(transaction, participant), created))
    return results


def assign_in(transaction: TrialTransaction, request: Enrolment) -> tuple[Participant, bool]:
    """`assign`, inside the caller's transaction. When it raises, it has assigned nobody."""
    trial = transaction.trial
    baseline = check_enrolment(trial.design, transaction.actor, request)
    # Earlier outcomes in this transaction may bring an interim analysis that pauses the trial or moves its target.
    transaction.take_due_look()
    existing = transaction.find(request.participant_id)
    # Staff learn that an ID is in use at another site only when it would otherwise be randomised a second time.
    if existing is None or not transaction.actor.works_at(existing.site):
        trial.require_enrolling_at(baseline.site)
    if existing is not None:
        _require_same_person(transaction.actor, existing, baseline, request)
        return existing, False
    eligibility = check_admission(trial, request)
    at = timestamp()
    kits = None if trial.design.blinding is None else first_kits(trial, baseline.site, at)
    draw = next_draw(trial, baseline.site, baseline.strata)
    arm = trial.design.arms[draw.arm]
    optional: dict[str, Any] = {"covariates": baseline.covariates, "eligibility": eligibility}
    if kits is not None:
        optional |= {"kits": [kits[arm].code], "salt": participant_salt(trial)}
    event = enrolment.Assigned(
        sequence=trial.enrolled + 1,
        assignment_id=str(uuid.uuid4()),
        participant_id=request.participant_id,
        site=baseline.site,
        strata=baseline.strata,
        arm=arm,
        probabilities=draw.probabilities,
        target=draw.target,
        **{name: values for name, values in optional.items() if values},
    )
    transaction.apply(event, at=at)
    return trial.roster.changed[event.sequence], True


def check_admission(trial: Trial, request: Enrolment) -> dict[str, bool]:
    """Check a new participant's ID, and return the eligibility criteria that were affirmed.

    A retry is not checked again, since an amendment may have changed the rules after the first request.
    """
    require_id_form(trial.design.id_pattern, request.participant_id)
    _require_usable_id(trial, request.participant_id)
    return affirmed(trial.design.eligibility or {}, request.eligibility or {})


def require_readable_id(participant_id: str, field: str = "participant_id") -> None:
    if not lookalike_key(participant_id):
        raise InvalidInput(f"{field}: must have a visible character.", field=field)
    character = unknown_character(participant_id)
    if character is not None:
        message = f"{field}: U+{ord(character):04X} is not a known character. Type the ID again."
        raise InvalidInput(message, field=field)


def _require_usable_id(trial: Trial, participant_id: str) -> None:
    require_readable_id(participant_id)
    if trial.roster.former_holders(participant_id):
        raise Conflict(
            f"The ID {participant_id!r} was assigned and then corrected, so it is never randomised again. "
            "If this is a different person, give them a different ID.",
            field="participant_id",
        )
    if trial.roster.lookalikes(participant_id):
        raise Conflict(
            f"{participant_id!r} reads the same as IDs that are already assigned. Nobody is assigned twice. "
            "If this is a different person, give them a different ID.",
            field="participant_id",
        )


def check_enrolment(design: Design, actor: Actor, request: Enrolment) -> Baseline:
    """Check the baseline, and return it as the design spells it. It changes nothing, so a preview can use it."""
    if request.site is not None and not actor.works_at(request.site):
        noun = "sites" if actor.more_sites else "site"
        raise Forbidden(f"Your access is limited to the {noun} {', '.join(map(repr, actor.sites))}.", field="site")
    site = actor.site or request.site
    if actor.more_sites:
        site = choose(request.site, actor.sites, "site", field="site")
    if design.sites:
        site = choose(site, design.sites, "site", field="site")
    strata = checked_strata(design, request.strata or {}, {})
    covariates = checked_covariates(design.covariate_specs, request.covariates or {})
    return Baseline(request.participant_id, site, strata, known(covariates))


def checked_strata(design: Design, named: Mapping[str, str], standing: Mapping[str, str]) -> dict[str, str]:
    """A level of every factor, as the design spells it. One that is not `named` must have a `standing` level."""
    given: dict[str, str] = {}
    for name, level in named.items():
        factor = choose(name, design.strata, "stratum factor", field="strata")
        if factor in given:
            raise InvalidInput(f"The stratum factor {factor!r} is given twice.", field="strata")
        given[factor] = level
    given = {**standing, **given}
    return {
        factor: choose(given.get(factor), levels, f"level of {factor}", field=f"strata.{factor}")
        for factor, levels in design.strata.items()
    }


def _contradiction(held: Baseline, given: Baseline) -> str | None:
    """How the given baseline differs from the one on record, as the end of a sentence, or None if it agrees."""
    if fold(held.site or "") != fold(given.site or ""):
        return "at another site"
    if held.strata != given.strata:
        return "with other strata"
    if not given.covariates.items() <= held.covariates.items():
        return "with other covariates. Adding or changing one is a correction of the baseline"
    return None


def _require_same_person(actor: Actor, existing: Participant, given: Baseline, request: Enrolment) -> None:
    contradiction = _contradiction(existing.baseline, given)
    # A late retry of the first request still has the values that were corrected since.
    is_first_request = _contradiction(existing.baselines[0], given) is None and actor.works_at(existing.site)
    if contradiction and not is_first_request:
        problem = f"is already assigned, {contradiction}"
    elif not all((request.eligibility or {}).values()):
        problem = "is already assigned, as eligible"
    elif existing.status == "withdrawn":
        problem = "has withdrawn"
    elif existing.status == "in_error":
        problem = "was assigned in error"
    else:
        return
    raise Conflict(
        f"Participant {given.participant_id!r} {problem}. Nobody is assigned twice. "
        "If this is a different person, give them a different ID.",
        field="participant_id",
    )
