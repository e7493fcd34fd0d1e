"""The contract that every allocation policy meets, and the tie rules they share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Annotated, Any, ClassVar

import numpy as np

from iabtrial.stats.balance import Blocks
from iabtrial.stats.data import Bools, Floats, Ints, share
from iabtrial.stats.evidence import Evidence, Groups
from iabtrial.stats.policies.parameters import Parameter, PositiveNumber

_SD = PositiveNumber("Standard deviation, for allocation", "The outcome's standard deviation. Estimated by default.")


@dataclass(frozen=True, kw_only=True)
class Policy(ABC):
    """A pure function from a trial's state to a target ratio, for R replicates at once. Its fields are its parameters.

    Stored trials replay through this code, so a released version never changes its answers: add a new version.
    """

    name: ClassVar[str]
    label: ClassVar[str]
    """As the console and reports name it."""
    version: ClassVar[int] = 1
    adapts: ClassVar[bool] = True
    """Whether the target depends on outcomes."""
    follows_looks: ClassVar[bool] = False
    """Whether its belief is the ratio that the latest interim analysis set. It then needs a group-sequential design."""
    uses_time: ClassVar[bool] = False
    """Whether it reads the sums of sequence numbers. The simulator keeps them only if so."""

    sd: Annotated[float | None, _SD] = None

    @abstractmethod
    def fit(self, evidence: Evidence, open_arms: Bools) -> Any:
        """Everything that comes from outcomes. The result shares no memory with the sums, and is never changed."""

    @abstractmethod
    def choose(self, belief: Any, assigned: Ints, t: int, open_arms: Bools) -> Floats:
        """The (R, m) target for assignment t, given what `fit` returned and the (R, m) assignments so far."""

    def for_arms(self, m: int) -> "Policy":
        """This policy with its parameters checked against, and its defaults filled in for, m arms."""
        return self

    @property
    def needs_running_sums(self) -> bool:
        """Whether it learns from each outcome as it comes, which not every kind of outcome allows."""
        return self.adapts and not self.follows_looks

    @property
    def blocks(self) -> Blocks | None:
        """The blocks that every assignment comes from, if choosing this policy also chooses that balance."""
        return None

    @classmethod
    def parameters(cls) -> dict[str, Parameter]:
        declared = {}
        for field in fields(cls):
            annotations = getattr(field.type, "__metadata__", ())
            if not annotations:
                raise TypeError(f"{cls.__name__}.{field.name} must be Annotated with its kind of parameter.")
            declared[field.name] = annotations[0]
        return declared

    def spec(self) -> dict[str, Any]:
        """The name, version and parameters, as JSON."""
        spec: dict[str, Any] = {"name": self.name, "version": self.version}
        for name in self.parameters():
            value = getattr(self, name)
            if isinstance(value, tuple):
                spec[name] = list(value)
            elif value is not None:
                spec[name] = value
        return spec

    def outcome_sd(self, groups: Groups, fitted: Floats) -> Floats:
        """(R, 1) the given sd, or else that of the residuals. Zero while it cannot be estimated."""
        if self.sd is None:
            return groups.residual_sd(fitted)
        return np.full((len(fitted), 1), self.sd)


def only_open(values: Floats, open_arms: Bools, fill: float = -np.inf) -> Floats:
    """The values, with `fill` for each closed arm."""
    if np.count_nonzero(open_arms) == len(open_arms):
        return values
    return np.where(open_arms, values, fill)


def can_compare(counts: Floats, sd: Floats, open_arms: Bools) -> Bools:
    """(R, 1) whether every open arm has an outcome, and the sd is known."""
    fewest = only_open(counts, open_arms, fill=1).min(axis=1, keepdims=True)
    ready: Bools = fewest * sd > 0
    return ready


def highest(scores: Floats, open_arms: Bools, tolerance: Floats | float = 0.0) -> Floats:
    """Equal shares for the open arms whose score is within `tolerance` of the highest."""
    scores = only_open(scores, open_arms)
    best = scores.max(axis=-1, keepdims=True)
    return share(scores >= best - tolerance)
