"""Treatment contrasts, and confidence intervals that stay valid under adaptive allocation, drift and weak instruments.

`moments` reduces participants to sums, `estimator` turns the sums into estimates and variances, and `intervals` turns
those into confidence intervals. `adjusted` is the same estimator with baseline covariates. Every array has a first axis
of R trials. docs/statistics.md gives the method in the same symbols.
"""

from iabtrial.stats.inference.adjusted import adjusted_contrasts, indicators
from iabtrial.stats.inference.estimator import MIN_RANDOMISED, contrasts, textbook_contrasts, textbook_interval
from iabtrial.stats.inference.intervals import Contrasts, anytime_quantile, one_look_quantile, pairs, two_sided_p
from iabtrial.stats.inference.moments import (
    block_moments,
    cell_moments,
    cell_sums,
    feature_moments,
    moment_count,
    moment_features,
)
