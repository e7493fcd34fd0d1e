"""Normal probabilities without random numbers, so that they are the same on every machine."""

import math

import numpy as np

from iabtrial.stats.data import Floats

_REACH, _STEPS_PER_UNIT = 8, 128
_GRID = np.arange(-_REACH * _STEPS_PER_UNIT, _REACH * _STEPS_PER_UNIT + 2) / _STEPS_PER_UNIT
_LOG_CDF = np.log([math.erfc(-x / math.sqrt(2)) / 2 for x in _GRID])
_SLOPE = np.diff(_LOG_CDF)
_CELLS = np.linspace(0, 1, 65)[:, None]


def log_cdf(x: Floats) -> Floats:
    """log Φ(x) to within 1e-5, by interpolation. It is constant beyond ±8."""
    clipped = np.minimum(np.maximum(x, -_REACH), _REACH)
    position = (clipped + _REACH) * _STEPS_PER_UNIT
    index = position.astype(np.intp)
    result: Floats = _LOG_CDF[index] + (position - index) * _SLOPE[index]
    return result


def chance_of_best(means: Floats, sds: Floats) -> Floats:
    """(R, m) the chance that each of m independent normal variables is the largest.

    The range of the maximum is cut into cells, finest at the bottom, where any narrow variable that matters must lie.
    The maximum's chance of falling in a cell is shared in proportion to the rise of each variable's log CDF there.
    """
    low = (means - 4 * sds).max(axis=1)
    high = (means + 5 * sds).max(axis=1)
    finest = 8 * sds.min(axis=1)
    edges = low + finest * np.expm1(_CELLS * np.log1p((high - low) / finest))

    # The first axis runs over the edges or cells, and the last over the replicates.
    log_cdfs = log_cdf((edges[:, None] - means.T) / sds.T)
    log_cdf_of_maximum = log_cdfs.sum(axis=1)
    chance_in_cell = np.diff(np.exp(log_cdf_of_maximum), axis=0)
    total_rise = np.maximum(np.diff(log_cdf_of_maximum, axis=0), 1e-12)
    chance_per_rise = chance_in_cell / total_rise
    chances: Floats = (np.diff(log_cdfs, axis=0) * chance_per_rise[:, None]).sum(axis=0)
    chances /= chances.sum(0)
    return chances.T
