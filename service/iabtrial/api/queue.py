"""First come, first served, for the writes that sites wait on."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from itertools import islice
from typing import Annotated, TypeVar
from weakref import WeakValueDictionary

from fastapi import Depends, Request
from starlette.concurrency import run_in_threadpool

from iabtrial.domain.roles import Actor
from iabtrial.errors import Unavailable
from iabtrial.messages.participants import Enrolment
from iabtrial.store.database import BUSY, WAIT_SECONDS, Database
from iabtrial.trials.enrolment import AssignedReply, assign_each

Result = TypeVar("Result")
AT_ONCE = 2
"""One request holds the trial's lock, and one stands ready to take it."""
MAX_BATCH = 50


class _Queue:
    def __init__(self) -> None:
        self._turns = asyncio.Semaphore(AT_ONCE)
        self.enrolments: dict[asyncio.Future[AssignedReply | Exception], tuple[Actor, Enrolment]] = {}

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        try:
            async with asyncio.timeout(WAIT_SECONDS if self._turns.locked() else None):
                await self._turns.acquire()
        except TimeoutError:
            raise Unavailable(BUSY) from None
        try:
            yield
        finally:
            self._turns.release()


class TrialQueues:
    """A trial takes one write at a time. Threads that all waited for its lock would be served in no fair order, and
    could use up the threads and connections that other trials need. Only the database's lock keeps data right."""

    def __init__(self) -> None:
        self._queues: WeakValueDictionary[str | None, _Queue] = WeakValueDictionary()

    async def run(self, trial_id: str | None, work: Callable[[], Result]) -> Result:
        async with self._queues.setdefault(trial_id, _Queue()).turn():
            return await run_in_threadpool(work)

    async def assign(self, database: Database, actor: Actor, trial_id: str, request: Enrolment) -> AssignedReply:
        """Whoever gets a turn also assigns those who wait behind, so that a rush shares one lock and one commit."""
        queue = self._queues.setdefault(trial_id, _Queue())
        queue.enrolments[mine := asyncio.get_running_loop().create_future()] = actor, request
        try:
            async with queue.turn():
                while mine in queue.enrolments:
                    futures = list(islice(queue.enrolments, MAX_BATCH))
                    requests = [queue.enrolments.pop(future) for future in futures]
                    results: list[AssignedReply | Exception] = [Unavailable(BUSY)] * len(
                        futures
                    )  # If this is cancelled.
                    try:
                        results = await run_in_threadpool(assign_each, database, trial_id, requests)
                    except Exception as error:
                        results = [error] * len(futures)
                    finally:
                        for future, outcome in zip(futures, results, strict=True):
                            future.set_result(outcome)
        except Unavailable:
            if mine in queue.enrolments:  # Otherwise another turn has it in hand, and will give the answer.
                raise
        finally:
            queue.enrolments.pop(mine, None)
        result: AssignedReply | Exception = await asyncio.shield(mine)
        if isinstance(result, Exception):
            raise result
        return result


async def _queues(request: Request) -> TrialQueues:
    queues: TrialQueues = request.app.state.queues
    return queues


Queues = Annotated[TrialQueues, Depends(_queues)]
