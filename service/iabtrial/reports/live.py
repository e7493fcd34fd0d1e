"""The reports of a trial that the service is running: the data monitoring committee's, and the open one."""

from collections.abc import Iterable, Sequence
from datetime import UTC, datetime

from iabtrial.domain.events import EVENTS, kinds_in
from iabtrial.domain.events.analyses import FULL, LookTaken, NoAnalysisMade, StoppingRuleMet
from iabtrial.domain.events.base import Category, Event
from iabtrial.domain.events.conduct import ArmClosed, DesignAmended, StatusChanged
from iabtrial.domain.events.kits import CodeBroken
from iabtrial.domain.events.sites import SiteChanged
from iabtrial.domain.roles import Actor
from iabtrial.messages.trials import LedgerEntry
from iabtrial.reports import wording
from iabtrial.reports.committee import committee_report
from iabtrial.reports.conduct import Change, Conduct, RecordedCrossing
from iabtrial.reports.pages import render
from iabtrial.results.analysis import analyze_data
from iabtrial.store.database import Database
from iabtrial.trials.listing import get_trial
from iabtrial.trials.recruitment import recruitment
from iabtrial.trials.results import Unblinded, unblinded

CONTENT_SECURITY_POLICY = "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'"
_POINTS = 400
_CHANGES = kinds_in(Category.CONDUCT)


def trial_report(database: Database, actor: Actor, trial_id: str, adjust_for: Sequence[str] = ()) -> str:
    seen = unblinded(database, actor, trial_id, "report", adjust_for)
    return committee_report(seen.data, analyze_data(seen.data, seen.settings), conduct(seen))


def open_report(database: Database, actor: Actor, trial_id: str) -> str:
    """How a trial is going, with nothing by arm, as one self-contained and printable HTML page."""
    counts = recruitment(database, actor, trial_id)
    return render("open.html", trial=get_trial(database, actor, trial_id), recruitment=counts)


def conduct(seen: Unblinded) -> Conduct:
    trial, n = seen.trial, len(seen.assigned_at)
    counts = sorted({*range(1, n + 1, n // _POINTS + 1), n} - {0})
    crossings = [
        RecordedCrossing(at=datetime.fromisoformat(entry.at), **{k: entry.data[k] for k in ("rule", "arm", "outcomes")})
        for entry in seen.conduct
        if entry.kind == StoppingRuleMet.kind and entry.data["rule"] != FULL.rule
    ]
    breaks = [entry for entry in seen.conduct if entry.kind == CodeBroken.kind]
    return Conduct(
        trial_id=trial.id,
        mode=trial.mode,
        status=trial.status,
        as_of=datetime.now(UTC),
        ledger_length=trial.ledger_length or 0,
        head_hash=trial.ledger_head or "",
        title=trial.title,
        policy=(trial.policy or {}).get("name"),
        max_participants=trial.max_participants,
        changes=[_change(entry) for entry in seen.conduct if entry.kind in _CHANGES and entry.data["reason"]],
        code_breaks=None if trial.blinding is None else [_change(entry) for entry in breaks],
        unblinded_participants=len({entry.data["sequence"] for entry in breaks}),
        crossings=crossings,
        alerts_raised_at={arm: datetime.fromisoformat(at) for arm, at in seen.alerts_raised_at.items()},
        unmet_request=_unmet_request(seen.conduct),
        look_times=[datetime.fromisoformat(entry.at) for entry in seen.conduct if entry.kind == LookTaken.kind],
        enrolment=[(datetime.fromisoformat(seen.assigned_at[count - 1]), count) for count in counts],
    )


def _unmet_request(entries: Sequence[LedgerEntry]) -> tuple[datetime, str] | None:
    """When the latest request for an analysis was made and why none was, unless there has been an analysis since."""
    analyses = [entry for entry in entries if entry.kind in (LookTaken.kind, NoAnalysisMade.kind)]
    if not analyses or analyses[-1].kind == LookTaken.kind:
        return None
    return datetime.fromisoformat(analyses[-1].at), wording.NO_ANALYSIS[analyses[-1].data["cause"]]


def _change(entry: LedgerEntry) -> Change:
    event = EVENTS[entry.kind].model_validate(entry.data)
    return Change(at=datetime.fromisoformat(entry.at), by=entry.actor, what=_what(event), reason=entry.data["reason"])


def _what(event: Event) -> str:
    match event:
        case DesignAmended():
            return f"Amendment {event.number}. {_listed(wording.design_changes(event.before, event.after))}"
        case SiteChanged():
            return f"Site “{event.site}”. {_listed(wording.site_changes(vars(event.before), vars(event.after)))}"
        case StatusChanged():
            return f"Status: {wording.status_change(event.before, event.after)}"
        case ArmClosed():
            return f"Arm “{event.arm}” closed"
        case CodeBroken():
            return event.participant_id
    return event.label


def _listed(changes: Iterable[tuple[str, str]]) -> str:
    return ". ".join(f"{label}: {change}" for label, change in changes)
