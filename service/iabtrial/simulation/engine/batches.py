"""Run many replicates in batches that fit in memory: in this process, on local cores, or on a Dask cluster."""

import math
import multiprocessing
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import islice, pairwise
from typing import Any

import numpy as np

from iabtrial import __version__
from iabtrial.errors import IabtrialError, InvalidInput, Unavailable
from iabtrial.simulation.engine.measures import CURVE_POINTS, ReplicateBatch, measure_group_sequential
from iabtrial.simulation.engine.open_ended import measure_open_ended
from iabtrial.simulation.engine.scenario import Scenario

Map = Callable[..., Iterator[Any]]
"""Like the built-in `map`: results come in the order of the arguments."""

CONNECT_SECONDS = 10
_BATCH_SIZE = 500
_BATCH_FLOATS = 2 * 10**7
_PLANNED_BATCH_SIZE = 2600
_PLANNED_BATCH_PARTICIPANTS = 6 * 10**6


def simulate(
    scenarios: Sequence[Scenario],
    replicates: int,
    seed: int,
    run: Map = map,
    advance: Callable[[int], object] = lambda trials: None,
    *,
    together: bool = False,
    first: int = 0,
) -> list[ReplicateBatch]:
    """Every replicate of each scenario, on the same participants and draws. `advance` is told of trials as they end.

    `together` makes the participants only once, for group-sequential scenarios that differ in nothing about them.
    `first` is the number of the first replicate, so that a later run can have fresh ones.
    """
    groups = [scenarios] if together else [[scenario] for scenario in scenarios]
    divisions = [_divided(first, replicates, min(map(_batch_size, group))) for group in groups]
    tasks = [(group, part) for group, parts in zip(groups, divisions, strict=True) for part in parts]
    finished = run(partial(_measure, seed), *map(list, zip(*tasks, strict=True)))
    results = []
    for parts in divisions:
        done = []
        for batches, part in zip(islice(finished, len(parts)), parts, strict=True):
            done.append(batches)
            advance(len(part) * len(batches))
        results += [_joined(batches) for batches in zip(*done, strict=True)]
    return results


def _measure(seed: int, scenarios: Sequence[Scenario], replicates: range) -> list[ReplicateBatch]:
    # Once a large block has been freed, glibc keeps smaller ones for reuse, and stops faulting in fresh pages for each.
    np.empty(30 * 2**20, np.uint8)
    if scenarios[0].plan:
        return measure_group_sequential(scenarios, seed, replicates)
    return [measure_open_ended(scenario, seed, replicates) for scenario in scenarios]


def _batch_size(scenario: Scenario) -> int:
    m = len(scenario.population.arms)
    rules = scenario.rules
    if scenario.plan:
        # A group-sequential trial holds all of its participants at once.
        held = scenario.participants * (1 + len(scenario.baseline) / 4) + (2 * m**4 + scenario.strata * m) / 8
        if rules.policy.needs_running_sums:
            held *= 1 + m * m / 4
        if not scenario.kind.is_analysed_as_recorded:
            held *= 4 + m
        return min(_PLANNED_BATCH_SIZE, 1 + int(_PLANNED_BATCH_PARTICIPANTS / held))
    steps_held = min(scenario.delay + rules.update_every + rules.burn_in, scenario.participants)
    floats_per_replicate = 2 * m**4 + (steps_held + CURVE_POINTS) * (m + 4) + scenario.strata * m
    return min(_BATCH_SIZE, 1 + _BATCH_FLOATS // floats_per_replicate)


def _divided(first: int, replicates: int, size: int) -> list[range]:
    """An even number of equal batches, none above this size. The number of workers plays no part."""
    if replicates <= size // 2:
        return [range(first, first + replicates)]
    count = min(replicates, 2 * math.ceil(replicates / (2 * size)))
    ends = [first + replicates * i // count for i in range(count + 1)]
    return [range(start, stop) for start, stop in pairwise(ends)]


def _joined(batches: Sequence[ReplicateBatch]) -> ReplicateBatch:
    values = {name: np.concatenate([batch.values[name] for batch in batches]) for name in batches[0].values}
    return ReplicateBatch(values, np.sum([batch.curves for batch in batches], axis=0))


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
