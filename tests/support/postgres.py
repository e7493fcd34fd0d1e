"""The system's PostgreSQL as a server of our own on loopback, which tests can stop abruptly and start again."""

import os
import shutil
import socket
import subprocess
import tempfile
import uuid
from pathlib import Path

import psycopg


def _programs():
    """The folder of PostgreSQL's programs. Debian keeps them off the PATH."""
    on_path = shutil.which("initdb")
    if on_path:
        return Path(on_path).resolve().parent
    installed = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    return installed[-1].parent if installed else None


PROGRAMS = _programs()
ABSENT = "PostgreSQL's server is not installed. On Debian: apt install postgresql"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Postgres:
    def __init__(self):
        if PROGRAMS is None:
            raise RuntimeError(ABSENT)
        self.root = Path(tempfile.mkdtemp(prefix="iabtrial-postgres-"))
        self.port = free_port()
        # PostgreSQL refuses to run as root.
        self._user = "nobody" if hasattr(os, "geteuid") and os.geteuid() == 0 else None
        if self._user:
            shutil.chown(self.root, self._user)

    def __enter__(self):
        self.run("initdb", "-D", "data", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync")
        self.start()
        return self

    def __exit__(self, *exception):
        if (self.root / "data/postmaster.pid").exists():
            self.crash()
        shutil.rmtree(self.root)

    def run(self, program, *arguments, **options):
        command = [PROGRAMS / program, *arguments]
        return subprocess.run(command, cwd=self.root, user=self._user, check=True, stdout=subprocess.PIPE, **options)

    def start(self):
        options = f"-p {self.port} -c listen_addresses=127.0.0.1 -c unix_socket_directories="
        self.run("pg_ctl", "-D", "data", "-l", "log", "-o", options, "-w", "start")

    def crash(self):
        """Stop with no checkpoint, so that the next start has to recover from the write-ahead log."""
        self.run("pg_ctl", "-D", "data", "-m", "immediate", "-w", "stop")

    def url(self, name="postgres"):
        return f"postgresql://postgres@127.0.0.1:{self.port}/{name}"

    def execute(self, statement):
        with psycopg.connect(self.url(), autocommit=True) as connection:
            connection.execute(statement)

    def new_database(self):
        name = f"test_{uuid.uuid4().hex}"
        self.execute(f"CREATE DATABASE {name}")
        return self.url(name)
