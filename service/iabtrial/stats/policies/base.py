"""The contract that every allocation policy meets, and the tie rules they share."""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import numpy as np

from iabtrial.stats.data import Bools, Floats, Ints
from iabtrial.stats.evidence import Evidence, Groups


@dataclass(frozen=True, kw_only=True)
class Policy(ABC):
    """A pure function from a trial's state to probabilities, for R replicates at once. Its fields are its parameters.

    Stored trials replay through this code, so a released version never changes its answers: add a new version.
    """

    name: ClassVar[str]
    version: ClassVar[int] = 1
    adapts: ClassVar[bool] = True
    """Whether the target depends on outcomes."""
    uses_time: ClassVar[bool] = False
    """Whether it reads the sums of sequence numbers. The simulator keeps them only if so."""

    sd: float | None = None
    """The outcome's standard deviation. Estimated from the data when absent."""

    def for_arms(self, m: int) -> "Policy":
        """This policy with its parameters checked against, and its defaults filled in for, m arms."""
        return self

    @abstractmethod
    def fit(self, evidence: Evidence, open_arms: Bools) -> Any:
        """Everything that comes from outcomes. The result shares no memory with the sums, and is never changed."""

    @abstractmethod
    def choose(self, belief: Any, assigned: Ints, t: int, open_arms: Bools) -> Floats:
        """(R, m) probabilities for assignment t, given what `fit` returned and the (R, m) assignments so far."""

    def spec(self) -> dict[str, Any]:
        """The name, version and parameters, as JSON."""
        values = {key: list(value) if isinstance(value, tuple) else value for key, value in asdict(self).items()}
        return {"name": self.name, "version": self.version} | {k: v for k, v in values.items() if v is not None}

    def outcome_sd(self, groups: Groups, fitted: Floats) -> Floats:
        """(R, 1) the given sd, or else that of the residuals. Zero while it cannot be estimated."""
        return groups.residual_sd(fitted) if self.sd is None else np.full((len(fitted), 1), self.sd)


def share(weights: Floats | Bools | Ints) -> Floats:
    """Probabilities in proportion to the weights along the last axis."""
    shares: Floats = weights / weights.sum(-1, keepdims=True)
    return shares


def only_open(values: Floats, open_arms: Bools, fill: float = -np.inf) -> Floats:
    return values if open_arms.all() else np.where(open_arms, values, fill)


def highest(scores: Floats, open_arms: Bools, tolerance: Floats | float = 0.0) -> Floats:
    """Equal shares for the open arms whose score is within `tolerance` of the highest."""
    scores = only_open(scores, open_arms)
    return share(scores >= scores.max(-1, keepdims=True) - tolerance)
