"""Noticing that clusters, and not individuals, were randomised."""

import math

import numpy as np

from iabtrial.stats.baseline import Column
from iabtrial.stats.data import Ints

LEAST_SHARE = 0.9
"""A column of clusters has a value for at least this share of the participants."""
LEAST_MEAN_SIZE = 1.5
"""Smaller groups are more likely to be IDs, or measurements that seldom repeat."""
BY_CHANCE = 1e-6


def randomised_clusters(column: Column, arm: Ints) -> int:
    """How many clusters the column holds, if each lies within one arm and chance cannot explain that. Otherwise 0.

    Every arm must have several. A column with one value for an arm is that arm by another name.
    """
    known = ~np.isnan(column.values)
    if not known.any() or known.mean() < LEAST_SHARE:
        return 0
    arm = arm[known]
    _, first, cluster, sizes = np.unique(
        column.values[known], return_index=True, return_inverse=True, return_counts=True
    )
    arm_of_cluster = arm[first]
    if (arm != arm_of_cluster[cluster]).any() or sizes.mean() < LEAST_MEAN_SIZE:
        return 0
    shares = np.bincount(arm) / len(arm)
    has_several_in_each_arm = np.bincount(arm_of_cluster)[shares > 0].min() > 1
    log_chance = (sizes - 1) @ np.log(shares[arm_of_cluster])
    return len(sizes) if has_several_in_each_arm and log_chance < math.log(BY_CHANCE) else 0
