"""A trial's state from a list of results, through the exact sums that the service keeps."""

from dataclasses import dataclass, replace

import numpy as np

from iabtrial.stats import evidence, exact_sums
from iabtrial.stats.allocation import AllocationRules
from iabtrial.stats.policies import make_policy, parse_spec


@dataclass(frozen=True)
class State:
    m: int
    results: tuple = ()
    """(assigned, taken, outcome) in order of enrolment. Treatment m is off protocol."""
    pending: tuple = ()
    """The arms of later participants, who have no result yet."""
    closed: frozenset = frozenset()

    @property
    def assigned(self):
        return np.bincount(np.array([*(z for z, _, _ in self.results), *self.pending], int), minlength=self.m)

    @property
    def open_arms(self):
        return np.array([arm not in self.closed for arm in range(self.m)])

    @property
    def sums(self):
        cells = {}
        for sequence, (z, x, y) in enumerate(self.results, 1):
            cell = z * (self.m + 1) + x
            cells[cell] = exact_sums.add(
                cells.get(cell), exact_sums.totals(evidence.features(np.array([sequence])), [y], [1])
            )
        return exact_sums.centred(cells, (self.m, self.m + 1, evidence.FEATURE_COUNT))[0]

    def with_outcomes(self, change):
        return replace(self, results=tuple((z, x, change(y)) for z, x, y in self.results))

    def renamed(self, order):
        """Arm i becomes arm order[i]."""
        new = [*order, self.m]
        results = tuple((new[z], new[x], y) for z, x, y in self.results)
        return State(self.m, results, tuple(new[z] for z in self.pending), frozenset(new[z] for z in self.closed))


def rules(spec, m, *, floor=0.0, higher_is_better=True, burn_in=0):
    return AllocationRules(make_policy(m, **parse_spec(spec)), burn_in, floor, 1, higher_is_better)


def probabilities(spec, state, **options):
    chosen, assigned = rules(spec, state.m, **options), state.assigned
    belief = chosen.fit(state.sums[None], state.open_arms)
    return chosen.policy_target(belief, assigned[None], int(assigned.sum()) + 1, state.open_arms)[0]
