"""Recruitment, completeness and pooled baseline, from the running counts alone."""

import math
from collections import Counter
from collections.abc import Iterator
from datetime import date
from typing import Any, get_args

import sqlalchemy as sa

from iabtrial.domain.design.due_dates import Timing, day_of
from iabtrial.domain.design.spec import Design
from iabtrial.domain.participants.sites import SCALE, SiteCounts, add_to, counts_under, key, site_key
from iabtrial.domain.participants.transitions import Status
from iabtrial.domain.roles import Actor, Permission
from iabtrial.messages.recruitment import Counts, PooledBaseline, Recruitment, SiteView
from iabtrial.store.clock import timestamp
from iabtrial.store.database import Database
from iabtrial.store.tables.trials import assignments, tallies
from iabtrial.trials.disclosure import overseeing
from iabtrial.trials.transaction import TrialTransaction, reading


def recruitment(database: Database, actor: Actor, trial_id: str) -> Recruitment:
    now = timestamp()
    with overseeing(database, actor, trial_id) as transaction:
        design = transaction.trial.design
        stored = _stored_tallies(transaction)
        names = _site_names(transaction, stored)
        sites = [site_view(transaction, name, stored.get(site_key(name), {})) for name in names]
    pooled: SiteCounts = {}
    for tally in stored.values():
        add_to(pooled, tally.items())
    return Recruitment(
        as_of=now,
        total=Counts(**_counts(design, pooled, day_of(now)), target=design.max_participants),
        sites=sites,
        by_month=dict(sorted(counts_under(pooled, "month").items())),
        baseline=list(_baseline(design, pooled)),
    )


def site_view(transaction: TrialTransaction, site: str | None, tally: SiteCounts) -> SiteView:
    rule = transaction.trial.site_rule(site)
    counts = _counts(transaction.trial.design, tally, day_of(timestamp()))
    return SiteView(site=site, **rule._asdict(), full=rule.state(counts["enrolled"]) == "full", **counts)


def pending_count(transaction: TrialTransaction) -> int:
    return sum(tally.get(key("status", "pending"), 0) for tally in _stored_tallies(transaction).values())


def site_choices(database: Database, actor: Actor, trial_id: str) -> list[str]:
    """The design's sites or, if it lists none, those in use. Only those at which the actor works."""
    with reading(database, actor, Permission.VIEW, trial_id) as transaction:
        names = transaction.trial.design.sites or _site_names(transaction, _stored_tallies(transaction))
    return [name for name in names if name and actor.works_at(name)]


def _stored_tallies(transaction: TrialTransaction) -> dict[str, SiteCounts]:
    query = sa.select(tallies.c.site_key, tallies.c.counts).where(tallies.c.trial_id == transaction.trial.id)
    return {site: tally for site, tally in transaction.connection.execute(query) if tally}


def _site_names(transaction: TrialTransaction, stored: dict[str, SiteCounts]) -> list[str | None]:
    """The design's sites or, if it lists none, those in use, each spelt as at its first enrolment."""
    if transaction.trial.design.sites:
        return list(transaction.trial.design.sites)
    column = assignments.c
    first = sa.select(column.site).where(column.trial_id == transaction.trial.id).order_by(column.sequence).limit(1)
    connection = transaction.connection
    return [connection.scalar(first.where(column.site_key == site)) if site else None for site in sorted(stored)]


def _counts(design: Design, tally: SiteCounts, today: date) -> dict[str, Any]:
    counts: dict[str, Any] = {name: tally.get(name, 0) for name in ("enrolled", "treatments", "outcomes")}
    for status in get_args(Status):
        counts[status] = tally.get(key("status", status), 0)
    if design.outcome_due is None:
        return counts | dict.fromkeys(get_args(Timing))
    timings: Counter[str] = Counter()
    for day, count in counts_under(tally, "pending").items():
        timings[design.outcome_due.timing(day_of(day), today)] += count
    return counts | {timing: timings[timing] for timing in get_args(Timing)}


def _baseline(design: Design, pooled: SiteCounts) -> Iterator[PooledBaseline]:
    everyone = pooled.get("enrolled", 0) - pooled.get(key("status", "in_error"), 0)
    for factor in design.factors:
        yield _of_levels(factor, design.strata[factor], counts_under(pooled, "stratum", factor), everyone)
    for name, spec in design.covariate_specs.items():
        if spec.levels is None:
            yield _of_numbers(name, counts_under(pooled, "number", name), everyone)
        else:
            yield _of_levels(name, spec.levels, counts_under(pooled, "covariate", name), everyone)


def _of_levels(name: str, levels: list[str], counts: dict[str, int], everyone: int) -> PooledBaseline:
    known = sum(counts.values())
    by_level = {level: counts.get(level, 0) for level in levels}
    return PooledBaseline(name=name, known=known, absent=everyone - known, levels=by_level)


def _of_numbers(name: str, sums: dict[str, int], everyone: int) -> PooledBaseline:
    n, total, squares = (sums.get(part, 0) for part in ("count", "sum", "squares"))
    mean = sd = None
    if n > 0:
        mean = total / (n * SCALE)
    if n > 1:
        sd = math.sqrt((n * squares - total**2) / (n * (n - 1) * SCALE**2))
    return PooledBaseline(name=name, known=n, absent=everyone - n, mean=mean, sd=sd)
