"""A program written for the released client, which calls its every method. Only that release is on its path.

python old_program.py URL TOKEN REDCAP_SETTINGS
"""

import inspect
import json
import sys
import zipfile
from io import BytesIO
from pathlib import Path

import pytest

import iabtrial
from iabtrial.client import Client
from iabtrial.errors import Conflict, Forbidden, InvalidInput, NotFound, Unauthenticated
from tests.support.redcap import wait_for

TRIAL = "old-program"
ARMS = ["control", "low", "high"]
PLACE = {"site": "North", "strata": {"sex": "f"}}


class Watched:
    """A client that notes which of its methods are used."""

    def __init__(self, client):
        self.client = client
        self.used = set()

    def __getattr__(self, name):
        self.used.add(name)
        return getattr(self.client, name)


def enrol(client):
    design = {"id": TRIAL, "arms": ARMS, "sites": ["North"], "strata": {"sex": ["f", "m"]}, "burn_in": 6}
    created = client.create_trial(design | {"mode": "simulation", "seed": 1})
    assert (created.policy["name"], created.planned_size) == ("2sls-directed", 1000)
    assert TRIAL in [trial.id for trial in client.trials()]
    for number in range(30):
        assignment = client.assign(TRIAL, f"P/{number}", **PLACE)
        outcome = ARMS.index(assignment.arm) + number % 5
        assert client.record(TRIAL, f"P/{number}", treatment=assignment.arm, outcome=outcome).status == "complete"
    assert client.assign(TRIAL, "p/29", **PLACE) == assignment
    assert client.participant(TRIAL, "P/29").arm == assignment.arm


def change_participants(client):
    with pytest.raises(Conflict) as refusal:
        client.record(TRIAL, "P/0", outcome=9)
    assert (refusal.value.field, refusal.value.details["revision"]) == ("reason", 1)
    assert client.record(TRIAL, "P/0", outcome=9, reason="Typo", revision=1).outcome == 9
    assert client.retract(TRIAL, "P/1", "outcome", "Another person's", revision=1).status == "pending"
    assert client.mark_missing(TRIAL, "P/2", "Lost", revision=1).status == "missing"
    assert client.withdraw(TRIAL, "P/3", "Moved").status == "withdrawn"
    assert client.withdraw(TRIAL, "P/3", "Moved").revision == 2
    assert client.mark_in_error(TRIAL, "P/4", "Not eligible").status == "in_error"
    assert client.reinstate(TRIAL, "P/4", "Was eligible").status == "complete"

    file = b"id,score\nP/1,7.5\n"
    mapping = {"participant_column": "id", "outcome_column": "score"}
    assert not client.import_file(TRIAL, file, mapping, dry_run=True).saved
    assert client.import_file(TRIAL, file, mapping, reason="From the laboratory").saved
    assert client.participant(TRIAL, "P/1").outcome == 7.5
    with pytest.raises(InvalidInput) as refusal:
        client.import_file(TRIAL, b"id,score\nNobody,1\n", mapping)
    assert len(refusal.value.details["problems"]) == 1
    with pytest.raises(NotFound):
        client.participant(TRIAL, "Nobody")


def read(client):
    assert len(list(client.participants(TRIAL))) == 30
    assert sum(client.estimates(TRIAL).completed) == 29
    assert len(client.analysis(TRIAL).contrasts) == 2
    assert [entry.kind for entry in client.audit(TRIAL)][:3] == ["trial_created", "assigned", "recorded"]
    assert "<svg" in client.report(TRIAL)
    for format in ("csv", "odm", "fhir"):
        assert b"P/29" in client.export(TRIAL, format)
    assert client.request("GET", f"/trials/{TRIAL}").json()["enrolled"] == 30


def use_a_token(client, url):
    issued = client.issue_token("Nurse", "coordinator", trial_id=TRIAL, site="North")
    with Client(url, issued.token) as nurse:
        assert nurse.trial(TRIAL).policy is None
        assert nurse.assign(TRIAL, "N1", strata={"sex": "m"}).arm in ARMS
        assert nurse.record(TRIAL, "N1", treatment="off_protocol", outcome=1).status == "complete"
        with pytest.raises(Forbidden):
            nurse.estimates(TRIAL)
        client.revoke_token(issued.id)
        with pytest.raises(Unauthenticated):
            nurse.trial(TRIAL)


def use_redcap(client, settings):
    """The project holds one eligible record, R1, with the score 2."""
    trial = client.create_trial({"id": "old-program-redcap", "arms": ARMS}).id
    client.assign(trial, "R1")
    client.record(trial, "R1", outcome=1)
    client.check_redcap(trial, settings)
    first_url = client.connect_redcap(trial, settings).trigger_url
    assert client.replace_redcap_trigger(trial).trigger_url not in (None, first_url)
    client.sync_redcap(trial)
    [conflict] = wait_for(lambda: list(client.redcap_problems(trial)))
    client.settle_redcap_conflict(trial, conflict, "redcap", "Checked against the source")
    wait_for(lambda: client.participant(trial, "R1").outcome == 2)
    wait_for(lambda: client.redcap_status(trial).written == 1)
    client.disconnect_redcap(trial, "Done")


def conduct(client):
    assert client.amend(TRIAL, {"policy": "uniform"}, "Version 2").policy["name"] == "uniform"
    assert client.close_arm(TRIAL, "low", "Safety").closed_arms == ["low"]
    assert client.pause(TRIAL, "Review").status == "paused"
    with pytest.raises(Conflict) as refusal:
        client.assign(TRIAL, "Late", **PLACE)
    assert refusal.value.details["trial_status"] == "paused"
    assert client.resume(TRIAL, "Reviewed").status == "open"
    assert client.close_trial(TRIAL, "Done").status == "closed"
    assert client.lock(TRIAL, "Done").ledger_head == client.trial(TRIAL).ledger_head
    assert zipfile.ZipFile(BytesIO(client.archive(TRIAL))).testzip() is None


def main(url, token, settings, *later_steps):
    assert Path(iabtrial.__file__).is_relative_to(Path.cwd()), iabtrial.__file__
    client = Watched(Client(url, token))
    enrol(client)
    change_participants(client)
    read(client)
    use_a_token(client, url)
    use_redcap(client, json.loads(settings))
    conduct(client)
    for step in later_steps:
        step(client)
    client.close()
    methods = {name for name, _ in inspect.getmembers(Client, inspect.isfunction) if not name.startswith("_")}
    assert client.used == methods, methods - client.used


if __name__ == "__main__":
    main(*sys.argv[1:])
