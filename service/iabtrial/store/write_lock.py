"""One writer at a time for a SQLite file, among all threads and processes.

SQLite before 3.51.3 can corrupt a WAL database when two processes write and checkpoint at the same instant.
Checkpoints run inside a commit, so one lock around each write transaction rules that out.
"""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import filelock


class WriteLock:
    def __init__(self, database: Path) -> None:
        self._threads = threading.Lock()
        self._next, self._lock = f"{database}-next", f"{database}-lock"

    @contextmanager
    def held(self, seconds: float) -> Iterator[None]:
        """Raises `filelock.Timeout` when the lock is not free in time."""
        deadline = time.monotonic() + seconds
        if not self._threads.acquire(timeout=seconds):
            raise filelock.Timeout(self._lock)
        with ExitStack() as stack:
            stack.callback(self._threads.release)
            # Whoever waits holds the first lock, so that a busy process cannot take the second again and again.
            with _locked(self._next, deadline):
                stack.enter_context(_locked(self._lock, deadline))
            yield


@contextmanager
def _locked(path: str, deadline: float) -> Iterator[None]:
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
    try:
        while not filelock.lock_descriptor(descriptor, blocking=False):
            if time.monotonic() > deadline:
                raise filelock.Timeout(path)
            time.sleep(0.001)
        try:
            yield
        finally:
            filelock.unlock_descriptor(descriptor)
    finally:
        os.close(descriptor)
