"""A first-come, first-served queue for each trial, for the writes that sites wait on: assignments and outcomes."""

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

    async def assign_batch(self, database: Database, trial_id: str) -> None:
        """Assign those who have waited longest, in one transaction, and give each their answer."""
        futures = list(islice(self.enrolments, MAX_BATCH))
        requests = [self.enrolments.pop(future) for future in futures]
        # This answer stands only if the task is cancelled.
        results: list[AssignedReply | Exception] = [Unavailable(BUSY)] * len(futures)
        try:
            results = await run_in_threadpool(assign_each, database, trial_id, requests)
        except Exception as error:
            results = [error] * len(futures)
        finally:
            for future, result in zip(futures, results, strict=True):
                future.set_result(result)


class TrialQueues:
    """Makes a trial's writes wait their turn, without holding a thread or a connection.

    A trial takes one write at a time. Threads that all waited for its lock would be served in no fair order, and
    could use up what other trials need. This is for fairness only: the database's lock keeps the data right.
    """

    def __init__(self) -> None:
        self._queues: WeakValueDictionary[str | None, _Queue] = WeakValueDictionary()

    async def run(self, trial_id: str | None, work: Callable[[], Result]) -> Result:
        async with self._queues.setdefault(trial_id, _Queue()).turn():
            return await run_in_threadpool(work)

    async def assign(self, database: Database, actor: Actor, trial_id: str, request: Enrolment) -> AssignedReply:
        """Assign a participant. A request that gets a turn also serves those behind it, so a rush shares one commit."""
        queue = self._queues.setdefault(trial_id, _Queue())
        mine = asyncio.get_running_loop().create_future()
        queue.enrolments[mine] = actor, request
        try:
            async with queue.turn():
                while mine in queue.enrolments:
                    await queue.assign_batch(database, trial_id)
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
