"""One trial from its design study to its archive, through the command line, the console and REDCap."""

import json
import random

import pytest

from iabtrial.client import Client
from tests.support.console import signed_in
from tests.support.processes import ADMIN_TOKEN, Server, iabtrial
from tests.support.redcap import CODES, Redcap, wait_for
from tests.support.service import SECRET_KEY, admin_http

DESIGN = {
    "id": "walk",
    "arms": ["control", "low", "high"],
    "outcome": {"name": "Score", "min": 0, "max": 100},
    "max_participants": 400,
    "stopping": {"auto_pause": True},
}
MEANS = {"control": 40, "low": 45, "high": 70}
POPULATION = {
    "arms": DESIGN["arms"],
    "noise": {"kind": "normal", "sd": 5},
    "types": [
        {"share": 0.8, "takes": DESIGN["arms"], "means": list(MEANS.values())},
        {"share": 0.2, "takes": ["control"] * 3, "means": list(MEANS.values())},
    ],
}


def fares(participant, arm):
    luck = random.Random(participant)
    taken = arm if luck.random() < 0.8 else "control"
    return taken, round(luck.gauss(MEANS[taken], 5), 1)


@pytest.mark.slow
def test_a_whole_trial(tmp_path):
    def run(*arguments):
        result = iabtrial(*arguments, cwd=tmp_path)
        assert result.returncode == 0, result.stderr
        return json.loads(result.stdout)

    (tmp_path / "trial.json").write_text(json.dumps(DESIGN))
    (tmp_path / "people.json").write_text(json.dumps(POPULATION))
    study = run("design", "--trial", "trial.json", "--population", "people.json", "--replicates", 50, "--json")
    assert study["results"][0]["power"]["mean"] > 0.9

    with (
        Server(None, cwd=tmp_path, secret_key=SECRET_KEY) as server,
        Client(server.url, ADMIN_TOKEN) as admin,
        admin_http(server.url) as http,
        Redcap() as project,
    ):
        assert http.post("/trials", json=json.loads((tmp_path / "trial.json").read_text())).status_code == 201
        nurse = signed_in(http, "coordinator", "walk", name="Ward nurse")
        monitor = signed_in(http, "monitor", "walk")
        project.trigger_url = admin.connect_redcap("walk", project.settings()).trigger_url

        arm = nurse.enrol("walk", "C1")
        nurse.record("walk", "C1", treatment=arm, outcome="4")
        right = {"outcome": str(MEANS[arm]), "reason": "A digit was dropped"}
        nurse.fill("/console/trials/walk/participant/correct", right, id="C1")

        def enrol_through_redcap(records):
            for record in records:
                project.save(record, "screening", eligible="1")
            wait_for(lambda: all(map(project.arm, records)))
            for record in records:
                taken, score = fares(record, project.arm(record))
                project.save(record, "dosing", taken=CODES[taken], trigger=False)
                project.save(record, "result", score=str(score))
            wait_for(lambda: all(each.status == "complete" for each in admin.participants("walk")))

        while (trial := admin.trial("walk")).status == "open":
            enrol_through_redcap([f"R{trial.enrolled + number}" for number in range(50)])
        [crossing] = [entry.data for entry in admin.audit("walk") if entry.kind == "stopping_rule_met"]
        assert (crossing["rule"], crossing["arm"], trial.status) == ("superiority", "high", "paused")
        assert "paused" in nurse.get("/console/trials/walk/enrol").text
        assert admin.analysis("walk").stopping.message in monitor.get("/console/trials/walk/results").text
        [correction] = [entry for entry in admin.audit("walk") if entry.kind == "corrected"]
        assert (correction.actor, correction.data["before"]["outcome"]) == ("Ward nurse", 4)

        admin.close_trial("walk", "The committee accepted the recommendation")
        head = admin.lock("walk", "All outcomes are in").ledger_head
        (tmp_path / "walk.csv").write_bytes(admin.export("walk"))
        (tmp_path / "walk.zip").write_bytes(admin.archive("walk"))
        live = admin.analysis("walk")

    for source in ("walk", "walk.zip"):
        assert run("verify", source, "--head", head, "--json")["assignments"] == trial.enrolled
    offline = run("analyze", "walk.csv", "--design", "trial.json", "--json", "--report", "report.html")
    assert offline["contrasts"] == live.model_dump(mode="json")["contrasts"]
    assert abs(offline["contrasts"][1]["effect"]["estimate"] - 30) < 10
    assert "<svg" in (tmp_path / "report.html").read_text()
