"""The `policy` of a design: a policy's name, version and parameters."""

from typing import Annotated, Any

from pydantic import Field, model_validator

from iabtrial.domain.values import Count, Input, Number
from iabtrial.errors import InvalidInput
from iabtrial.stats.data import MAX_ARMS
from iabtrial.stats.policies import POLICY_NAMES, parse_spec

Positive = Annotated[Number, Field(gt=0)]
Size = Annotated[Count, Field(ge=1)]
Sizes = Annotated[list[Annotated[Size, Field(le=1000)]], Field(min_length=1, max_length=MAX_ARMS)]


class PolicySpec(Input):
    """How allocation probabilities are chosen. Also accepted as text, such as `2sls-fixed-schedule:alpha=0.03`."""

    name: str = Field("2sls-directed", json_schema_extra={"enum": list(POLICY_NAMES)})
    version: Size | None = Field(None, description="Pinned to the newest when the design is saved.")
    alpha: Positive | None = Field(None, description="Smaller explores more (epsilon-decay and fixed-schedule).")
    gamma: Positive | None = Field(None, description="Smaller explores more (2sls-adaptive).")
    sd: Positive | None = Field(None, description="The outcome's standard deviation. Estimated when absent.")
    ratio: Sizes | None = Field(None, description="One whole number for each arm (permuted-block).")
    block_sizes: Sizes | None = Field(None, description="Multiples of the ratio's sum (permuted-block).")

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, value: Any) -> Any:
        try:
            return parse_spec(value) if isinstance(value, str) else value
        except InvalidInput as error:
            raise ValueError(error.message) from None
