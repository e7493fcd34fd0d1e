"""Routes that create and conduct a trial."""

from typing import Annotated, Any

from fastapi import Body, Query
from fastapi.responses import HTMLResponse

from iabtrial.api.routing import Admin, Manager, Member, Overseer, Store, Warned, api_router
from iabtrial.domain.design.spec import Design
from iabtrial.messages.base import Page, Reasoned
from iabtrial.messages.recruitment import Recruitment, SiteChange, SiteView
from iabtrial.messages.trials import Amendment, ArmClosure, Locking, TrialView
from iabtrial.trials import conduct, listing, meetings, recruitment
from iabtrial.trials.paging import Paging

router = api_router("Trials")


@router.post("/trials", status_code=201)
def create_trial(database: Store, warned: Warned, actor: Admin, design: Design, draft: bool = False) -> TrialView:
    """Create a trial, open for enrolment at once unless it is a `draft`. An `id` that is already used gives 409."""
    return warned(conduct.create_trial(database, actor, design, draft=draft))


@router.get("/trials", response_model_exclude_unset=True)
def list_trials(database: Store, warned: Warned, actor: Member, paging: Annotated[Paging, Query()]) -> Page[TrialView]:
    found = listing.list_trials(database, actor, paging)
    return found.model_copy(update={"items": list(map(warned, found.items))})


@router.get("/trials/{trial_id}", response_model_exclude_unset=True)
def get_trial(database: Store, warned: Warned, actor: Member, trial_id: str) -> TrialView:
    return warned(listing.get_trial(database, actor, trial_id))


@router.patch("/trials/{trial_id}")
def revise_design(
    database: Store,
    warned: Warned,
    actor: Manager,
    trial_id: str,
    changes: Annotated[dict[str, Any], Body(examples=[{"burn_in": 60}])],
) -> TrialView:
    """Change design fields before the first assignment. After it this gives 409: make an amendment."""
    return warned(conduct.amend(database, actor, trial_id, changes, None))


@router.post("/trials/{trial_id}/amendments")
def amend_design(database: Store, warned: Warned, actor: Manager, trial_id: str, amendment: Amendment) -> TrialView:
    """A numbered change to the design. `outcome` and `stopping` are merged, and other fields are replaced whole."""
    return warned(conduct.amend(database, actor, trial_id, amendment.changes, amendment.reason))


@router.post("/trials/{trial_id}/open")
def open_trial(database: Store, warned: Warned, actor: Manager, trial_id: str, body: Reasoned) -> TrialView:
    """Open a draft for enrolment."""
    return warned(conduct.open_trial(database, actor, trial_id, body.reason))


@router.post("/trials/{trial_id}/pause")
def pause_enrolment(database: Store, warned: Warned, actor: Manager, trial_id: str, body: Reasoned) -> TrialView:
    return warned(conduct.set_status(database, actor, trial_id, "paused", body.reason))


@router.post("/trials/{trial_id}/resume")
def resume_enrolment(database: Store, warned: Warned, actor: Manager, trial_id: str, body: Reasoned) -> TrialView:
    return warned(conduct.set_status(database, actor, trial_id, "open", body.reason))


@router.post("/trials/{trial_id}/close")
def close_enrolment(database: Store, warned: Warned, actor: Manager, trial_id: str, body: Reasoned) -> TrialView:
    """Close enrolment for good. Late outcomes are still accepted until the trial is locked."""
    return warned(conduct.set_status(database, actor, trial_id, "closed", body.reason))


@router.post("/trials/{trial_id}/lock")
def lock_data(database: Store, warned: Warned, actor: Manager, trial_id: str, body: Locking) -> TrialView:
    """Refuse every further change to a closed trial's data. This cannot be undone."""
    return warned(conduct.lock(database, actor, trial_id, body))


@router.post("/trials/{trial_id}/close-arm")
def close_arm(database: Store, warned: Warned, actor: Manager, trial_id: str, closure: ArmClosure) -> TrialView:
    """Close an arm for good, so that nobody else is assigned to it. Its data stay, and its late outcomes count."""
    return warned(conduct.close_arm(database, actor, trial_id, closure))


@router.post("/trials/{trial_id}/interim-analysis")
def request_interim_analysis(
    database: Store, warned: Warned, actor: Manager, trial_id: str, body: Reasoned
) -> TrialView:
    """Make an interim analysis now, for a meeting of the monitors. It needs `plan.meetings`.

    The reply is the same whatever comes of it. Someone who has seen results since the latest analysis gets 409.
    """
    return warned(meetings.analyse_for_meeting(database, actor, trial_id, body.reason))


@router.post("/trials/{trial_id}/change-site")
def change_site(database: Store, actor: Manager, trial_id: str, change: SiteChange) -> SiteView:
    """Pause, close or reopen one listed site, or set its target or cap. Data can still be recorded there."""
    return conduct.change_site(database, actor, trial_id, change)


@router.get("/trials/{trial_id}/recruitment")
def get_recruitment(database: Store, actor: Overseer, trial_id: str) -> Recruitment:
    """Each site against its target, data completeness and the pooled baseline. Nothing is by arm."""
    return recruitment.recruitment(database, actor, trial_id)


@router.get("/trials/{trial_id}/open-report", response_class=HTMLResponse)
def get_open_report(database: Store, actor: Overseer, trial_id: str) -> HTMLResponse:
    """Recruitment, data completeness and the pooled baseline as one printable page, for a steering committee."""
    from iabtrial.reports.live import CONTENT_SECURITY_POLICY, open_report

    page = open_report(database, actor, trial_id)
    return HTMLResponse(page, headers={"Content-Security-Policy": CONTENT_SECURITY_POLICY})
