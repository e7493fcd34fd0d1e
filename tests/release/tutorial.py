"""Follows docs/tutorial.md in the current folder, with the iabtrial that is installed beside this Python.

Each `sh` and `python` block is run as it is written. Each paragraph of a `text` block must be in what the block before
it printed. `.ci/install-check` runs this with no test dependencies.
"""

import io
import os
import re
import subprocess
import sys
from contextlib import ExitStack, redirect_stdout
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "tutorial.md"
USUAL_URL = "http://127.0.0.1:8000"


class Reader:
    def __init__(self, stack):
        self._stack = stack
        self._url = None
        self._names = {}
        self._printed = ""

    def sh(self, script):
        if script == "iabtrial serve\n":
            self._serve()
        else:
            self._printed = subprocess.check_output(["sh", "-ec", script], text=True, timeout=600)

    def python(self, code):
        with redirect_stdout(io.StringIO()) as output:
            exec(code.replace(USUAL_URL, self._url), self._names)
        self._printed = output.getvalue()

    def text(self, shown):
        printed = " ".join(self._printed.split())
        for paragraph in shown.split("\n\n"):
            assert " ".join(paragraph.split()) in printed, f"The page has:\n{paragraph}\nPrinted:\n{self._printed}"

    def _serve(self):
        server = subprocess.Popen(["iabtrial", "serve", "--port", "0"], stdout=subprocess.PIPE, text=True)
        self._stack.enter_context(server)
        self._stack.callback(server.terminate)
        os.environ["IABTRIAL_TOKEN"] = server.stdout.readline().split()[-1]
        self._url = server.stdout.readline().split()[-1]


def follow():
    for name in [name for name in os.environ if name.startswith("IABTRIAL_")]:
        del os.environ[name]
    os.environ["IABTRIAL_LOG_LEVEL"] = "error"
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    blocks = re.findall(r"```(\w+)\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)
    with ExitStack() as stack:
        reader = Reader(stack)
        for language, block in blocks:
            getattr(reader, language)(block)
    print(f"Followed {len(blocks)} blocks of the tutorial.")


if __name__ == "__main__":
    follow()
