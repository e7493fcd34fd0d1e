"""The designs that a study compares."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from iabtrial.domain.design.spec import Design
from iabtrial.errors import InvalidInput
from iabtrial.simulation.populations.base import Population
from iabtrial.stats.policies import format_spec, parse_spec
from iabtrial.values import parse


def variant(design: Design, spec: str, participants: int) -> Design:
    """The design with another policy and size."""
    document: dict[str, Any] = design.model_dump()
    document |= {"policy": spec, "max_participants": participants}
    if design.plan and participants != design.max_participants:
        document["planned_size"] = None
        document["stopping"]["look_every"] = None
    return parse(Design, document)


def conventional(design: Design) -> Design:
    """The trial that a group-sequential design is compared with: equal blocks, and the same test at one analysis."""
    document: dict[str, Any] = design.model_dump()
    document |= {"policy": "permuted-block", "balance": None, "burn_in": 0, "min_probability": 0}
    document["plan"] |= {"looks": 1, "futility": False, "drop_arms": False, "meetings": None}
    return parse(Design, document)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A design under study, at whatever size."""

    design: Design
    policy: str
    is_conventional: bool = False
    is_adjusted: bool = False

    def name(self, family: str = "Group sequential") -> str:
        """What tables call it. The `label` in the JSON has another word for the family."""
        if self.design.plan is None:
            return self.policy
        if self.is_conventional:
            return "Conventional, adjusted" if self.is_adjusted else "Conventional"
        if self.design.adjusted_for and not self.is_adjusted:
            return f"{family}, unadjusted"
        return f"{family}, {self.policy}"

    def at(self, participants: int) -> Design:
        design = variant(self.design, self.policy, participants)
        return conventional(design) if self.is_conventional else design


def candidates(design: Design, policies: Sequence[str], population: Population) -> list[Candidate]:
    """The design under each policy, and then what it is compared with: equal allocation, or the conventional trial."""
    policies = policies or [format_spec(design.policy.model_dump(exclude_none=True))]
    adjusts = bool(design.adjusted_for)
    found = [Candidate(design, policy, is_adjusted=adjusts) for policy in policies]
    if design.plan is None:
        if "uniform" not in [parse_spec(policy)["name"] for policy in policies]:
            found.append(Candidate(design, "uniform"))
        return found
    if adjusts and population.baseline:
        found.append(Candidate(design, policies[0]))
        found.append(Candidate(design, "permuted-block", is_conventional=True, is_adjusted=True))
    return [*found, Candidate(design, "permuted-block", is_conventional=True)]


def check_can_simulate(design: Design) -> None:
    kind, policy = design.outcome_kind, design.rules.policy
    outcome = f"an outcome of the type “{kind.label}”"
    if design.plan is None and not kind.is_analysed_as_recorded:
        raise InvalidInput(f"With {outcome}, only a group-sequential design can stop a trial. Add --plan.")
    if policy.needs_running_sums and not kind.is_analysed_as_recorded:
        raise InvalidInput(
            f"{policy.name} learns from each outcome as it comes, so it cannot use {outcome}. "
            "Use 2sls-optimal, uniform or permuted-block."
        )
    if policy.needs_running_sums and design.plan and design.plan.drop_arms:
        raise InvalidInput(
            f"A design study cannot drop arms under {policy.name}. Use 2sls-optimal or a fixed allocation, or "
            "turn drop_arms off."
        )
