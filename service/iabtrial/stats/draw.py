"""The random numbers behind an assignment. Stored trials replay from these, so they never change."""

import hashlib
import hmac


def uniforms(secret: bytes, sequence: int) -> tuple[float, float]:
    """Two numbers in [0, 1) for assignment `sequence` (from 1): one picks the arm, one the size of a new block.

    They are the top 53 bits of the first and second eight bytes of HMAC-SHA256(secret, decimal sequence).
    """
    digest = hmac.digest(secret, str(sequence).encode(), "sha256")
    return (int.from_bytes(digest[:8]) >> 11) / 2**53, (int.from_bytes(digest[8:16]) >> 11) / 2**53


def secret_from_seed(seed: int) -> bytes:
    """The secret of a simulated trial that was given a seed."""
    return hashlib.sha256(f"iabtrial seed {seed}".encode()).digest()
