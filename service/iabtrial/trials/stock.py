"""Reading a trial's kits and stock, which show arms."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

import sqlalchemy as sa
from pydantic import Field

from iabtrial.domain.roles import Actor
from iabtrial.domain.supply.kits import Kit, KitStatus, Shelf, shelf_key
from iabtrial.domain.trial.dispensing import require_blinded
from iabtrial.domain.trial.state import Trial
from iabtrial.messages.base import Page
from iabtrial.messages.kits import KitView, StockLevel, StockReport
from iabtrial.store.clock import timestamp
from iabtrial.store.database import Database
from iabtrial.store.tables.trials import kits
from iabtrial.text import fold
from iabtrial.trials.disclosure import disclosing
from iabtrial.trials.paging import Paging, page
from iabtrial.trials.transaction import TrialTransaction
from iabtrial.values import Name

SOON = timedelta(days=30)


class KitQuery(Paging):
    site: Name | None = None
    status: KitStatus | None = None
    search: Name | None = Field(None, description="Codes that start with this.")


def list_kits(database: Database, actor: Actor, trial_id: str, query: KitQuery) -> Page[KitView]:
    """A page of kits, in order of code. It does not say who holds a kit."""
    now = timestamp()
    with disclosing(database, actor, trial_id, "kits") as transaction:
        chosen = kits.select().where(*_visible(transaction), kits.c.code_key > (query.after or ""))
        if query.site:
            chosen = chosen.where(kits.c.site_key == fold(query.site))
        if query.status:
            has_lapsed = sa.and_(kits.c.status == "in_stock", kits.c.usable_until < now)
            chosen = chosen.where(sa.case((has_lapsed, "expired"), else_=kits.c.status) == query.status)
        if query.search:
            start = fold(query.search)
            chosen = chosen.where(kits.c.code_key >= start, kits.c.code_key < start + "\U0010ffff")
        chosen = chosen.order_by(kits.c.code_key)
        return page(transaction.connection, chosen, query.limit, "code_key", lambda row: _view(row, now))


def every_kit(database: Database, actor: Actor, trial_id: str) -> Iterator[KitView]:
    """Every kit at the actor's sites, in order of site and code, from one snapshot."""
    now = timestamp()
    with disclosing(database, actor, trial_id, "kits") as transaction:
        query = kits.select().where(*_visible(transaction)).order_by(kits.c.site_key, kits.c.code_key)
        for row in transaction.connection.execute(query.execution_options(yield_per=2000)).mappings():
            yield _view(row, now)


def stock_report(database: Database, actor: Actor, trial_id: str) -> StockReport:
    with disclosing(database, actor, trial_id, "stock") as transaction:
        levels = stock_levels(transaction)
        warnings = [] if transaction.trial.enrolment_ended else [_warning(each) for each in levels if each.low]
    return StockReport(levels=levels, warnings=warnings)


def stock_levels(transaction: TrialTransaction) -> list[StockLevel]:
    """The stock of each arm at each of the actor's sites.

    An arm that an interim analysis dropped still counts as open here, since to say otherwise would reveal a result.
    """
    trial, now = transaction.trial, datetime.now(UTC)
    usable = sa.and_(kits.c.status == "in_stock", kits.c.usable_until >= timestamp(now))
    expiring = sa.and_(usable, kits.c.usable_until < timestamp(now + SOON))
    totals = [sa.func.count().filter(which) for which in (usable, expiring, kits.c.status == "on_order")]
    query = sa.select(kits.c.site_key, kits.c.arm, sa.func.min(kits.c.site), *totals)
    query = query.where(*_visible(transaction)).group_by(kits.c.site_key, kits.c.arm)

    sites: dict[str, str | None] = {fold(site): site for site in transaction.actor.sites or trial.design.sites}
    counts = {}
    for site_key, arm, site, left, soon, coming in transaction.connection.execute(query):
        sites.setdefault(site_key, site)
        counts[site_key, arm] = (left, soon, coming)

    levels = []
    for site_key, site in sorted(sites.items()):
        for arm in trial.design.arms:
            left, soon, coming = counts.get((site_key, arm), (0, 0, 0))
            low = left <= trial.design.low_stock_level and arm not in trial.closed_arms
            levels.append(StockLevel(site=site, arm=arm, usable=left, expiring=soon, on_order=coming, low=low))
    return levels


def site_of_kit(connection: sa.Connection, trial_id: str, code: str) -> str | None:
    site: str | None = connection.scalar(
        sa.select(kits.c.site).where(kits.c.trial_id == trial_id, kits.c.code_key == fold(code))
    )
    return site


def is_low(connection: sa.Connection, trial: Trial, site: str | None) -> bool:
    """Whether any open arm's stock is low at one site. It counts no further than the level that is low."""
    level = trial.design.low_stock_level
    usable = sa.select(kits.c.rank).where(kits.c.usable_until >= timestamp()).order_by(kits.c.rank)
    for arm in set(trial.design.arms) - set(trial.closed_arms):
        shelf = usable.where(kits.c.shelf == shelf_key(trial.id, Shelf.of(site, arm)))
        if connection.execute(shelf.offset(level).limit(1)).first() is None:
            return True
    return False


def codes_on_order(transaction: TrialTransaction, site: str | None, at: str) -> list[str]:
    awaited = (kits.c.status == "on_order", kits.c.site_key == fold(site or ""), kits.c.usable_until >= at)
    query = sa.select(kits.c.code).where(*_visible(transaction), *awaited).order_by(kits.c.code_key)
    return list(transaction.connection.scalars(query))


def _warning(level: StockLevel) -> str:
    where = level.site or "The stock with no site"
    if level.usable == 0:
        return f"{where} has no usable kit of {level.arm}. Enrolment there needs one of every open arm."
    return f"{where} has only {level.usable} usable kit{'s' if level.usable > 1 else ''} of {level.arm}."


def _visible(transaction: TrialTransaction) -> list[sa.ColumnElement[bool]]:
    require_blinded(transaction.trial)
    conditions = [kits.c.trial_id == transaction.trial.id]
    if transaction.actor.site_keys is not None:
        conditions.append(kits.c.site_key.in_(transaction.actor.site_keys))
    return conditions


def _view(row: sa.RowMapping, now: str) -> KitView:
    kit = Kit.from_row(row)
    status = "expired" if kit.status == "in_stock" and kit.has_expired(now) else kit.status
    return KitView(code=kit.code, arm=kit.arm, site=kit.site, expires=kit.expires, status=status)
