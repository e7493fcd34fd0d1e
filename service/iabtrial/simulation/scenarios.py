"""From a trial's design to the scenario that simulates it."""

import math
from typing import Any

from iabtrial.domain.design.spec import Design
from iabtrial.simulation.populations import Population
from iabtrial.simulation.populations.baseline import design_facts
from iabtrial.simulation.runner import Scenario
from iabtrial.values import parse

MAX_STRATA = 1000


def stratum_count(design: Design) -> int:
    return math.prod(design.level_counts)


def variant(design: Design, spec: str, participants: int) -> Design:
    """The design with another policy and size."""
    document: dict[str, Any] = design.model_dump()
    document |= {"policy": spec, "max_participants": participants}
    if design.plan and participants != design.max_participants:
        document["planned_size"] = None
        document["stopping"]["look_every"] = None
    return parse(Design, document)


def conventional(design: Design) -> Design:
    """The trial that a plan is compared with: equal blocks, and the same test at one look."""
    document: dict[str, Any] = design.model_dump()
    document |= {"policy": "permuted-block", "balance": None, "burn_in": 0, "min_probability": 0}
    document["plan"] |= {"looks": 1, "futility": False, "drop_arms": False}
    return parse(Design, document)


def scenario(design: Design, population: Population, *, delay: int = 0, dropout: float = 0.0) -> Scenario:
    """The design at its largest size, with its plan or else its stopping rules."""
    facts = []
    if design.plan or design.balance or population.baseline:
        facts = list(design_facts(design, population.baseline).values())
    factors = tuple(len(fact.levels or ()) for fact in facts[: len(design.level_counts)])
    return Scenario(
        population=population,
        rules=design.rules,
        participants=design.max_participants or design.stopping_rule.planned_size,
        stopping=None if design.plan else design.stopping_rule,
        plan=design.plan_rule,
        delay=delay,
        dropout=dropout,
        off_protocol=design.off_protocol,
        strata=min(math.prod(factors or design.level_counts), MAX_STRATA),
        factors=factors,
        facts=tuple(facts),
        adjusted=bool(design.adjusted_for),
    )
