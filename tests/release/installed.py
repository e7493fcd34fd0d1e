"""Uses an installed iabtrial from an empty directory. `.ci/install-check` runs it, with no test dependencies."""

import json
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import httpx

import iabtrial
from iabtrial.client import Client

COMMAND = Path(sys.executable).with_name("iabtrial")


def run(line):
    return subprocess.run([COMMAND, *line.split()], check=True, stdout=subprocess.PIPE, text=True, timeout=300).stdout


assert Path(iabtrial.__file__).is_relative_to(sys.prefix) and find_spec("pytest") is None
serve = [COMMAND, "serve", "--port", "0", "--workers", "2"]
server = subprocess.Popen(serve, stdout=subprocess.PIPE, text=True, env={"IABTRIAL_LOG_LEVEL": "error"})
try:
    token, url = (server.stdout.readline().split()[-1] for _ in range(2))
    run(f"simulate --url {url} --token {token} --trial-id t --population kallus-2 --participants 120 --json")
    for page in ("/", "/docs"):
        html = httpx.get(url + page, follow_redirects=True).raise_for_status().text
        assets = re.findall(r'<(?:link|script)[^>]* (?:href|src)="(/[^"]+)"', html)
        assert assets and all(httpx.get(url + asset).is_success for asset in assets), page
    with Client(url, token) as client:
        client.close_trial("t", "Done")
        Path("t.csv").write_bytes(client.export("t"))
        Path("t.zip").write_bytes(client.archive("t"))
finally:
    server.terminate()
    server.wait(30)

assert json.loads(run("analyze t.csv --json --report analysis.html"))["n"] == 120
design = run("design --population refused --policy 2sls-directed --participants 200 --replicates 20 --report d.html")
assert "uniform" in design
assert all("<svg" in Path(report).read_text() for report in ("analysis.html", "d.html"))
assert all(json.loads(run(f"verify {trial} --json"))["assignments"] == 120 for trial in ("t", "t.zip"))
print(f"Installed and working on Python {sys.version.split()[0]}.")
