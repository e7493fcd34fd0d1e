"""The whole analysis beside linearmodels' IV2SLS fit of the same data, in CPU time. Prints a Markdown table.

python -m benchmarks.analysis_speed
"""

import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from linearmodels.iv import IV2SLS

from iabtrial.domain.design.spec import Design
from iabtrial.results.analysis import AnalysisSettings, analyze_data
from iabtrial.stats.data import TrialData

SIZE = 100_000


def trial(n: int, m: int) -> TrialData:
    """The slowest kind: every participant was drawn from different probabilities."""
    rng = np.random.default_rng(1)
    probabilities = 0.2 / m + 0.8 * rng.dirichlet(np.ones(m), n)
    assigned = (rng.random((n, 1)) > probabilities.cumsum(axis=1)[:, :-1]).sum(axis=1)
    received = np.where(rng.random(n) < 0.7, assigned, 0)
    outcome = 0.1 * received + rng.normal(size=n)
    return TrialData(tuple(map(str, range(m))), assigned, received, outcome, probabilities, np.full(n, "complete"))


def seconds(work: Callable[[], object], repeats: int = 5) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def linearmodels_seconds(data: TrialData) -> float:
    """The fit alone: building the model is not counted."""
    dummies = np.eye(len(data.arms))[:, 1:]
    model = IV2SLS(data.outcome, np.ones(len(data.outcome)), dummies[data.received], dummies[data.assigned])
    return seconds(partial(model.fit, cov_type="robust"))


def main() -> None:
    print("| Arms | 10,000 | 100,000 | 1,000,000 | IV2SLS fit, 100,000 | Ratio (target ≤ 3) |")
    print("|--:|--:|--:|--:|--:|--:|")
    worst = 0.0
    for m in (2, 3, 5):
        settings = AnalysisSettings.of(Design(id="speed", arms=list(map(str, range(m)))))
        ours = [seconds(partial(analyze_data, trial(n, m), settings)) for n in (SIZE // 10, SIZE, SIZE * 10)]
        theirs = linearmodels_seconds(trial(SIZE, m))
        worst = max(worst, ours[1] / theirs)
        times = " | ".join(f"{1000 * s:,.0f} ms" for s in (*ours, theirs))
        print(f"| {m} | {times} | {ours[1] / theirs:.2f} |")
    sys.exit("The target was missed." if worst > 3 else 0)


if __name__ == "__main__":
    main()
