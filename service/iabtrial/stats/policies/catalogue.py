"""Every policy that a design can name."""

from collections.abc import Iterable
from typing import Any

from iabtrial.errors import InvalidInput
from iabtrial.stats.policies import comparators, directed, fixed, optimal, paper
from iabtrial.stats.policies.base import Policy
from iabtrial.stats.policies.parameters import Parameter
from iabtrial.text import choose

POLICIES: tuple[type[Policy], ...] = (
    directed.Directed,
    paper.EpsilonDecay,
    paper.FixedSchedule,
    paper.Adaptive,
    comparators.UcbItt,
    comparators.UcbAsTreated,
    comparators.ThompsonItt,
    fixed.Uniform,
    fixed.PermutedBlock,
    optimal.Optimal,
)
POLICY_NAMES = tuple(dict.fromkeys(policy.name for policy in POLICIES))


def all_parameters(policies: Iterable[type[Policy]]) -> dict[str, Parameter]:
    """A design has one field for each name, so policies that share a name must share its declaration."""
    found: dict[str, Parameter] = {}
    for policy in policies:
        for name, parameter in policy.parameters().items():
            if found.setdefault(name, parameter) != parameter:
                raise TypeError(f"{policy.__name__} declares {name} differently from another policy. Rename it.")
    return found


PARAMETERS = all_parameters(POLICIES)


def make_policy(m: int, name: str, version: int | None = None, **values: Any) -> Policy:
    """The named policy for m arms, at its newest version unless one is given."""
    policy = _find(name, version)
    declared = policy.parameters()
    for key in values:
        if key not in declared:
            raise InvalidInput(f"{policy.name} takes no parameter {key!r}. Its parameters: {', '.join(declared)}.")
    checked = {key: declared[key].check(key, value) for key, value in values.items()}
    return policy(**checked).for_arms(m)


def _find(name: str, version: int | None) -> type[Policy]:
    name = choose(name, POLICY_NAMES, "policy", field="policy")
    versions = {policy.version: policy for policy in POLICIES if policy.name == name}
    if version is None:
        return versions[max(versions)]
    if version not in versions:
        raise InvalidInput(f"{name} has no version {version}. Valid versions: {', '.join(map(str, versions))}.")
    return versions[version]
