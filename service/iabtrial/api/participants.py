"""Routes that assign participants and record what happens to them."""

from typing import Annotated

from fastapi import Query, Response

from iabtrial.api.queue import Queues
from iabtrial.api.routing import Enroller, Manager, Store, Viewer, api_router
from iabtrial.messages.base import Page
from iabtrial.messages.participants import (
    Assignment,
    BaselineCorrection,
    Enrolment,
    HistoryEntry,
    OutcomeReport,
    ParticipantAction,
    ParticipantView,
    Retraction,
    WorklistRow,
)
from iabtrial.trials import baseline, listing, recording
from iabtrial.trials.listing import ParticipantQuery

router = api_router("Participants")


@router.post(
    "/trials/{trial_id}/assign",
    status_code=201,
    responses={200: {"model": Assignment, "description": "Already assigned: the same reply as the first time."}},
)
async def assign(
    database: Store, queues: Queues, actor: Enroller, trial_id: str, request: Enrolment, response: Response
) -> Assignment:
    """Randomise a participant. Safe to repeat.

    The same ID with another baseline gives 409, as does one that was withdrawn, corrected or marked in error.
    """
    assignment, created = await queues.assign(database, actor, trial_id, request)
    response.status_code = 201 if created else 200
    return assignment


@router.post("/outcome")
async def record_outcome(database: Store, queues: Queues, actor: Enroller, report: OutcomeReport) -> ParticipantView:
    """Record the treatment taken, the outcome, or both.

    The same value again changes nothing. A different one gives 409, unless `reason` and `revision` come with it.
    """
    return await queues.run(report.trial_id or actor.trial_id, lambda: recording.record(database, actor, report))


@router.get("/trials/{trial_id}/participants")
def list_participants(
    database: Store, actor: Viewer, trial_id: str, query: Annotated[ParticipantQuery, Query()]
) -> Page[ParticipantView]:
    return listing.list_participants(database, actor, trial_id, query)


@router.get("/trials/{trial_id}/participants/{participant_id:path}")
def get_participant(database: Store, actor: Viewer, trial_id: str, participant_id: str) -> ParticipantView:
    return listing.get_participant(database, actor, trial_id, participant_id)


@router.post("/trials/{trial_id}/correct-baseline")
def correct_baseline(database: Store, actor: Enroller, trial_id: str, request: BaselineCorrection) -> ParticipantView:
    """Correct an ID, site, stratum or covariate. Safe to repeat.

    The arm stays, and a replaced ID can never be randomised again.
    """
    return baseline.correct_baseline(database, actor, trial_id, request)


@router.get("/trials/{trial_id}/worklist")
def get_worklist(
    database: Store, actor: Viewer, trial_id: str, query: Annotated[ParticipantQuery, Query()]
) -> Page[WorklistRow]:
    """What is due for each participant, and when. It has no arm, treatment or outcome."""
    return listing.worklist(database, actor, trial_id, query)


@router.get("/trials/{trial_id}/history/{participant_id:path}")
def get_history(database: Store, actor: Viewer, trial_id: str, participant_id: str) -> list[HistoryEntry]:
    """A participant's assignment and each change since, oldest first, as far as the caller may see them."""
    return listing.participant_history(database, actor, trial_id, participant_id)


@router.post("/trials/{trial_id}/withdraw")
def withdraw(database: Store, actor: Enroller, trial_id: str, action: ParticipantAction) -> ParticipantView:
    """End a participant's follow-up. What is already recorded stays in the estimates."""
    return recording.withdraw(database, actor, trial_id, action)


@router.post("/trials/{trial_id}/mark-missing")
def mark_missing(database: Store, actor: Enroller, trial_id: str, action: ParticipantAction) -> ParticipantView:
    """Record that the outcome will never be known."""
    return recording.mark_missing(database, actor, trial_id, action)


@router.post("/trials/{trial_id}/retract")
def retract(database: Store, actor: Enroller, trial_id: str, action: Retraction) -> ParticipantView:
    """Take back a treatment or outcome that should not have been entered, so that it is due again."""
    return recording.retract(database, actor, trial_id, action)


@router.post("/trials/{trial_id}/mark-in-error")
def mark_in_error(database: Store, actor: Manager, trial_id: str, action: ParticipantAction) -> ParticipantView:
    """Take an assignment out of every estimate. Its row stays, and the ID can never be assigned again."""
    return recording.mark_in_error(database, actor, trial_id, action)


@router.post("/trials/{trial_id}/reinstate")
def reinstate(database: Store, actor: Manager, trial_id: str, action: ParticipantAction) -> ParticipantView:
    """Undo a mistaken withdrawal or mark of error. The participant keeps the arm that they had."""
    return recording.reinstate(database, actor, trial_id, action)
