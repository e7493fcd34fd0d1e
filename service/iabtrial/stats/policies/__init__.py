"""Allocation policies by name, and the SPEC text that names one with its parameters."""

from dataclasses import fields
from typing import Any

from iabtrial.errors import InvalidInput
from iabtrial.stats.data import MAX_OUTCOME
from iabtrial.stats.policies.base import Policy
from iabtrial.stats.policies.comparators import PermutedBlock, ThompsonItt, UcbAsTreated, UcbItt, Uniform
from iabtrial.stats.policies.directed import Directed
from iabtrial.stats.policies.paper import Adaptive, EpsilonDecay, FixedSchedule
from iabtrial.text import choose, fold

__all__ = ["POLICY_NAMES", "Policy", "format_spec", "make_policy", "parse_spec"]

_POLICIES: tuple[type[Policy], ...] = (
    Directed,
    EpsilonDecay,
    FixedSchedule,
    Adaptive,
    UcbItt,
    UcbAsTreated,
    ThompsonItt,
    Uniform,
    PermutedBlock,
)
POLICY_NAMES = tuple(dict.fromkeys(policy.name for policy in _POLICIES))
_LISTS = ("ratio", "block_sizes")
_SMALLEST = 1 / MAX_OUTCOME


def make_policy(m: int, name: str, version: int | None = None, **params: Any) -> Policy:
    """The named policy for m arms, at its newest version unless one is given."""
    name = choose(name, POLICY_NAMES, "policy", field="policy")
    versions = {policy.version: policy for policy in _POLICIES if policy.name == name}
    if version is not None and version not in versions:
        raise InvalidInput(f"{name} has no version {version}. Valid versions: {', '.join(map(str, versions))}.")
    kind = versions[version or max(versions)]
    known = [field.name for field in fields(kind)]
    for key in params:
        if key not in known:
            raise InvalidInput(f"{name} takes no parameter {key!r}. Its parameters: {', '.join(known)}.")
    return kind(**{key: _checked(key, value) for key, value in params.items()}).for_arms(m)


def _checked(key: str, value: Any) -> Any:
    if key in _LISTS:
        if not isinstance(value, list | tuple) or not all(type(item) is int and item > 0 for item in value):
            raise InvalidInput(f"{key} must be a list of positive whole numbers.")
        return tuple(value)
    if not isinstance(value, int | float) or not _SMALLEST <= value <= MAX_OUTCOME:
        raise InvalidInput(f"{key} must be a positive number from {_SMALLEST:g} to {MAX_OUTCOME:g}, not {value!r}.")
    return float(value)


def parse_spec(text: str) -> dict[str, Any]:
    """Read `name` or `name:key=value,key=value`. A list is written with colons, as in `ratio=3:1:1`."""
    name, _, rest = text.partition(":")
    spec: dict[str, Any] = {"name": choose(name, POLICY_NAMES, "policy", field="policy")}
    for part in filter(str.strip, rest.split(",")):
        key, equals, value = map(fold, part.partition("="))
        if not (key and equals):
            raise InvalidInput(
                f"Expected key=value in the policy, not {part!r}. Write it as in "
                "'2sls-fixed-schedule:alpha=0.03,sd=1' or 'permuted-block:ratio=2:1,block_sizes=6:9'."
            )
        if key in spec:
            raise InvalidInput(f"The policy gives {key} twice.")
        spec[key] = _parse_value(key, value)
    return spec


def format_spec(spec: dict[str, Any]) -> str:
    """The text that `parse_spec` reads as `spec`."""
    values = {key: ":".join(map(str, value)) if key in _LISTS else value for key, value in spec.items()}
    name = values.pop("name")
    return f"{name}:{','.join(f'{key}={value}' for key, value in values.items())}".removesuffix(":")


def _parse_value(key: str, text: str) -> Any:
    try:
        if key in _LISTS:
            return [int(item) for item in text.split(":")]
        return int(text) if key == "version" else float(text)
    except ValueError:
        wanted = "whole numbers joined by colons" if key in _LISTS else "a number"
        raise InvalidInput(f"The policy's {key} must be {wanted}, not {text!r}.") from None
