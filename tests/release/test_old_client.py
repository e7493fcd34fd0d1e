"""A program on the released client works against this service."""

import json
import os
import subprocess
import sys
import zipfile
from io import BytesIO
from pathlib import Path

import pytest

from iabtrial.verification.verify import verify_trial
from tests.shared import cannot_run
from tests.support.processes import ADMIN_TOKEN, environment
from tests.support.redcap import Redcap
from tests.support.service import running_service

RELEASES = {"57e1411": "old_program.py", "8a46a8a": "old_program_2.py"}
HERE = Path(__file__).parent


def extract_release(folder, release):
    command = ["git", "archive", "--format=zip", release, "service", "migrations", "tests/__init__.py", "tests/support"]
    try:
        archive = subprocess.run(command, cwd=HERE.parents[1], capture_output=True, check=True).stdout
    except (FileNotFoundError, subprocess.CalledProcessError) as error:
        cannot_run(f"This needs git, and a clone that holds the commit {release} (try git fetch --unshallow): {error}")
    zipfile.ZipFile(BytesIO(archive)).extractall(folder)


@pytest.fixture
def sqlite_service(new_database_url):
    """A service of its own, since the programs choose their trials' IDs and change rules for everyone."""
    with running_service(new_database_url("sqlite")) as service:
        yield service


@pytest.mark.parametrize("release", RELEASES)
def test_a_program_on_a_released_client_can_call_every_method(sqlite_service, tmp_path, release):
    extract_release(tmp_path, release)
    variables = environment() | {"PYTHONPATH": os.pathsep.join([str(tmp_path / "service"), str(tmp_path)])}
    with Redcap() as project:
        project.save("R1", "screening", eligible="1")
        project.save("R1", "result", score="2")
        program = [HERE / RELEASES[release], sqlite_service.url, ADMIN_TOKEN, json.dumps(project.settings())]
        run = subprocess.run(
            [sys.executable, *program], cwd=tmp_path, env=variables, capture_output=True, text=True, timeout=300
        )
        assert run.returncode == 0, run.stderr
        assert project.arm("R1") == sqlite_service.client.participant("old-program-redcap", "R1").arm
    assert verify_trial(sqlite_service.database, "old-program").assignments == 31
