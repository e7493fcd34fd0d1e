"""The `balance` of a design: how allocation leans towards the arms that are behind."""

from collections.abc import Sequence
from functools import partial
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from iabtrial.described import About, SeenBy, Topic, Until
from iabtrial.errors import mentioning
from iabtrial.stats.balance import Balance, Minimisation, NoBalance, PocockSimon
from iabtrial.values import DesignPart, Name, Number

DEFAULT_PROBABILITY = 0.8

BalanceName = Literal["minimisation", "pocock-simon", "none"]
Probability = Annotated[Number, Field(gt=0, lt=1)]
Weight = Annotated[Number, Field(ge=0.001, le=1000)]

_NAMES = {"minimisation": "Minimisation", "pocock-simon": "Pocock–Simon", "none": "None"}
_balance = partial(About, topic=Topic.ALLOCATION, seen_by=SeenBy.TRIAL_OFFICE, until=Until.ENROLMENT)
_pocock_simon = partial(_balance, only_if="balance.name=pocock-simon")


class BalanceSpec(DesignPart):
    """Only `pocock-simon` takes the other fields."""

    name: Annotated[BalanceName, _balance("Balance", choices=_NAMES)]
    """The usual is blocks for a fixed ratio, and otherwise minimisation in a group-sequential design. Better balance
    makes allocations easier to guess: under minimisation, about two in three for someone who knows every earlier one.
    Only blocks ever make one certain."""
    probability: Annotated[Probability | None, _pocock_simon("Chance of the arm that balances best")] = None
    """Higher balances better, and is easier to guess. By default 0.8."""
    weights: Annotated[dict[Name, Weight] | None, _pocock_simon("Weights of the strata")] = None
    """By default 1 for each factor."""
    site_weight: Annotated[Weight | None, _pocock_simon("Weight of the site")] = None
    """When stratifying by site. By default 1."""

    @model_validator(mode="after")
    def _check_parameters(self) -> Self:
        given = list(self.model_dump(exclude={"name"}, exclude_none=True))
        if given and self.name != "pocock-simon":
            raise ValueError(mentioning("{given} applies only to pocock-simon.", given=given[0]))
        return self

    def make(self, factors: Sequence[str], by_site: bool) -> Balance:
        """The balance for these groups, in order: the whole trial, the site if `by_site`, and the factors."""
        if self.name == "none":
            return NoBalance()
        if self.name == "minimisation":
            return Minimisation()
        weights = [(self.weights or {}).get(factor, 1.0) for factor in factors]
        if by_site:
            weights.insert(0, self.site_weight or 1.0)
        # The classical rule scores the factors alone.
        whole_trial = 0.0 if weights else 1.0
        return PocockSimon((whole_trial, *weights), self.probability or DEFAULT_PROBABILITY)

    def resolved(self, factors: Sequence[str], by_site: bool) -> str | dict[str, Any]:
        """As it is stored: the name alone, or with every parameter written out."""
        if self.name != "pocock-simon":
            return self.name
        document = {
            "name": self.name,
            "probability": self.probability or DEFAULT_PROBABILITY,
            "weights": {factor: (self.weights or {}).get(factor, 1.0) for factor in factors},
        }
        if by_site:
            document["site_weight"] = self.site_weight or 1.0
        return document


def _from_name(value: object) -> object:
    return {"name": value} if isinstance(value, str) else value


NamedBalance = Annotated[BalanceSpec, BeforeValidator(_from_name, json_schema_input_type=BalanceName | BalanceSpec)]
"""Also accepted as its name alone."""
