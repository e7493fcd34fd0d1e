"""A trial's next draw, from its state and its secret."""

import hashlib

import numpy as np

from iabtrial.domain.lookalikes import lookalike_key
from iabtrial.domain.trial import Trial
from iabtrial.stats.allocation import Draw, allocate_one
from iabtrial.stats.draw import uniforms
from iabtrial.text import canonical


def next_target(trial: Trial) -> list[float]:
    """The next assignment's probabilities, with the ratio for blocks. It involves no draw, so it foretells none."""
    return _allocate(trial, None, (0.0, 0.0)).target


def next_draw(trial: Trial, site: str | None, strata: dict[str, str]) -> Draw:
    """What the next participant gets, if they are at this site and in these strata. It changes nothing."""
    occasion = (trial.events_applied, site, strata)
    if trial.upcoming is not None and trial.upcoming[0] == occasion:
        return trial.upcoming[1]
    stratum = _stratum(trial, site, strata)
    block = None if stratum is None else trial.block(stratum)
    numbers = uniforms(bytes.fromhex(trial.secret), trial.enrolled + 1)
    draw = _allocate(trial, block, numbers)
    trial.upcoming = (occasion, draw)
    return draw


def use_draw(trial: Trial, site: str | None, strata: dict[str, str], draw: Draw) -> None:
    """Move the trial on past its next draw."""
    rules = trial.design.rules
    if rules.update_every > 1 and rules.refreshes(trial.enrolled + 1):
        trial.sums.take_snapshot()
    stratum = _stratum(trial, site, strata)
    if stratum is not None and draw.block is not None:
        trial.blocks[stratum] = draw.block
    trial.assigned[draw.arm] += 1


def _stratum(trial: Trial, site: str | None, strata: dict[str, str]) -> str | None:
    """The stored key of the block that the next participant draws from, if they draw from one."""
    design = trial.design
    if not design.rules.uses_blocks(trial.enrolled + 1):
        return None
    every_arm = np.ones(len(design.arms), bool)
    ratio = design.rules.block_ratio(every_arm).tolist()
    levels = [_site_level(trial, site), strata, ratio]
    return hashlib.sha256(canonical(levels).encode()).hexdigest()


def _site_level(trial: Trial, site: str | None) -> str | None:
    if site is None or not trial.design.stratify_by_site:
        return None
    # A listed site has one spelling. Format 1 gave each spelling of an unlisted site a block of its own.
    if trial.design.sites or trial.format == 1:
        return site
    return lookalike_key(site)


def _allocate(trial: Trial, block: list[int] | None, numbers: tuple[float, float]) -> Draw:
    rules = trial.design.rules
    is_fresh = rules.refreshes(trial.enrolled + 1)
    sums, _ = trial.sums.centred("evidence" if is_fresh else "snapshot")
    return allocate_one(
        rules, sums=sums, assigned=trial.assigned, open_arms=trial.open_arms, block=block, uniforms=numbers
    )
