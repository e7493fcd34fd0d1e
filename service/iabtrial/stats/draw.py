"""The draw: random numbers, and the arm that they pick. Stored trials replay from these, so they never change."""

import hashlib
import hmac

from iabtrial.stats.data import Floats, Ints

_MANY_TRIALS = 100


def pick(weights: Floats | Ints, uniform: Floats) -> Ints:
    """(R,) arms by inverse CDF, from (R, m) weights and uniforms in [0, 1). An arm of weight zero is never picked."""
    cumulative = _running_totals(weights)
    point = uniform[:, None] * cumulative[:, -1:]
    arms_passed: Ints = (cumulative <= point).sum(axis=1)
    return arms_passed


def _running_totals(weights: Floats | Ints) -> Floats | Ints:
    """`cumsum` along the arms. For many trials, the same additions go far faster an arm at a time."""
    if len(weights) < _MANY_TRIALS:
        return weights.cumsum(axis=1)
    totals = weights.copy(order="F")
    for arm in range(1, totals.shape[1]):
        totals[:, arm] += totals[:, arm - 1]
    return totals


def uniforms(secret: bytes, sequence: int) -> tuple[float, float]:
    """Two numbers in [0, 1) for assignment `sequence` (from 1): one picks the arm, one the size of a new block.

    They are the top 53 bits of the first and second eight bytes of HMAC-SHA256(secret, decimal sequence).
    """
    digest = hmac.digest(secret, str(sequence).encode(), "sha256")
    return _fraction(digest[:8]), _fraction(digest[8:16])


def _fraction(eight_bytes: bytes) -> float:
    top_bits = int.from_bytes(eight_bytes) >> 11
    return top_bits / 2**53


def secret_from_seed(seed: int) -> bytes:
    """The secret of a simulated trial that was given a seed."""
    return hashlib.sha256(f"iabtrial seed {seed}".encode()).digest()
