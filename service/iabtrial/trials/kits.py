"""A pharmacist's work: loading, making, moving and marking kits."""

import secrets
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from iabtrial.domain.events.kits import DeliveryStatus, KitsLoaded, KitsMarked, KitsMoved, LoadedKit, list_salt
from iabtrial.domain.roles import Actor, Permission
from iabtrial.domain.supply.kit_lists import MAX_KITS, checked_expiry, checked_site, unblinding_risks
from iabtrial.domain.supply.kits import Kit
from iabtrial.domain.trial.dispensing import require_blinded, require_new_code
from iabtrial.domain.trial.state import Trial
from iabtrial.errors import Forbidden, InvalidInput, NotFound
from iabtrial.messages.kits import (
    ChangedKits,
    GeneratedKits,
    KitDelivery,
    KitMark,
    KitMove,
    KitOrder,
    KitView,
    LoadedKits,
    NewKit,
)
from iabtrial.store.batches import batches
from iabtrial.store.clock import timestamp
from iabtrial.store.database import Database
from iabtrial.text import choose, fold
from iabtrial.trials.disclosure import admit_to_kits
from iabtrial.trials.stock import codes_on_order
from iabtrial.trials.transaction import TrialTransaction, changing

KITS_TO_AN_ENTRY = 500
MAX_PROBLEMS = 1000
_NAMED_PROBLEMS = 20
_LETTERS = "ACDEFHJKMNPRTUVWXY"
"""Letters that cannot be misread as digits. They start a code, so that no spreadsheet reads it as a number or date."""


class BadRow(NamedTuple):
    line: int
    message: str


def load_kits(database: Database, actor: Actor, trial_id: str, kits: Sequence[NewKit]) -> LoadedKits:
    return load_rows(database, actor, trial_id, list(enumerate(kits, 1)), "row")


def load_rows(
    database: Database,
    actor: Actor,
    trial_id: str,
    rows: Sequence[tuple[int, NewKit]],
    unit: str,
    unreadable: Sequence[BadRow] = (),
) -> LoadedKits:
    """Load a whole list or, if any row is bad, none of it. `unit` says what the numbers count, such as "line"."""
    with changing(database, actor, Permission.SUPPLY, trial_id) as transaction:
        at = _begin(transaction)
        transaction.trial.stock.preload(kit.code for _, kit in rows)
        problems, kits = list(unreadable), []
        first_lines: dict[str, int] = {}
        for line, kit in rows:
            first = first_lines.setdefault(fold(kit.code), line)
            try:
                if first != line:
                    raise InvalidInput(f"The code {kit.code!r} is repeated from {unit} {first}.")
                kits.append(_checked(transaction, kit, at))
            except (InvalidInput, Forbidden) as error:
                problems.append(BadRow(line, error.message))
        if problems:
            raise _refusal(sorted(problems), unit)
        _load(transaction, kits, "in_stock", at)
    return LoadedKits(loaded=len(kits), warnings=unblinding_risks(kits))


def generate_kits(database: Database, actor: Actor, trial_id: str, order: KitOrder) -> GeneratedKits:
    """Order kits of each open arm with random codes, and give the list for the packer."""
    with changing(database, actor, Permission.SUPPLY, trial_id) as transaction:
        at = _begin(transaction, shows_arms=True)
        trial = transaction.trial
        named: Sequence[str | None] = order.sites or actor.sites or trial.design.sites or [None]
        sites = list({fold(site or ""): _own_site(transaction, site) for site in named}.values())
        arms = [arm for arm in trial.design.arms if arm not in trial.closed_arms]
        count = order.per_arm * len(arms) * len(sites)
        if count > MAX_KITS:
            raise InvalidInput(f"That is {count:,} kits. Make at most {MAX_KITS:,} at a time.", field="per_arm")
        expires = checked_expiry(order.expires, at)
        codes = _random_codes(trial, count)
        kits = [
            LoadedKit(code=next(codes), arm=arm, site=site, expires=expires)
            for site in sites
            for arm in arms
            for _ in range(order.per_arm)
        ]
        kits.sort(key=lambda kit: (kit.site or "", kit.code))
        status: DeliveryStatus = "in_stock" if order.in_stock else "on_order"
        _load(transaction, kits, status, at)
    return GeneratedKits(kits=[KitView(**vars(kit), status=status) for kit in kits])


def receive_kits(database: Database, actor: Actor, trial_id: str, delivery: KitDelivery) -> ChangedKits:
    """Put in stock every unexpired kit that is on order for a site. For a part of them, use `mark_kits`."""
    with changing(database, actor, Permission.SUPPLY, trial_id) as transaction:
        at = _begin(transaction)
        codes = codes_on_order(transaction, _own_site(transaction, delivery.site), at)
        transaction.trial.stock.preload(codes)
        for part in batches(codes, KITS_TO_AN_ENTRY):
            transaction.apply(KitsMarked(codes=part, status="in_stock", reason=delivery.reason), at=at)
    return ChangedKits(changed=len(codes))


def move_kits(database: Database, actor: Actor, trial_id: str, move: KitMove) -> ChangedKits:
    """Move kits from the actor's sites to any site. Those that are there already stay."""
    with changing(database, actor, Permission.SUPPLY, trial_id) as transaction:
        _begin(transaction)
        site = checked_site(transaction.trial.design, move.site)
        kits = _own_kits(transaction, move.codes)
        codes = [kit.code for kit in kits if fold(kit.site or "") != fold(move.site)]
        if codes:
            transaction.apply(KitsMoved(codes=codes, site=site, reason=move.reason))
    return ChangedKits(changed=len(codes))


def mark_kits(database: Database, actor: Actor, trial_id: str, mark: KitMark) -> ChangedKits:
    """Mark kits that nobody holds as damaged or lost, or put them back in stock."""
    with changing(database, actor, Permission.SUPPLY, trial_id) as transaction:
        _begin(transaction)
        codes = [kit.code for kit in _own_kits(transaction, mark.codes) if kit.status != mark.status]
        if codes:
            transaction.apply(KitsMarked(codes=codes, status=mark.status, reason=mark.reason))
    return ChangedKits(changed=len(codes))


def _begin(transaction: TrialTransaction, *, shows_arms: bool = False) -> str:
    """Check that the actor may change this trial's stock, and return the time by which expiries are judged."""
    require_blinded(transaction.trial)
    admit_to_kits(transaction, shows_arms=shows_arms)
    transaction.trial.require_unlocked()
    return timestamp()


def _checked(transaction: TrialTransaction, kit: NewKit, at: str) -> LoadedKit:
    require_new_code(transaction.trial, kit.code)
    arm = choose(kit.arm, transaction.trial.design.arms, "arm")
    site = _own_site(transaction, kit.site)
    return LoadedKit(code=kit.code, arm=arm, site=site, expires=checked_expiry(kit.expires, at))


def _own_site(transaction: TrialTransaction, site: str | None) -> str | None:
    actor = transaction.actor
    site = checked_site(transaction.trial.design, site)
    if not actor.works_at(site):
        raise Forbidden(f"Your access is limited to {', '.join(map(repr, actor.sites))}.", field="site")
    return site


def _own_kits(transaction: TrialTransaction, codes: Sequence[str]) -> list[Kit]:
    stock = transaction.trial.stock
    stock.preload(codes)
    found, unknown = {}, []
    for code in codes:
        kit = stock.find(code)
        if kit is None or not transaction.actor.works_at(kit.site):
            unknown.append(code)
        else:
            found[kit.key] = kit
    if unknown:
        where = " at your sites" if transaction.actor.site else ""
        named = ", ".join(map(repr, unknown[:_NAMED_PROBLEMS]))
        raise NotFound(f"Nothing changed, because there is no such kit{where}: {named}.", field="codes")
    return list(found.values())


def _load(transaction: TrialTransaction, kits: list[LoadedKit], status: DeliveryStatus, at: str) -> None:
    for part in batches(kits, KITS_TO_AN_ENTRY):
        transaction.apply(KitsLoaded(kits=part, status=status, salt=list_salt(transaction.trial)), at=at)


def _random_codes(trial: Trial, count: int) -> Iterator[str]:
    """Unused codes such as `KX-48213`. Of 32 million, a mistyped one is very seldom another kit's at the same site."""
    codes: dict[str, None] = {}
    while len(codes) < count:
        drawn = [_random_code() for _ in range(count - len(codes))]
        trial.stock.preload(drawn)
        codes.update((code, None) for code in drawn if trial.stock.find(code) is None)
    return iter(codes)


def _random_code() -> str:
    return f"{secrets.choice(_LETTERS)}{secrets.choice(_LETTERS)}-{secrets.randbelow(10**5):05}"


def _refusal(problems: Sequence[BadRow], unit: str) -> InvalidInput:
    lines = [f"{unit.capitalize()} {each.line}: {each.message}" for each in problems[:_NAMED_PROBLEMS]]
    if len(problems) > _NAMED_PROBLEMS:
        lines.append(f"... and {len(problems) - _NAMED_PROBLEMS:,} more.")
    listed = [each._asdict() for each in problems[:MAX_PROBLEMS]]
    message = "\n".join(["No kit was loaded.", *lines])
    return InvalidInput(message, problems=listed, problem_count=len(problems), unit=unit)
