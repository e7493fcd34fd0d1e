"""SPEC text, which names a policy with its parameters: `name` or `name:key=value,key=value`."""

from typing import Any

from iabtrial.errors import InvalidInput
from iabtrial.stats.policies.catalogue import PARAMETERS, POLICY_NAMES
from iabtrial.stats.policies.parameters import Parameter, PositiveNumber, unreadable
from iabtrial.text import choose, fold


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
    return PARAMETERS.get(key, PositiveNumber())


def _read_version(text: str) -> int:
    try:
        return int(text)
    except ValueError:
        raise unreadable("version", "a number", text) from None
