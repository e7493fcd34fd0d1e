"""Coverage, false stops and power of the analysis after adaptive allocation. Prints a Markdown table.

python -m benchmarks.coverage [--replicates 2000] [--participants 1000] [--only TEXT]
"""

import argparse
import sys
import time
from collections.abc import Iterator
from math import sqrt
from typing import Any

import numpy as np

from iabtrial.simulation.populations import POPULATION_NAMES, Population, load_population
from iabtrial.simulation.runner import Scenario
from iabtrial.simulation.study import simulate
from iabtrial.trials.design import Design

SEED = 1
EVENT_RATE = 0.05


def with_rare_events(population: Population) -> Population:
    """The same compliance types, with a yes/no outcome whose rate is 5% on average and follows their means."""
    means = population.type_means - population.itt_means.mean()
    drift = population.file.drift
    scale = 0.8 * EVENT_RATE / max(np.abs(means).max() + abs(drift) / 2, 1)
    types = [
        {
            "share": float(share),
            "takes": [population.arms[x] for x in takes],
            "means": (EVENT_RATE + scale * (row - drift / 2)).tolist(),
        }
        for share, takes, row in zip(population.shares, population.takes, means, strict=True)
    ]
    document = {"arms": list(population.arms), "noise": {"kind": "binary"}, "drift": scale * drift, "types": types}
    return Population(population.name, document)


def cases(n: int) -> Iterator[tuple[str, Scenario]]:
    """Each has the defaults of a live trial of n participants, but for what its label says."""

    def case(population: Population, design: dict[str, Any] | None = None, **conditions: Any) -> Scenario:
        plan = Design(id="coverage", arms=list(population.arms), max_participants=n, **design or {})
        return Scenario(
            population=population, rules=plan.rules, stopping=plan.stopping_rule, participants=n, **conditions
        )

    named = {name: load_population(name) for name in POPULATION_NAMES}
    for population in named.values():
        yield "defaults", case(population)
        if population.homogeneous:
            yield f"delay {n // 10}, 20% dropout", case(population, delay=n // 10, dropout=0.2)
            if len(population.arms) > 2:
                yield f"second arm closed at {n // 5}", case(population, close=(1, n // 5))
            yield "5% events", case(with_rare_events(population))

    drifting, two_arm = named["no-effect-drift"], named["two-arm"]
    yield "5% events, lower is better", case(with_rare_events(drifting), {"outcome": {"higher_is_better": False}})
    yield "thompson-itt", case(drifting, {"policy": "thompson-itt"})
    yield "no floor", case(drifting, {"min_probability": 0})
    yield "5% events, no floor", case(with_rare_events(drifting), {"min_probability": 0})
    yield "ucb-itt, no floor (deterministic)", case(drifting, {"policy": "ucb-itt", "min_probability": 0})
    yield f"drug closed at {n // 2} (unrandomised after)", case(drifting, close=(1, n // 2))
    # The true effect is exactly the margin, so every stop for futility or equivalence is false.
    margin = float(two_arm.contrasts[0])
    margins = {"superiority": False, "futility_margin": margin, "equivalence_margin": margin}
    yield "futility and equivalence at the margin", case(two_arm, {"stopping": margins})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=2000)
    parser.add_argument("--participants", type=int, default=1000)
    parser.add_argument("--only", default="", help="run the cases whose population or label contains this")
    options = parser.parse_args()

    def allowance(rate: float) -> float:
        """Two Monte Carlo standard errors."""
        return 2 * sqrt(rate * (1 - rate) / options.replicates)

    print("| Population | Case | One look | Anytime | False stops | Power | Unbounded | Textbook 2SLS | Targets |")
    print("|---|---|--:|--:|--:|--:|--:|--:|---|")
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
        verdict = "met" if shortfall <= 0 else "missed" if population.homogeneous else "missed: effects not homogeneous"
        missed += verdict == "missed"
        has_power = population.best().sum() == 1 and scenario.stopping and scenario.stopping.superiority
        power = f"{values['power'].mean():.3f}" if has_power else "–"
        print(
            f"| {population.name} | {label} | {one_look:.3f} | {anytime:.3f} | {false:.3f} | {power} "
            f"| {values['unbounded'].mean():.2f} | {textbook:.3f} | {verdict} |",
            flush=True,
        )
    print(
        f"\n{options.replicates:,} replicates of {options.participants:,} participants, seed {SEED}. Coverage is that "
        f"of the worst contrast; its Monte Carlo error is about {allowance(0.05) / 2:.3f}. "
        f"{time.process_time():.0f} s of CPU."
    )
    sys.exit(f"{missed} homogeneous case(s) missed a target." if missed else 0)


if __name__ == "__main__":
    main()
