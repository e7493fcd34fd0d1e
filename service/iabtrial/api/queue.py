"""First come, first served, for the writes that sites wait on."""

import asyncio
from collections.abc import Callable
from typing import Annotated, TypeVar
from weakref import WeakValueDictionary

from fastapi import Depends, Request
from starlette.concurrency import run_in_threadpool

from iabtrial.errors import Unavailable
from iabtrial.store import database

Result = TypeVar("Result")
AT_ONCE = 2
"""One request holds the trial's lock, and one stands ready to take it."""


class TrialQueues:
    """A trial takes one write at a time. Threads that all waited for its lock would be served in no fair order, and
    could use up the threads and connections that other trials need. Only the database's lock keeps data right."""

    def __init__(self) -> None:
        self._queues: WeakValueDictionary[str | None, asyncio.Semaphore] = WeakValueDictionary()

    async def run(self, trial_id: str | None, work: Callable[[], Result]) -> Result:
        queue = self._queues.setdefault(trial_id, asyncio.Semaphore(AT_ONCE))
        try:
            async with asyncio.timeout(database.WAIT_SECONDS if queue.locked() else None):
                await queue.acquire()
        except TimeoutError:
            raise Unavailable(database.BUSY) from None
        try:
            return await run_in_threadpool(work)
        finally:
            queue.release()


async def _queues(request: Request) -> TrialQueues:
    queues: TrialQueues = request.app.state.queues
    return queues


Queues = Annotated[TrialQueues, Depends(_queues)]
