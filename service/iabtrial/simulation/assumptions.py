"""A population from what a clinician knows: the outcome under each treatment, and who takes what."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from iabtrial.errors import InvalidInput
from iabtrial.simulation.populations import Population
from iabtrial.stats.data import MAX_ARMS, Floats
from iabtrial.text import choose, fold
from iabtrial.values import distinct

NAME = "as stated"
_ROUNDING = 1e-9
_NEVER_PERCENTAGES = ("--median", "--hazard-ratio")
"""A hazard ratio of 30% could be meant as 0.3 or as 0.7."""


def stated_population(
    *, means: Sequence[str], rates: Sequence[str], sd: float | None, takes: Sequence[str]
) -> Population:
    """Each text is `ARM=NUMBER`, and the first arm is the control. `takes` may also hold `ARM:TREATMENT=SHARE`.

    Those who do not comply are taken to be like those who do.
    """
    noise = _noise(means, rates, sd)
    outcomes = [stated_number("--mean", text) for text in means] or [stated_share("--rate", text) for text in rates]
    arms = stated_arms("--mean" if means else "--rate", [arm for arm, _ in outcomes])
    types = [kind | {"means": [value for _, value in outcomes]} for kind in stated_types(arms, takes)]
    description = "Made from the stated outcomes and shares. Those who do not comply are taken to be like the others."
    return Population(NAME, {"description": description, "arms": arms, "noise": noise, "types": types})


def stated_arms(option: str, arms: list[str]) -> list[str]:
    if not 2 <= len(arms) <= MAX_ARMS:
        raise InvalidInput(f"Give {option} for each of 2 to {MAX_ARMS} arms, control first.")
    try:
        distinct(arms, "arm")
    except ValueError as error:
        raise InvalidInput(str(error)) from None
    return arms


def stated_types(arms: list[str], takes: Sequence[str]) -> list[dict[str, Any]]:
    types = _types(_compliance(arms, takes))
    return [{"share": share, "takes": [arms[index] for index in taken]} for share, taken in types]


def _noise(means: Sequence[str], rates: Sequence[str], sd: float | None) -> dict[str, Any]:
    if means and rates:
        raise InvalidInput("Give --mean for a measured outcome, or --rate for a yes/no one, but not both.")
    if rates:
        if sd is not None:
            raise InvalidInput("A yes/no outcome's spread follows from its rates, so leave out --sd.")
        return {"kind": "binary"}
    if sd is None or not 0 < sd < np.inf:
        raise InvalidInput("--mean needs --sd, a positive number: the outcome's standard deviation on one treatment.")
    return {"kind": "normal", "sd": sd}


def stated_number(option: str, text: str) -> tuple[str, float]:
    name, _, number = text.rpartition("=")
    number = number.strip()
    try:
        value = float(number.removesuffix("%"))
    except ValueError:
        value = np.nan
    is_percentage = number.endswith("%")
    if not name.strip() or not np.isfinite(value) or (is_percentage and option in _NEVER_PERCENTAGES):
        raise InvalidInput(f"{option} takes an arm and a number, as in {option} drug=0.7, not {text!r}.")
    if is_percentage and option != "--mean":
        value /= 100
    return name.strip(), value


def stated_share(option: str, text: str) -> tuple[str, float]:
    name, value = stated_number(option, text)
    if not 0 <= value <= 1:
        raise InvalidInput(f"{option} {text}: give a share from 0 to 1, such as 0.7, or a percentage, such as 70%.")
    return name, value


def _cell(arms: list[str], name: str) -> tuple[int, int]:
    """The arm assigned and the treatment taken, from `ARM` or `ARM:TREATMENT`."""
    assigned, colon, taken = name.partition(":")
    if not colon or fold(name) in map(fold, arms):
        assigned = taken = name
    return arms.index(choose(assigned, arms, "arm")), arms.index(choose(taken, arms, "arm"))


def _compliance(arms: list[str], takes: Sequence[str]) -> Floats:
    """(m, m) the share of each arm who take each treatment."""
    stated = np.full((len(arms), len(arms)), np.nan)
    for text in takes:
        name, share = stated_share("--takes", text)
        cell = _cell(arms, name)
        if not np.isnan(stated[cell]):
            raise InvalidInput(f"--takes gives {name} twice.")
        stated[cell] = share

    compliance: Floats = np.nan_to_num(stated)
    for arm, name in enumerate(arms):
        rest = 1 - compliance[arm].sum()
        if rest < -_ROUNDING:
            raise InvalidInput(f"The shares of those assigned {name} add up to {1 - rest:g}, which is more than 1.")
        if rest <= _ROUNDING:
            continue
        # The rest take their own treatment, or else the control, or else the only other one.
        fallbacks = [arm, 0, 1] if len(arms) == 2 else [arm, 0]
        unstated = [treatment for treatment in fallbacks if np.isnan(stated[arm, treatment])]
        if not unstated:
            example = f"--takes {name}:TREATMENT={rest:.2g}"
            raise InvalidInput(f"Say what the other {rest:.0%} of those assigned {name} take, as in {example}.")
        compliance[arm, unstated[0]] = rest
    return compliance


def _types(compliance: Floats) -> list[tuple[float, list[int]]]:
    """Shares, and what each takes in each arm, that give this compliance and as many compliers as it allows.

    People stand in a line from most to least willing, and each arm deals its treatments along it, its own first.
    """
    m = len(compliance)
    orders = [[arm, *(other for other in range(m) if other != arm)] for arm in range(m)]
    ends = [compliance[arm, order].cumsum() for arm, order in enumerate(orders)]
    cuts = np.unique(np.round([0.0, *np.concatenate(ends)], 8))
    types = []
    for start, stop in pairwise(cuts.tolist()):
        middle = (start + stop) / 2
        taken = [order[int((end[:-1] < middle).sum())] for order, end in zip(orders, ends, strict=True)]
        types.append((round(stop - start, 8), taken))
    return types
