"""The committee report of a trial that the service is running."""

import json
from datetime import UTC, datetime

from iabtrial.reports.committee import Amendment, Conduct, RecordedCrossing, committee_report
from iabtrial.store.database import Database
from iabtrial.trials.access import Actor
from iabtrial.trials.analysis import analyze_data
from iabtrial.trials.messages import LedgerEntry
from iabtrial.trials.results import Unblinded, unblinded

CONTENT_SECURITY_POLICY = "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'"
_POINTS = 400


def trial_report(database: Database, actor: Actor, trial_id: str) -> str:
    seen = unblinded(database, actor, trial_id, "report")
    return committee_report(seen.data, analyze_data(seen.data, seen.settings), conduct(seen))


def conduct(seen: Unblinded) -> Conduct:
    trial, n = seen.trial, len(seen.assigned_at)
    counts = sorted({*range(1, n + 1, n // _POINTS + 1), n} - {0})
    crossings = [
        RecordedCrossing(at=datetime.fromisoformat(entry.at), **{k: entry.data[k] for k in ("rule", "arm", "outcomes")})
        for entry in seen.conduct
        if entry.kind == "stopping_rule_met"
    ]
    return Conduct(
        trial_id=trial.id,
        mode=trial.mode,
        status=trial.status,
        as_of=datetime.now(UTC),
        ledger_length=trial.ledger_length or 0,
        head_hash=trial.ledger_head or "",
        title=trial.title,
        outcome_name=trial.outcome["name"],
        policy=(trial.policy or {}).get("name"),
        max_participants=trial.max_participants,
        amendments=[_amendment(entry) for entry in seen.conduct if entry.kind == "design_amended"],
        crossing=next(iter(crossings), None),
        enrolment=[(datetime.fromisoformat(seen.assigned_at[count - 1]), count) for count in counts],
    )


def _amendment(entry: LedgerEntry) -> Amendment:
    before, after = (
        {k: json.dumps(v, ensure_ascii=False) for k, v in entry.data[side].items()} for side in ("before", "after")
    )
    return Amendment(
        number=entry.data["number"],
        at=datetime.fromisoformat(entry.at),
        by=entry.actor,
        change="; ".join(f"{name}: {before[name]} → {after[name]}" for name in after),
        reason=entry.data["reason"],
    )
