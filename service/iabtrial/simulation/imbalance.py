"""How far simulated trials stray from their target ratio, overall and within each level that they balance on."""

import numpy as np

from iabtrial.stats.data import Bools, Floats, Ints


class Imbalance:
    """D = Σ (e_Z − π) for each arm, in the whole trial and in each level of factors with these numbers of levels."""

    def __init__(self, level_counts: tuple[int, ...], replicates: int, m: int) -> None:
        self._first_groups = np.cumsum((1, *level_counts))[:-1]
        self._excess = np.zeros((m, replicates, 1 + sum(level_counts)))

    def add(self, baseline: Floats, arm: Ints, target: Floats, counted: Bools | bool = True) -> None:
        """(R, n, B) facts, of which the balanced come first, (R, n) arms, and targets that broadcast to (R, n, m)."""
        m, replicates, groups = self._excess.shape
        levels = baseline[..., : len(self._first_groups)].astype(np.int64)
        cells = np.arange(replicates)[:, None, None] * groups + self._first_groups + levels
        for each in range(m):
            excess = ((arm == each) - target[..., each]) * counted
            self._excess[each, :, 0] += excess.sum(axis=1)
            np.add.at(self._excess[each].reshape(-1), cells, np.broadcast_to(excess[..., None], cells.shape))

    @property
    def root_mean_square(self) -> Floats:
        """(R,) in participants."""
        values: Floats = np.sqrt((self._excess**2).mean(axis=(0, 2)))
        return values
