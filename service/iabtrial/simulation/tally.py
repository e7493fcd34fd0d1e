"""The sums of R simulated trials' outcomes: all that an unadjusted look needs."""

import numpy as np

from iabtrial.stats import inference
from iabtrial.stats.data import Bools, Floats, Ints
from iabtrial.stats.safeguards import Basis


class Tally:
    def __init__(self, m: int, replicates: int) -> None:
        self.m = m
        self.moments = np.zeros((replicates, m, inference.moment_count(m), 3))
        self.counts = np.zeros((replicates, m, m))
        """By arm assigned and treatment taken."""

    def add(
        self, trials: Ints | slice, responses: tuple[Ints, Ints, Floats], target: Floats, counted: Bools | None
    ) -> None:
        """(trials, k) arms, treatments and outcomes, with (trials, k, m) targets, or (trials, m) if they are shared."""
        cells = inference.cell_sums(self.m, *responses, counted)
        if target.ndim == 2:
            self.add_cells(trials, cells, target)
        else:
            self.counts[trials] += cells[..., 0]
            self.moments[trials] += inference.block_moments(*responses, target, counted)

    def add_cells(self, trials: Ints | slice, cells: Floats, target: Floats) -> None:
        self.counts[trials] += cells[..., 0]
        self.moments[trials] += inference.cell_moments(cells, target)

    def basis(self, trials: Ints | slice = slice(None)) -> Basis:
        return Basis(inference.contrasts(self.moments[trials]), self.counts[trials])
