"""Baseline variables, known before randomisation: sites, stratum factors and covariates."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Column:
    """One baseline variable, for n participants. Build it with `of_numbers` or `of_levels`."""

    name: str
    values: NDArray[np.float64]
    """(n,), or (R, n) for R trials: a number, or an index into `levels`. NaN where it is absent."""
    levels: tuple[str, ...] | None = None
    """None for a number."""

    @classmethod
    def of_numbers(cls, name: str, numbers: Iterable[float | None]) -> Self:
        return cls(name, np.array(list(numbers), float))

    @classmethod
    def of_levels(cls, name: str, labels: Iterable[str | None], levels: Sequence[str] = ()) -> Self:
        """The `levels` given come first, in their order, and then any other labels, sorted."""
        given = list(labels)
        others = {label for label in given if label is not None}.difference(levels)
        ordered = (*levels, *sorted(others))
        index: dict[str | None, int] = {level: place for place, level in enumerate(ordered)}
        return cls(name, np.array([index.get(label) for label in given], float), ordered)

    def at(self, rows: slice | NDArray[np.int64] | NDArray[np.bool_]) -> Self:
        """This variable, for only some of the participants."""
        return replace(self, values=self.values[..., rows])

    def with_value(self, row: int, value: float | str | None) -> Self:
        """A copy with one participant's number or level replaced."""
        levels, values = self.levels, self.values.copy()
        if levels is not None and value is not None:
            levels = tuple(dict.fromkeys((*levels, str(value))))
            value = levels.index(str(value))
        values[row] = np.nan if value is None else float(value)
        return replace(self, values=values, levels=levels)
