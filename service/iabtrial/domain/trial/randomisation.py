"""A trial's next allocation, from its state and its secret."""

import hashlib

import numpy as np

from iabtrial.domain.identifiers import lookalike_key
from iabtrial.domain.trial.state import Trial
from iabtrial.stats.allocation import BalanceRow, Draw, allocate_one, uniforms
from iabtrial.text import canonical


def next_target(trial: Trial) -> list[float]:
    """The ratio that the next allocation aims at. It uses no random number and no balance, so it foretells no arm."""
    anyone = dict.fromkeys(trial.design.strata, "")
    nothing_yet = [_memory(trial, None) for _ in _groups(trial, None, anyone)]
    return _allocate(trial, nothing_yet, (0.0, 0.0)).target


def next_draw(trial: Trial, site: str | None, strata: dict[str, str]) -> Draw:
    """What the next participant gets, if they are at this site and in these strata. It changes nothing."""
    occasion = (trial.events_applied, site, strata)
    if trial.upcoming is not None and trial.upcoming[0] == occasion:
        return trial.upcoming[1]
    memory = [_memory(trial, group) for group in _groups(trial, site, strata)]
    numbers = uniforms(bytes.fromhex(trial.secret), trial.enrolled + 1)
    draw = _allocate(trial, memory, numbers)
    trial.upcoming = (occasion, draw)
    return draw


def use_draw(trial: Trial, site: str | None, strata: dict[str, str], draw: Draw) -> None:
    """Count an allocation in the trial's totals and its balance."""
    rules = trial.design.rules
    if rules.update_every > 1 and rules.refreshes(trial.enrolled + 1):
        trial.sums.take_snapshot()
    for group, row in zip(_groups(trial, site, strata), draw.memory, strict=True):
        if group is not None:
            trial.blocks[group] = row
    trial.assigned[draw.arm] += 1


def _groups(trial: Trial, site: str | None, strata: dict[str, str]) -> list[str | None]:
    """The stored key of each group that the next allocation balances. Someone with no site has None in its place."""
    design = trial.design
    t = trial.enrolled + 1
    if not design.rules.balance(t).remembers:
        return []
    site = _site_level(trial, site)
    if design.rules.uses_blocks(t):
        every_arm = np.ones(len(design.arms), bool)
        ratio = design.rules.block_ratio(every_arm).tolist()
        return [_key(site, strata, ratio)]
    groups: list[str | None] = [_key("trial")]
    if design.stratify_by_site:
        groups.append(None if site is None else _key("site", site))
    groups += [_key("factor", factor, strata[factor]) for factor in design.factors]
    return groups


def _key(*parts: object) -> str:
    return hashlib.sha256(canonical(parts).encode()).hexdigest()


def _memory(trial: Trial, group: str | None) -> BalanceRow:
    stored = None if group is None else trial.block(group)
    return stored or [0] * len(trial.design.arms)


def _site_level(trial: Trial, site: str | None) -> str | None:
    if site is None or not trial.design.stratify_by_site:
        return None
    # A listed site has one spelling. Format 1 gave each spelling of an unlisted site a block of its own.
    if trial.design.sites or trial.format == 1:
        return site
    return lookalike_key(site)


def _allocate(trial: Trial, memory: list[BalanceRow], numbers: tuple[float, float]) -> Draw:
    rules = trial.design.rules
    is_fresh = rules.refreshes(trial.enrolled + 1)
    sums, _ = trial.sums.centred("evidence" if is_fresh else "snapshot")
    return allocate_one(
        rules,
        sums=sums,
        assigned=trial.assigned,
        open_arms=trial.open_arms,
        memory=memory,
        uniforms=numbers,
        planned_ratio=trial.progress.target,
    )
