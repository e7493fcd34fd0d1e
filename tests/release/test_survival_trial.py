"""An open-label survival trial through REDCap, from a clinician's figures to a verified archive."""

import json
import math
import random
from typing import NamedTuple

import pytest

from iabtrial.client import Client
from tests.redcap.study import Study
from tests.support.console import signed_in
from tests.support.processes import ADMIN_TOKEN, Server, iabtrial
from tests.support.redcap import Redcap, field
from tests.support.service import SECRET_KEY, admin_http

HORIZON, EACH_MONTH, MONTHS_BETWEEN_SYNCS = 12, 5, 4
MEDIANS = {"usual": 6, "new": 6 / 0.3}
CODES = {"usual": "1", "new": "2"}
FIELDS = [
    field("study_id", "screening"),
    field("eligible", "screening", "yesno"),
    field("allocation", "allocation", "radio", "1, Usual | 2, New"),
    field("taken", "dosing", "radio", "1, Usual | 2, New"),
    field("months", "follow_up", validation="number"),
    field("vital", "follow_up", "radio", "1, Alive | 2, Dead"),
]
KNOWN = f"""--median usual=6 --hazard-ratio new=0.3 --takes new=0.85 --horizon {HORIZON} --unit months
    --recruitment-rate {EACH_MONTH} --looks 3 --target-power 0.95 --replicates 300"""


class Patient(NamedTuple):
    entered: float
    taken: str
    survives: float


def patient(record, arm):
    luck = random.Random(record)
    taken = arm if luck.random() < 0.85 else "usual"
    survives = luck.expovariate(math.log(2) / MEDIANS[taken])
    return Patient(int(record) / EACH_MONTH, taken, round(survives, 1))


def connect_in_the_console(admin, project):
    page = admin.fill("/console/trials/relapse/redcap/connect", {"url": project.url, "token": project.token})
    fields = {"eligibility": "eligible", "arm": "allocation", "treatment": "taken", "outcome": "months"}
    page = admin.submit(admin.submit(page, fields | {"outcome.event_field": "vital"}))
    assert "Say whether the codes '1', '2' mean the event" in page.text
    page = admin.submit(page, {"outcome.event_codes": "1 = no\n2 = yes"})
    assert "Data Entry Trigger" in admin.submit(page).text


class Site:
    """It enrols at a steady rate, and at each visit enters what it knows of everyone."""

    def __init__(self, study):
        self.study, self.patients, self.entered = study, {}, {}

    def enrol(self, count):
        project = self.study.project
        records = [str(len(self.patients) + number) for number in range(1, count + 1)]
        for record in records:
            project.save(record, "screening", eligible="1")
        self.study.sync()
        for record in records:
            arm = {code: arm for arm, code in CODES.items()}[project.value(record, "allocation")]
            self.patients[record] = patient(record, arm)
            project.save(record, "dosing", taken=CODES[self.patients[record].taken])

    def follow_up(self, month):
        for record, each in self.patients.items():
            followed = round(min(month - each.entered, HORIZON), 1)
            time, died = min(each.survives, followed), each.survives <= followed
            self.study.project.save(record, "follow_up", months=f"{time:g}", vital="2" if died else "1")
            self.entered[record] = (time, died)
        assert self.study.sync().problems == 0


@pytest.mark.slow
def test_a_survival_trial_through_redcap(tmp_path):
    def run(*arguments):
        result = iabtrial(*arguments, "--json", cwd=tmp_path)
        assert result.returncode == 0, result.stderr
        return json.loads(result.stdout)

    size = run("design", *KNOWN.split(), "--write", "relapse.json")["participants"]
    design = json.loads((tmp_path / "relapse.json").read_text()) | {"mode": "simulation", "seed": 1}
    with (
        Server(None, cwd=tmp_path, secret_key=SECRET_KEY) as server,
        Client(server.url, ADMIN_TOKEN) as admin,
        admin_http(server.url) as http,
        Redcap(FIELDS) as project,
    ):
        admin.create_trial(design)
        connect_in_the_console(signed_in(http, "admin"), project)
        monitor, site = signed_in(http, "monitor", "relapse"), Site(Study(admin, "relapse", project))

        for month in range(MONTHS_BETWEEN_SYNCS, size // EACH_MONTH + 2 * HORIZON, MONTHS_BETWEEN_SYNCS):
            site.enrol(min(EACH_MONTH * MONTHS_BETWEEN_SYNCS, size - len(site.patients)))
            site.follow_up(month)
            if admin.analysis("relapse").plan.decision != "continue":
                break
        assert {each.participant_id: (each.time, each.event) for each in admin.participants("relapse")} == site.entered

        admin.close_trial("relapse", "The committee accepted the advice")
        site.follow_up(month + HORIZON)
        head = admin.lock("relapse", "Follow-up is complete", pending=0).ledger_head
        live = admin.analysis("relapse")
        assert (live.plan.decision, live.plan.winner) == ("efficacy", "new")
        assert live.stopping.message in monitor.get("/console/trials/relapse/results").text
        report = admin.report("relapse")
        assert "Kaplan–Meier" in report and "months" in report
        (tmp_path / "relapse.csv").write_bytes(admin.export("relapse"))
        (tmp_path / "relapse.zip").write_bytes(admin.archive("relapse"))

    # Under a constant hazard h, the mean event-free time up to T is (1 − exp(−hT)) / h.
    hazards = [math.log(2) / median for median in MEDIANS.values()]
    usual, new = ((1 - math.exp(-hazard * HORIZON)) / hazard for hazard in hazards)
    lowest, highest = live.contrasts[0].effect.plan_interval
    assert lowest < new - usual < highest

    assert run("verify", "relapse.zip", "--head", head)["assignments"] == len(site.patients)
    offline = run("analyze", "relapse.csv", "--design", "relapse.json")
    assert offline["contrasts"] == live.model_dump(mode="json")["contrasts"]
    assert offline["plan"]["looks"] == live.model_dump(mode="json")["plan"]["looks"]
