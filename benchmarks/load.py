"""Bounded load on a loopback server, from a client light enough to leave the cores to the server."""

import asyncio
import json
import re
import time
from contextlib import contextmanager
from tempfile import TemporaryDirectory

from tests.support.postgres import Postgres
from tests.support.processes import ADMIN_TOKEN


@contextmanager
def databases():
    """For each kind of database, a function that gives the URL of a new one."""
    with TemporaryDirectory() as directory, Postgres() as postgres:
        yield {"SQLite": lambda: f"sqlite:///{directory}/{time.time_ns()}.db", "PostgreSQL": postgres.new_database}


def post(server, requests, clients=1):
    """Send each (path, body) once. Gives the seconds that each took, and the seconds for all."""
    seconds, waiting = [0.0] * len(requests), enumerate(requests)

    async def client():
        reader, writer = await asyncio.open_connection("127.0.0.1", server.port)
        for number, (path, body) in waiting:
            text, started = json.dumps(body), time.perf_counter()
            writer.write(
                f"POST {path} HTTP/1.1\r\nHost: 127.0.0.1\r\nAuthorization: Bearer {ADMIN_TOKEN}\r\n"
                f"Content-Type: application/json\r\nContent-Length: {len(text)}\r\n\r\n{text}".encode()
            )
            head = await reader.readuntil(b"\r\n\r\n")
            reply = await reader.readexactly(int(re.search(rb"content-length: (\d+)", head)[1]))
            assert head.startswith(b"HTTP/1.1 20"), reply
            seconds[number] = time.perf_counter() - started
        writer.close()

    async def everyone():
        async with asyncio.timeout(300):
            await asyncio.gather(*[client() for _ in range(clients)])

    started = time.perf_counter()
    asyncio.run(everyone())
    return seconds, time.perf_counter() - started


def assignment(trial, participant):
    return f"/trials/{trial}/assign", {"participant_id": participant}


def outcome(trial, participant, value):
    return "/outcome", {"trial_id": trial, "participant_id": participant, "treatment": "control", "outcome": value}
