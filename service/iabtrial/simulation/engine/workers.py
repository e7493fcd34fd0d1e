"""Where batches of replicates run: in this process, on local cores, or on a Dask cluster."""

import multiprocessing
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

from iabtrial import __version__
from iabtrial.errors import IabtrialError, InvalidInput, Unavailable

Map = Callable[..., Iterator[Any]]
"""Like the built-in `map`: results come in the order of the arguments."""

CONNECT_SECONDS = 10


@contextmanager
def local_cores(workers: int) -> Iterator[Map]:
    if workers == 1:
        yield map
        return
    # Forking spares each worker the imports, but is safe only on Linux and before any thread has started.
    method = "fork" if sys.platform == "linux" and threading.active_count() == 1 else "spawn"
    pool = ProcessPoolExecutor(
        workers, multiprocessing.get_context(method), signal.signal, (signal.SIGINT, signal.SIG_DFL)
    )
    try:
        yield pool.map
    except BrokenExecutor:
        raise IabtrialError("A worker process died, perhaps for lack of memory. Try fewer --workers.") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _installed_version() -> str:
    return __version__


@contextmanager
def cluster(address: str) -> Iterator[Map]:
    try:
        from distributed import Client, KilledWorker
        from distributed.client import ClosedClientError, FutureCancelledError
        from distributed.comm.core import CommClosedError
    except ImportError:
        raise InvalidInput("--scheduler needs Dask. Install it with: pip install 'iabtrial[cluster]'") from None
    connect: Callable[..., Any] = Client
    try:
        client = connect(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise Unavailable(f"Could not reach a Dask scheduler at {address}: {error}") from None
    try:
        with client:
            _check_workers(client, address)
            yield client.get_executor(pure=False).map
    except KilledWorker:
        raise Unavailable("Dask workers died while they ran the study, perhaps for lack of memory.") from None
    except (CancelledError, FutureCancelledError, ClosedClientError, CommClosedError):
        raise Unavailable(
            f"The Dask scheduler at {address} went away before the study was done. "
            "Run it again: the same seed gives the same results."
        ) from None


def _check_workers(client: Any, address: str) -> None:
    try:
        client.wait_for_workers(1, timeout=CONNECT_SECONDS)
        versions = set(client.run(_installed_version).values())
    except TimeoutError:
        raise Unavailable(f"The Dask scheduler at {address} has no workers.") from None
    except ImportError:
        versions = set()
    if versions != {__version__}:
        raise InvalidInput(f"Every Dask worker needs iabtrial {__version__} installed, as here.")
