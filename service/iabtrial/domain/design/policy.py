"""The `policy` of a design: a policy's name and version, and a field for each parameter that a policy declares."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field, create_model, model_validator

from iabtrial.described import About, SeenBy, Topic, Until
from iabtrial.errors import InvalidInput
from iabtrial.stats.data import MAX_ARMS
from iabtrial.stats.policies import PARAMETERS, POLICIES, POLICY_NAMES, parse_spec
from iabtrial.stats.policies.parameters import Parameter, PositiveNumber, WholeNumbers
from iabtrial.values import DesignPart, Positive, Size

_JSON_TYPES: dict[type[Parameter], Any] = {
    PositiveNumber: Positive,
    WholeNumbers: Annotated[list[Annotated[Size, Field(le=1000)]], Field(min_length=1, max_length=MAX_ARMS)],
}
_LISTED_FIRST = ("alpha", "gamma", "sd", "ratio", "block_sizes")
"""Error messages and a design study's labels give parameters in this order. Any others follow."""
_METHODS = {policy.name: f"{policy.label} ({policy.name})" for policy in POLICIES}
_policy = partial(About, topic=Topic.ALLOCATION, seen_by=SeenBy.TRIAL_OFFICE, until=Until.FIRST_ANALYSIS)


def _parameter_fields() -> dict[str, Any]:
    fields = {}
    for name in dict.fromkeys([*_LISTED_FIRST, *PARAMETERS]):
        parameter = PARAMETERS[name]
        takers = [policy.name for policy in POLICIES if name in policy.parameters()]
        about = _policy(parameter.label)
        if len(takers) < len(POLICIES):
            about = replace(about, only_if=f"policy.name={' '.join(takers)}")
        json_type = _JSON_TYPES[type(parameter)] | None
        fields[name] = (Annotated[json_type, about], Field(None, description=parameter.help))
    return fields


class _Named(DesignPart):
    name: Annotated[str, _policy("Allocation method", choices=_METHODS)] = Field(
        "2sls-directed", json_schema_extra={"enum": list(POLICY_NAMES)}
    )
    """2sls-optimal is usual in a group-sequential design: each interim analysis moves the ratio, to reach a conclusion
    soonest. A fixed ratio is simplest to explain, and with three or more arms needs more people. The others favour the
    treatment that is ahead: they starve the control arm, seldom reach a conclusion, and let staff guess the next arm.
    In an open-ended trial 2sls-directed is usual, or uniform if the outcome cannot steer allocation."""
    version: Annotated[Size | None, _policy("Version of the method", topic=None)] = None
    """Pinned to the newest when the design is saved."""


if TYPE_CHECKING:
    _WithParameters = _Named
else:
    _WithParameters = create_model("_WithParameters", __base__=_Named, **_parameter_fields())


class PolicySpec(_WithParameters):
    """How allocation probabilities are chosen. Also accepted as text, such as `2sls-fixed-schedule:alpha=0.03`."""

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        try:
            return parse_spec(value)
        except InvalidInput as error:
            raise ValueError(error.message) from None
