"""Coverage, false stops and power of the analysis after adaptive allocation. Prints Markdown tables.

python -m benchmarks.coverage [--replicates 2000] [--participants 1000] [--only TEXT]
"""

import argparse
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from math import sqrt
from typing import Any

import numpy as np

from iabtrial.domain.design.spec import Design
from iabtrial.simulation.engine.batches import simulate
from iabtrial.simulation.engine.scenario import Scenario
from iabtrial.simulation.populations import POPULATION_NAMES, load_population
from iabtrial.simulation.populations.numbers import NumberPopulation
from iabtrial.stats.data import Floats

SEED = 1
SELECTIVE = ("sick-refusers", "sick-dropouts")
"""Their intervals are biased by design, so they have a table of their own."""
DESIGNS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "permuted-block": {"policy": "permuted-block"},
    "default plan": {"plan": {}},
}


def variant(population: NumberPopulation, *parts: tuple[Floats, Floats], **fields: Any) -> NumberPopulation:
    """The same compliance types, once for each part's shares and means."""
    types = [
        {"share": float(share), "takes": [population.arms[x] for x in takes], "means": row.tolist()}
        for shares, means in parts
        for share, takes, row in zip(shares, population.takes, means, strict=True)
    ]
    document = {"arms": list(population.arms), "noise": {"kind": "normal", "sd": 1}, "drift": population.file.drift}
    return NumberPopulation(population.name, document | {"types": types} | fields)


def with_events(population: NumberPopulation, rate: float = 0.05) -> NumberPopulation:
    """A yes/no outcome with this rate on average, which follows the population's means and drift."""
    means, drift = population.type_means - population.itt_means.mean(), population.file.drift
    scale = 0.8 * rate / max(np.abs(means).max() + abs(drift) / 2, 1)
    rates = rate + scale * (means - drift / 2)
    return variant(population, (population.shares, rates), noise={"kind": "binary"}, drift=scale * drift)


def with_outliers(population: NumberPopulation) -> NumberPopulation:
    """One in fifty has an outcome ten standard deviations higher."""
    shares, means = population.shares, population.type_means
    return variant(population, (0.98 * shares, means), (0.02 * shares, means + 10))


def by_assignment(population: NumberPopulation) -> NumberPopulation:
    """With drift, and with the arm assigned as the treatment, so that the effect is adaptive ITT and 2SLS plain ITT."""
    arms, means = list(population.arms), np.take_along_axis(population.type_means, population.takes, axis=1)
    types = [
        {"share": s, "takes": arms, "means": row}
        for s, row in zip(population.shares.tolist(), means.tolist(), strict=True)
    ]
    return variant(population, types=types, drift=1)


def weak_three_arms(compliers: float) -> NumberPopulation:
    """No effects, and strong confounding: everyone else takes one treatment whatever they are assigned."""
    arms = ["control", "low", "high"]
    types = [{"share": compliers, "takes": arms, "means": [0] * 3}]
    for arm, mean in zip(arms, (-1.5, 0, 1.5), strict=True):
        types.append({"share": (1 - compliers) / 3, "takes": [arm] * 3, "means": [mean] * 3})
    return NumberPopulation("weak, three arms", {"arms": arms, "noise": {"kind": "normal", "sd": 1}, "types": types})


def cases(n: int) -> Iterator[tuple[str, Scenario]]:
    """Each has the defaults of a live trial of n participants, but for what its label says."""

    def case(
        population: NumberPopulation, design: dict[str, Any] | None = None, n: int = n, **conditions: Any
    ) -> Scenario:
        trial = Design(id="coverage", arms=list(population.arms), max_participants=n, **design or {})
        return replace(Scenario.of(trial, population), **conditions)

    named = {name: load_population(name) for name in POPULATION_NAMES if name not in SELECTIVE}
    for population in named.values():
        yield "defaults", case(population)
        if population.homogeneous:
            yield f"delay {n // 10}, 20% dropout", case(population, delay=n // 10, dropout=0.2)
            closing = n // 5 if len(population.arms) > 2 else n // 2
            yield f"second arm closed at {closing}", case(population, close=(1, closing))
            yield "5% events", case(with_events(population))

    drifting, null, two_arm, refused = (named[name] for name in ("no-effect-drift", "no-effect", "two-arm", "refused"))
    blocks, no_floor = {"policy": "permuted-block"}, {"min_probability": 0}
    yield "permuted-block", case(two_arm, blocks)
    yield "permuted-block", case(refused, blocks)
    yield "thompson-itt", case(drifting, {"policy": "thompson-itt"})
    yield "ITT with drift, thompson-itt", case(by_assignment(refused), {"policy": "thompson-itt"})
    yield "no floor", case(drifting, no_floor)
    yield "ucb-itt, no floor", case(drifting, {"policy": "ucb-itt"} | no_floor)
    yield "5% events, no floor", case(with_events(drifting), no_floor)
    yield "5% events, lower is better", case(with_events(null), {"outcome": {"higher_is_better": False}})
    yield "1% events", case(with_events(null, 0.01))
    yield "2% outliers", case(with_outliers(null))
    yield f"{n // 5} participants", case(null, n=n // 5)
    yield f"5% events, {n // 5} participants", case(with_events(null), n=n // 5)
    for share in (0.06, 0.12, 0.2):
        yield f"{share:.0%} compliers", case(weak_three_arms(share))
    # The true effect is exactly the margin, so every stop for futility or equivalence is false.
    margin = float(two_arm.contrasts[0])
    margins = {"superiority": False, "futility_margin": margin, "equivalence_margin": margin}
    yield "futility and equivalence at the margin", case(two_arm, {"stopping": margins})


def unrecorded(population: NumberPopulation) -> NumberPopulation:
    """Nobody records the outcomes of those who go off protocol, so the rules have only the main estimate."""
    document = population.file.model_dump()
    for kind in document["types"]:
        kind["lost_in"] = [
            arm for arm, took in zip(population.arms, kind["takes"], strict=True) if took not in population.arms
        ]
    return NumberPopulation(f"{population.name}, their outcomes unrecorded", document)


def print_selective(n: int, replicates: int) -> int:
    """False stops when who is left out follows from their outcome. Returns how many that a rule can prevent missed."""
    refusers, dropouts = map(load_population, SELECTIVE)
    print(f"\n| Population | {' | '.join(DESIGNS)} |\n|---|{'--:|' * len(DESIGNS)}")
    missed = 0
    for population in (refusers, unrecorded(refusers), dropouts):
        rates = []
        for fields in DESIGNS.values():
            design = Design(id="coverage", arms=list(population.arms), max_participants=n, **fields)
            values = simulate([Scenario.of(design, population)], replicates, SEED)[0].values
            rate = values["type_1_error" if design.plan else "false_stop"].mean()
            target = design.plan.alpha if design.plan else design.stopping.alpha
            missed += population is refusers and rate > target + 2 * sqrt(target * (1 - target) / replicates)
            rates.append(f"{rate:.3f}")
        print(f"| {population.name} | {' | '.join(rates)} |", flush=True)
    return missed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=2000)
    parser.add_argument("--participants", type=int, default=1000)
    parser.add_argument("--only", default="", help="run the cases whose population or label contains this")
    options = parser.parse_args()

    def allowance(rate: float) -> float:
        """Two Monte Carlo standard errors."""
        return 2 * sqrt(rate * (1 - rate) / options.replicates)

    print("| Population | Case | 95% CI | Sequence | False stops | Power, stop | Power, final ", end="")
    print("| Unbounded | Textbook 2SLS | Targets |\n|---|---|--:|--:|--:|--:|--:|--:|--:|---|")
    missed = 0
    for label, scenario in cases(options.participants):
        population = scenario.population
        if options.only not in f"{population.name} {label}":
            continue
        values = simulate([scenario], options.replicates, SEED)[0].values
        one_look, anytime, textbook = (
            values[name].mean(axis=0).min() for name in ("coverage", "anytime_coverage", "tsls_coverage")
        )
        false = (values["false_stop"] + values["futility_stop"] + values["equivalence_stop"]).mean()
        shortfall = max(0.93 - one_look - allowance(0.93), max(0.95 - anytime, false - 0.05) - allowance(0.05))
        assumed = population.homogeneous or population.compliers.all()
        verdict = "met" if shortfall <= 0 else "missed" if assumed else "missed: effects not homogeneous"
        missed += verdict == "missed"
        best = population.best()
        stops = detects = "–"
        if best.sum() == 1 and scenario.stopping and scenario.stopping.superiority:
            stops = f"{values['power'].mean():.3f}"
        if best.sum() == 1 and not best[0]:
            detects = f"{values['excludes_zero'][:, best.argmax() - 1].mean():.3f}"
        print(
            f"| {population.name} | {label} | {one_look:.3f} | {anytime:.3f} | {false:.3f} | {stops} | {detects} "
            f"| {values['unbounded'].mean():.2f} | {textbook:.3f} | {verdict} |",
            flush=True,
        )
    if options.only in " ".join(SELECTIVE):
        missed += print_selective(options.participants, options.replicates)
    print(
        f"\n{options.replicates:,} replicates of {options.participants:,} participants, seed {SEED}. Coverage is that "
        f"of the worst contrast; its Monte Carlo error is about {allowance(0.05) / 2:.3f}. "
        f"{time.process_time():.0f} s of CPU."
    )
    sys.exit(f"{missed} homogeneous case(s) missed a target." if missed else 0)


if __name__ == "__main__":
    main()
