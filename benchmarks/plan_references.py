"""Simulated plans beside the designs of rpact and MAMS, with full compliance. Needs the outside data in ../shared.

Those packages take the variance as known, so effects here are small enough for its estimation not to matter.
"""

import json
import math
from dataclasses import dataclass, replace
from statistics import NormalDist

from iabtrial.domain.design.spec import Design
from iabtrial.simulation.engine.batches import simulate
from iabtrial.simulation.engine.scenario import Scenario
from iabtrial.simulation.populations.assumptions import Assumptions
from iabtrial.simulation.study.document import SimulatedMean
from iabtrial.stats.plan.schedule import Plan
from tests.shared import SHARED

SPENDING = {"asOF": "obrien-fleming", "asP": "pocock", "asHSD": "hsd:gamma={gammaA}", "asKD": "power:rho={gammaA}"}
TWO_ARM_SIZE = 1200
SCALE = 4
"""MAMS's designs are run with this many times the participants, and effects that keep the same information."""


def _reference(name):
    return json.loads((SHARED / "references" / f"{name}.json").read_text())


def _scenario(effects, size, plan, **fields):
    means = [f"arm {index}={effect}" for index, effect in enumerate([0, *effects])]
    people = Assumptions(means=means, sd=1).number_population()
    design = Design(id="t", arms=list(people.arms), max_participants=size, plan=plan | {"futility": False}, **fields)
    return Scenario.of(design, people)


def two_arms(replicates, every=1):
    """A label, our figure and rpact's: the power and mean size of each design, at the drift that it was sized for."""
    for number, case in list(enumerate(_reference("group_sequential")["run_here"]["efficacy"]))[::every]:
        given = case["args"]
        spending = SPENDING[given["typeOfDesign"]].format(**given)
        plan = {"alpha": given["alpha"], "looks": given["informationRates"], "spending": spending}
        effect = 2 * math.sqrt(case["drift_squared"] / TWO_ARM_SIZE)
        values = simulate([_scenario([effect], TWO_ARM_SIZE, plan)], replicates, seed=number)[0].values
        mean_share = case["expected_n_ratio_h1"] / case["inflation_factor"]
        yield "power", SimulatedMean.of(values["power"]), 1 - given["beta"]
        yield "mean size", SimulatedMean.of(values["stopped_at"] / TWO_ARM_SIZE), mean_share


@dataclass(frozen=True, kw_only=True)
class GivenBoundaries(Plan):
    upper: tuple[float, ...]

    def boundary(self, earlier, outcomes, *, final):
        return self.upper[len(earlier)]


def multi_arm(replicates):
    """The same for MAMS's printed design, with its boundaries in place of ours and without its futility rule."""
    case = _reference("multi_arm")["mams_printed"][0]
    given, theirs = case["args"], case["simulated_under_alternative"]
    best, other = (math.sqrt(2 / SCALE) * NormalDist().inv_cdf(given[name]) for name in ("p", "p0"))

    def values(effects):
        scenario = _scenario(effects, SCALE * case["n_max_total"], {"looks": given["J"]}, policy="permuted-block")
        plan = GivenBoundaries(
            arms=scenario.plan.arms,
            size=scenario.plan.size,
            fractions=scenario.plan.fractions,
            futility=False,
            upper=tuple(case["upper"]),
        )
        return simulate([replace(scenario, plan=plan)], replicates, seed=1)[0].values

    hoped_for, null = values([best, other, other]), values([0, 0, 0])
    yield "the best is selected", SimulatedMean.of(hoped_for["power"]), theirs["reject_first_and_best"]
    yield "any is shown", SimulatedMean.of(hoped_for["any_shown"]), theirs["reject_any"]
    yield "error rate", SimulatedMean.of(null["type_1_error"]), case["check_fwer_simulated"]
