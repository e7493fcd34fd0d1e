"""Gives every trial that a test creates the same secret, and so the same allocations, in every run.

The service has no way to seed a live trial, and must have none, so this replaces its source of random bytes.
`seeding.py` imports this module, and puts its folder on PYTHONPATH so that every subprocess loads it at start-up.

The file that SEED_FILE names holds the name of the running test and a mark for each trial that it has created. Its hash
is the next secret, whichever process asks.
"""

import hashlib
import os
import secrets
import sys
from pathlib import Path

SEED_FILE = "TRIAL_SEED_FILE"
_random_bytes = secrets.token_bytes


def _token_bytes(count=None):
    caller = sys._getframe(1).f_globals.get("__name__", "")
    if SEED_FILE not in os.environ or not caller.startswith("iabtrial.trials."):
        return _random_bytes(count)
    with Path(os.environ[SEED_FILE]).open("a+b", buffering=0) as file:
        file.write(b"+")
        length = file.tell()  # Another process may add its own mark at any moment.
        file.seek(0)
        return hashlib.shake_256(file.read(length)).digest(count)


secrets.token_bytes = _token_bytes
