"""What is known of a participant from before the draw."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from iabtrial.domain.covariate_spec import Value


class Baseline(NamedTuple):
    participant_id: str
    site: str | None
    strata: dict[str, str]
    covariates: dict[str, Value]

    def differs_in_data(self, other: "Baseline") -> bool:
        """Whether more than the ID differs."""
        return (self.site, self.strata, self.covariates) != (other.site, other.strata, other.covariates)


Superseded = dict[str, Any]
"""A baseline's fields as they were before a correction, with the `revision` and the count of `looks` then."""


def data_corrections(baselines: Sequence[Baseline]) -> int:
    """How many steps in one participant's history of baselines changed more than the ID."""
    return sum(before.differs_in_data(after) for before, after in pairwise(baselines))


def baseline_of(superseded: Superseded) -> Baseline:
    return Baseline(*(superseded[name] for name in Baseline._fields))
