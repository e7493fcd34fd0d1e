"""A design that opts into nothing new gets the released allocations, analyses and interim decisions exactly."""

import json
import re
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


def is_corrected(analysis, path, old, new):
    """Whether a figure of today's analysis differs in one of the three ways in which the released one was wrong."""
    final = (analysis["plan"] or {}).get("final")
    if re.search(r"interval\[[01]\]$", path) and ".looks" not in path:
        # An interval ran beyond what is possible.
        return analysis["outcome"]["scale"]["largest"] == abs(new) < abs(old)
    if arm := re.search(r"flow\[(\d)\]\.withdrawn$", path):
        # Those who withdrew with some follow-up were not counted.
        return new - old == analysis["flow"][int(arm[1])]["partly_followed"]
    if path.endswith("overturned_by"):
        # A tipping point was judged at an interim boundary, or left out those censored early.
        return bool(analysis["survival"] or (final and final["ended_by"] == "efficacy"))
    return False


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
        assert list(differences(trial["estimates"], new[name]["estimates"], name)) == []
        changed = differences(trial["analysis"], new[name]["analysis"], name)
        assert [each for each in changed if not is_corrected(new[name]["analysis"], *each)] == []
    entries = [entry for trial in old.values() for entry in trial["ledger"]]
    assert {entry.get("decision") for entry in entries} >= {"continue", "efficacy", "futility"}
    assert {entry.get("rule") for entry in entries} >= {"superiority", "maximum_size"}
    assert any(entry.get("dropped") for entry in entries)
