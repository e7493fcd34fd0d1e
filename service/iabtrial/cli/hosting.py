"""Running the application under uvicorn: in the foreground for `serve`, or in a thread for `simulate`."""

import ipaddress
import os
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from tempfile import TemporaryDirectory

import uvicorn
from pydantic import SecretStr
from uvicorn.supervisors import Multiprocess

from iabtrial.api.observability import logging_config
from iabtrial.errors import InvalidInput
from iabtrial.identity.tokens import ensure_admin
from iabtrial.server import create_app
from iabtrial.settings import Settings
from iabtrial.store.migrate import open_database

IDLE_SECONDS = 75
"""Longer than clients and proxies keep an idle connection, so that none is closed just as a request sets out on it."""


def listen(host: str, port: int) -> tuple[socket.socket, str]:
    """A listening socket and its URL. Connections queue on it until the application is up."""
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        raise InvalidInput(f"Cannot listen on {host} port {port}: {error.strerror}. Try another --port.") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    name = {"0.0.0.0": "127.0.0.1", "::": "[::1]"}.get(host, f"[{host}]" if ":" in host else host)
    return listener, f"http://{name}:{listener.getsockname()[1]}"


def trusted_proxies(settings: Settings) -> list[str] | None:
    """The proxies' addresses, checked, since uvicorn would take a mistyped one in silence and trust nobody."""
    if settings.trusted_proxies is None:
        return None
    entries = [entry.strip() for entry in settings.trusted_proxies.split(",")]
    for entry in entries:
        try:
            ipaddress.ip_network(entry)
        except ValueError:
            message = f"IABTRIAL_TRUSTED_PROXIES: {entry!r} is not an address or a network, such as 10.0.0.0/24."
            raise InvalidInput(message) from None
    return entries


def run(listener: socket.socket, workers: int, log_level: str, proxies: list[str] | None = None) -> None:
    """Serve until interrupted."""
    config = uvicorn.Config(
        "iabtrial.server:create_app",
        factory=True,
        workers=workers,
        timeout_keep_alive=IDLE_SECONDS,
        log_config=logging_config(log_level),
        access_log=False,  # It would print URLs, which can hold participant IDs and secrets.
        server_header=False,
        forwarded_allow_ips=proxies,
        ws="none",
        timeout_graceful_shutdown=10,
        timeout_worker_healthcheck=60,
    )
    with suppress(KeyboardInterrupt):
        if workers == 1:
            uvicorn.Server(config).run([listener])
            return
        with TemporaryDirectory() as directory:
            os.environ["PROMETHEUS_MULTIPROC_DIR"] = directory
            Multiprocess(config, sockets=[listener]).run()


@contextmanager
def in_background(settings: Settings) -> Iterator[str]:
    """The URL of a service that runs on loopback, in a thread, for as long as the block does."""
    listener, url = listen("127.0.0.1", 0)
    app = create_app(settings)
    config = uvicorn.Config(app, log_config=None, access_log=False, ws="none", timeout_keep_alive=IDLE_SECONDS)
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    thread.start()
    try:
        yield url
    finally:
        server.should_exit = True
        thread.join()
        listener.close()


@contextmanager
def temporary_service() -> Iterator[tuple[str, str]]:
    """The URL and admin token of a service with a database that is deleted afterwards."""
    with TemporaryDirectory() as directory:
        database_url = f"sqlite:///{directory}/iabtrial.db"
        database = open_database(database_url)
        token = ensure_admin(database, None) or ""
        database.close()
        with in_background(Settings(database_url=SecretStr(database_url))) as url:
            yield url, token
