"""The `iabtrial` command as real processes."""

import os
import signal
import subprocess
import sys
import tempfile

import httpx

ADMIN_TOKEN = "iab_admin-token-for-tests-0123456789abcdef"
COMMAND = [sys.executable, "-m", "iabtrial"]


def environment(**settings):
    """This environment, with exactly these IABTRIAL_ settings."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("IABTRIAL_")}
    return inherited | {f"IABTRIAL_{name.upper()}": value for name, value in settings.items() if value is not None}


def iabtrial(*arguments, cwd=None, **settings):
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(command, env=environment(**settings), cwd=cwd, capture_output=True, text=True, timeout=300)


class Server:
    """`iabtrial serve` on loopback. It keeps its port when it is killed and started again."""

    def __init__(
        self, database_url, *arguments, command=(*COMMAND, "serve"), cwd=None, port=0, variables=(), **settings
    ):
        self._command = [*command, *arguments]
        self._options = {"env": environment(**{"database_url": database_url, "admin_token": ADMIN_TOKEN} | settings)}
        self._options["env"].update(variables)
        self._options["cwd"] = cwd
        self._log = tempfile.NamedTemporaryFile("a+")  # noqa: SIM115
        self.port = port
        self.output = ""

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *exception):
        self.kill(signal.SIGTERM)
        self._log.close()

    def launch(self):
        self.process = subprocess.Popen(
            [*self._command, "--port", str(self.port)],
            stdout=subprocess.PIPE,
            stderr=self._log,
            text=True,
            start_new_session=True,
            **self._options,
        )

    def wait_until_ready(self):
        self.url = self.read_until("Serving at ").split()[-1]
        self.port = httpx.URL(self.url).port
        httpx.get(f"{self.url}/healthz", timeout=60).raise_for_status()
        return self

    def start(self):
        self.launch()
        return self.wait_until_ready()

    def read_until(self, start):
        for line in self.process.stdout:
            self.output += line
            if line.startswith(start):
                return line
        raise AssertionError(f"The service ended before it printed {start!r}:\n{self.output}{self.log()}")

    def kill(self, how=signal.SIGKILL):
        if self.process.poll() is None:
            os.killpg(self.process.pid, how)
        self.process.wait(30)
        self.process.stdout.close()

    def log(self):
        self._log.seek(0)
        return self._log.read()
