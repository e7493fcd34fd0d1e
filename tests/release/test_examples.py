"""The examples in the README and the manual run as they are written."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.processes import ADMIN_TOKEN

ROOT = Path(__file__).parents[2]


def example(page, language, word):
    blocks = re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    return next(block for block in blocks if word in block)


def test_the_curl_example(sqlite_service):
    script = example("README.md", "sh", "curl").replace("http://127.0.0.1:8000", sqlite_service.url)
    output = subprocess.check_output(["sh", "-ec", script], env=os.environ | {"TOKEN": ADMIN_TOKEN}, text=True)
    participant = sqlite_service.client.participant("pilot", "P-001")
    assert (participant.treatment, participant.outcome) == ("control", 62.5)
    assert participant.assignment_id in output and '"decision":"continue"' in output


def test_the_client_example(sqlite_service):
    exec(example("docs/running-a-trial.md", "python", "Client"), {"url": sqlite_service.url, "token": ADMIN_TOKEN})
    assert sqlite_service.client.participant("sleep", "P-001").outcome == 41


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    subprocess.run([sys.executable, Path(__file__).with_name("tutorial.py")], cwd=tmp_path, check=True, timeout=900)
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "CONSORT" in report and "−9.13" in report
