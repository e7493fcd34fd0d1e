"""The service's names and values, as trial staff would say them."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any

from markupsafe import Markup

from iabtrial.domain.events import EVENTS
from iabtrial.domain.events.analyses import LookTaken, NoAnalysisMade
from iabtrial.domain.events.base import Event
from iabtrial.domain.events.conduct import DesignAmended, DesignChange, StatusChanged, TrialCreated
from iabtrial.domain.events.enrolment import Assigned
from iabtrial.domain.events.kits import KitsLoaded
from iabtrial.domain.events.sites import SiteChanged
from iabtrial.domain.participants.transitions import TRANSITIONS
from iabtrial.domain.trial.look import Look
from iabtrial.messages.participants import HistoryEntry, ParticipantView, WorklistRow
from iabtrial.messages.trials import TrialView
from iabtrial.outcomes.base import OutcomeKind
from iabtrial.reports import conduct, interim_analyses, wording
from iabtrial.stats.data import OFF_PROTOCOL
from iabtrial.text import typed_number

TIMING = {"overdue": "Overdue", "due": "Due", "upcoming": "Upcoming"}
TRIAL_STATUS = wording.TRIAL_STATUS
PARTICIPANT_STATUS = {
    "pending": "Due",
    "complete": "Complete",
    "missing": "Outcome missing",
    "withdrawn": "Withdrawn",
    "in_error": "Assigned in error",
}
KIT_STATUS = {
    "on_order": "On order",
    "in_stock": "In stock",
    "dispensed": "Dispensed",
    "taken": "Taken by mistake",
    "damaged": "Damaged",
    "lost": "Lost",
    "expired": "Expired",
}

DONE = {
    "saved": "Saved.",
    "created": "The trial is created as a draft. Check its design and sites, invite its people, and then open it.",
    "paused-again": "Enrolment is still paused: stopping was advised during the pause. Ask the monitoring committee.",
    "meeting": "Your request is on record. The monitors will find what came of it under Results.",
    "unchanged": "Nothing was different, so nothing was changed.",
    "password": "Your password is changed, and you are signed out everywhere else.",
    "signed-out": "You are signed out.",
    "sessions": "They are signed out everywhere.",
    "role": "They already had an account, and now have this role. They sign in as before.",
    "mailed": "Their link is on its way by email. It sets their password once, within 7 days.",
    "reset": "If an account with a password has that address, a link is on its way to it. The link works for an hour.",
    "factor-off": "Your second factor is turned off.",
    "ordered": "The kits are on order. Download the list for the packer.",
    "revoked": "The token is revoked.",
    "retry": "The service will try again in a moment.",
}
"""What a page can say after a redirect. The URL carries only the key, so nobody can put words in our mouth."""

_UNSHOWN = {"id", "assignment_id", "revision", "secret_sha256", "salt", "probabilities"}
_KITS_SHOWN = 10
_LABELS = {"participant_id": "Participant ID", "trial_id": "Trial", "what": "Data", "sequence": "Order of enrolment"}
_USERS_NAMES = ("strata", "covariates", "eligibility")
"""The fields whose keys are the user's own words, and so are shown as they are."""
_DATA = {
    "participant": "One participant",
    "participants": "The list of participants",
    "redcap_problems": "Problems with REDCap records",
    "csv": "CSV export",
    "odm": "ODM export",
    "fhir": "FHIR export",
    "audit_csv": "The audit trail, as CSV",
}
_SIDES = {"here": "The value here", "redcap": "The value in REDCap"}


def moment(at: str | datetime) -> Markup:
    """In UTC. The page's script shows it in the reader's own time zone."""
    at = datetime.fromisoformat(at) if isinstance(at, str) else at
    return Markup('<time datetime="{}">{}</time>').format(at.isoformat("T", "seconds"), conduct.moment(at))


def treatment(name: str | None) -> str:
    return "None of the trial's treatments" if name == OFF_PROTOCOL else name or ""


def outcome(value: float | None, event: bool | None, kind: OutcomeKind) -> str:
    return "" if value is None else kind.in_words(value, event)


def progress(participant: ParticipantView | WorklistRow) -> str:
    if participant.status != "pending":
        return PARTICIPANT_STATUS[participant.status]
    # Only a worklist's row knows whether the time has come.
    timing = (participant.timing or "due") if isinstance(participant, WorklistRow) else "pending"
    return f"{' and '.join(participant.due)} {timing}".capitalize()


def worklists(*, timed: bool) -> dict[str, str]:
    """The lists that the worklist offers. They split the pending if the design says when the outcome is due."""
    pending = {"pending": "All pending", **TIMING} if timed else {}
    others = {status: name for status, name in PARTICIPANT_STATUS.items() if status not in pending}
    return pending | others | {"all": "Everyone"}


def history(entry: HistoryEntry, outcome_kind: OutcomeKind) -> dict[str, Any]:
    """One entry of a participant's history, with its values before and after put into words."""
    before, after = (_in_words(values, outcome_kind) for values in (entry.before, entry.after))
    if not before:
        return after
    return {"before": before, "after": after, "reason": entry.reason}


def _in_words(values: Mapping[str, Any], outcome_kind: OutcomeKind) -> dict[str, Any]:
    worded = dict(values)
    if "status" in values:
        worded["status"] = "Pending" if values["status"] == "pending" else PARTICIPANT_STATUS[values["status"]]
    if values.get("treatment") is not None:
        worded["treatment"] = treatment(values["treatment"])
    event = worded.pop("event", None) if "time" not in values else None
    if values.get("outcome") is not None:
        worded["outcome"] = outcome(values["outcome"], event, outcome_kind)
    if "time" in values:
        worded["outcome"] = outcome(worded.pop("time"), worded.pop("event"), outcome_kind)
    return worded


def label(name: str) -> str:
    return _LABELS.get(name) or name.replace("_", " ").capitalize().replace("Redcap", "REDCap")


def event_label(kind: str) -> str:
    """A kind that this release does not know, which only tampering can give, is shown by its own name."""
    return EVENTS[kind].label if kind in EVENTS else label(kind)


def entry(kind: str, data: Mapping[str, Any], trial: TrialView | None) -> Iterator[tuple[str, str]]:
    """A ledger entry as labelled text. Only the service's own ledger has no trial."""
    event = EVENTS.get(kind)
    if trial is None or event is None:
        yield from details(data)
    elif event is TrialCreated:
        yield from wording.design_in_words(data["design"])
    elif event is LookTaken:
        yield from _look(Look.model_validate(data), trial.arms)
        if data.get("harmful"):
            yield "Crossed the harm boundary", ", ".join(data["harmful"])
    elif event is NoAnalysisMade:
        yield "Because", wording.NO_ANALYSIS[data["cause"]]
    elif issubclass(event, DesignChange | SiteChanged | StatusChanged):
        yield from _conduct(event, data)
    elif event is Assigned:
        yield from details({name: value for name, value in data.items() if name != "target"})
        if data.get("target"):
            yield "Probabilities", _shares(data["target"], trial.arms)
    elif event is KitsLoaded:
        yield from details({**data, "kits": _kit_list(data["kits"])})
    elif kind in TRANSITIONS:
        sides = {side: _in_words(data[side], trial.outcome_kind) for side in ("before", "after") if data.get(side)}
        yield from details({**data, **sides})
    else:
        yield from details(data)


def _conduct(event: type[Event], data: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    before, after = data["before"], data["after"]
    if event is StatusChanged:
        yield "Status", wording.status_change(before, after)
    elif event is SiteChanged:
        yield "Site", data["site"]
        yield from wording.site_changes(before, after)
    else:
        if event is DesignAmended:
            yield "Amendment", str(data["number"])
        yield from wording.design_changes(before, after)
        if data.get("new_blocks"):
            yield "Blocks", "started afresh"
    if data.get("reason"):
        yield "Reason", data["reason"]


def _look(look: Look, arms: Sequence[str]) -> Iterator[tuple[str, str]]:
    yield "Final analysis" if look.final else "Interim analysis", str(look.number)
    yield "Outcomes", f"{look.outcomes:,}, with {look.enrolled:,} enrolled"
    for comparison in look.comparisons:
        yield f"z for {comparison.arm}", interim_analyses.z_text(comparison.z)
    yield "Efficacy above", interim_analyses.z_text(look.boundary)
    if look.futility_boundary is not None:
        yield "Futile below", interim_analyses.z_text(look.futility_boundary)
    yield "Decision", interim_analyses.decision(look)
    if look.shown:
        yield "Efficacy shown", ", ".join(look.shown)
    if look.target:
        yield "Allocation from here on", _shares(look.target, arms)


def _kit_list(kits: Sequence[Mapping[str, Any]]) -> str:
    if len(kits) > _KITS_SHOWN:
        return f"{len(kits):,} kits"
    return ", ".join(f"{kit['code']} ({kit['arm']})" for kit in kits)


def _shares(probabilities: Sequence[float], arms: Sequence[str]) -> str:
    return ", ".join(f"{arm} {probability:.1%}" for arm, probability in zip(arms, probabilities, strict=True))


def details(data: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Data as labelled text, with each change as `before → after`."""
    rest = {name: value for name, value in data.items() if name not in _UNSHOWN and value not in (None, {})}
    if "participant_id" in rest:
        yield "Participant", rest.pop("participant_id")
    before, after, reason = rest.pop("before", None), rest.pop("after", None), rest.pop("reason", None)
    for name, value in rest.items():
        if name == "settings":
            yield from ((label(setting), text(each)) for setting, each in value.items() if each not in (None, [], {}))
        else:
            yield label(name), _value(name, value)
    if before is not None or after is not None:
        yield from _changes("Change", before, after)
    if reason is not None:
        yield "Reason", reason


def _value(name: str, value: Any) -> str:
    if name == "what":
        return _DATA.get(value) or label(value)
    if name == "kept":
        return _SIDES[value]
    if name in ("rule", "role", "status", "last_kit_was"):
        return label(value)
    if name == "expires_at":
        return conduct.moment(datetime.fromisoformat(value))
    return text(value)


def _changes(name: str, before: Any, after: Any) -> Iterator[tuple[str, str]]:
    if isinstance(before, dict) and isinstance(after, dict):
        for key in after | before:
            if name.lower() in _USERS_NAMES:
                yield from _changes(f"{name}, {key}", before.get(key), after.get(key))
            elif key not in _UNSHOWN:
                inner = label(key) if name == "Change" else f"{name}, {key.replace('_', ' ')}"
                yield from _changes(inner, before.get(key), after.get(key))
    elif before != after:
        yield name, f"{text(before)} → {text(after)}"


def text(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{name}: {text(each)}" for name, each in value.items() if each not in (None, [], {}))
    if isinstance(value, list):
        return ", ".join(map(text, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "none" if value is None else typed_number(value) if isinstance(value, float) else str(value)
