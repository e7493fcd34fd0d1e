"""Every policy that a design can name."""

from collections.abc import Iterable
from typing import Any

from iabtrial.errors import InvalidInput
from iabtrial.stats.policies import comparators, directed, fixed, optimal, paper
from iabtrial.stats.policies.base import Policy
from iabtrial.stats.policies.parameters import Parameter, PositiveNumber, unreadable
from iabtrial.text import choose, fold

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


def parse_spec(text: str) -> dict[str, Any]:
    name, _, settings = text.partition(":")
    spec: dict[str, Any] = {"name": choose(name, POLICY_NAMES, "policy", field="policy")}
    for setting in filter(str.strip, settings.split(",")):
        key, equals, value = map(fold, setting.partition("="))
        if not (key and equals):
            raise InvalidInput(
                f"Expected key=value in the policy, not {setting!r}. Write it as in "
                "'2sls-fixed-schedule:alpha=0.03,sd=1' or 'permuted-block:ratio=2:1,block_sizes=6:9'."
            )
        if key in spec:
            raise InvalidInput(f"The policy gives {key} twice.")
        if key == "version":
            spec[key] = _read_version(value)
        else:
            spec[key] = _parameter(key).read(key, value)
    return spec


def format_spec(spec: dict[str, Any]) -> str:
    """The text that `parse_spec` reads as `spec`."""
    settings = [f"{key}={_parameter(key).write(value)}" for key, value in spec.items() if key != "name"]
    if not settings:
        return str(spec["name"])
    return f"{spec['name']}:{','.join(settings)}"


def _parameter(key: str) -> Parameter:
    """An unknown key is taken as a number here. It is refused later, with the list of valid ones."""
    return PARAMETERS.get(key, PositiveNumber(key, ""))


def _read_version(text: str) -> int:
    try:
        return int(text)
    except ValueError:
        raise unreadable("version", "a number", text) from None
