"""A design that opts into nothing new gets the released allocations, analyses and interim decisions exactly."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.release.test_old_client import extract_release
from tests.support.processes import ADMIN_TOKEN, Server, environment

RELEASE = "8a46a8a"
PROGRAM = Path(__file__).with_name("seeded_trials.py")


def answers(server, released):
    command = [sys.executable, PROGRAM, server.url, ADMIN_TOKEN]
    run = subprocess.run(command, env=environment() | released, capture_output=True, text=True, timeout=900)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def is_prose(value):
    if isinstance(value, list):
        return bool(value) and all(map(is_prose, value))
    return isinstance(value, str) and " " in value


def differences(old, new, path):
    """Where a released figure or code has changed. Fields may be added, and sentences reworded."""
    if is_prose(old) and is_prose(new):
        return
    if isinstance(old, dict) and isinstance(new, dict):
        for name, value in old.items():
            yield from differences(value, new.get(name, "absent"), f"{path}.{name}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, f"{path}[{index}]")
    elif old != new:
        yield path, old, new


def ledger(trial):
    return [entry | {"assignment_id": None, "format": None} for entry in trial["ledger"]]


@pytest.mark.slow
def test_seeded_trials_of_every_policy_and_kind_go_as_they_did(new_database_url, tmp_path):
    extract_release(tmp_path, RELEASE)
    released = {"PYTHONPATH": str(tmp_path / "service")}
    with (
        Server(new_database_url("sqlite"), variables=released) as old_server,
        Server(new_database_url("sqlite")) as new_server,
        ThreadPoolExecutor() as pool,
    ):
        old, new = pool.map(answers, [old_server, new_server], [released, released])

    for name, trial in old.items():
        assert (trial["ledger"][0]["format"], new[name]["ledger"][0]["format"]) == (2, 3)
        assert ledger(trial) == ledger(new[name]), name
        for part in ("analysis", "estimates"):
            assert list(differences(trial[part], new[name][part], f"{name} {part}")) == []
    entries = [entry for trial in old.values() for entry in trial["ledger"]]
    assert {entry.get("decision") for entry in entries} >= {"continue", "efficacy", "futility"}
    assert {entry.get("rule") for entry in entries} >= {"superiority", "maximum_size"}
    assert any(entry.get("dropped") for entry in entries)
