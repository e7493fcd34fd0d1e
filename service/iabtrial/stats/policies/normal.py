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
    position = (np.minimum(np.maximum(x, -_REACH), _REACH) + _REACH) * _STEPS_PER_UNIT
    index = position.astype(np.intp)
    result: Floats = _LOG_CDF[index] + (position - index) * _SLOPE[index]
    return result


def chance_of_best(means: Floats, sds: Floats) -> Floats:
    """(R, m) the chance that each of m independent normal variables is the largest.

    The range of the maximum is cut into cells, finest at the bottom, where any narrow variable that matters must lie.
    The maximum's chance of falling in a cell is shared in proportion to the rise of each variable's log CDF there.
    """
    low, high = (means - 4 * sds).max(1), (means + 5 * sds).max(1)
    fine = 8 * sds.min(1)
    edges = low + fine * np.expm1(_CELLS * np.log1p((high - low) / fine))
    logs = log_cdf((edges[:, None] - means.T) / sds.T)
    log_max = logs.sum(1)
    mass = np.diff(np.exp(log_max), axis=0) / np.maximum(np.diff(log_max, axis=0), 1e-12)
    chances: Floats = (np.diff(logs, axis=0) * mass[:, None]).sum(0)
    chances /= chances.sum(0)
    return chances.T
