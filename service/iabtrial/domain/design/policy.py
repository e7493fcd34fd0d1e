"""The `policy` of a design: a policy's name and version, and a field for each parameter that a policy declares."""

from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field, create_model, model_validator

from iabtrial.errors import InvalidInput
from iabtrial.stats.data import MAX_ARMS
from iabtrial.stats.policies import PARAMETERS, POLICY_NAMES, parse_spec
from iabtrial.stats.policies.parameters import Parameter, PositiveNumber, WholeNumbers
from iabtrial.values import Input, Positive, Size

_JSON_TYPES: dict[type[Parameter], Any] = {
    PositiveNumber: Positive,
    WholeNumbers: Annotated[list[Annotated[Size, Field(le=1000)]], Field(min_length=1, max_length=MAX_ARMS)],
}
_LISTED_FIRST = ("alpha", "gamma", "sd", "ratio", "block_sizes")
"""Error messages and a design study's labels give parameters in this order. Any others follow."""


def _parameter_fields() -> dict[str, Any]:
    fields = {}
    for name in dict.fromkeys([*_LISTED_FIRST, *PARAMETERS]):
        parameter = PARAMETERS[name]
        fields[name] = (_JSON_TYPES[type(parameter)] | None, Field(None, description=parameter.description))
    return fields


class _Named(Input):
    name: str = Field("2sls-directed", json_schema_extra={"enum": list(POLICY_NAMES)})
    version: Size | None = Field(None, description="Pinned to the newest when the design is saved.")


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
