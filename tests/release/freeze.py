"""Freezes today's stored format, with every policy and every kind of ledger entry.

python -m tests.release.freeze NUMBER
"""

import gzip
import json
import random
import re
import sqlite3
import sys
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from iabtrial.domain.events import EVENTS
from iabtrial.redcap.config import GROUP
from iabtrial.stats.policies import POLICIES
from tests.support.access import use_every_way_in
from tests.support.blinded import use_every_kit_entry
from tests.support.console import Visitor, signed_in
from tests.support.postgres import Postgres
from tests.support.redcap import Redcap, wait_for
from tests.support.service import running_service

FORMATS = Path(__file__).with_name("formats")
ARMS = ["control", "low", "high"]
POLICY_NAMES = list(dict.fromkeys(policy.name for policy in POLICIES if not policy.follows_looks))
PLANNED = {
    "planned": {"plan": {"drop_arms": True}},
    "planned-itt": {"plan": {"estimand": "itt"}, "policy": "uniform", "balance": "pocock-simon"},
    "survival": {"plan": {}, "outcome": {"kind": "time_to_event", "horizon": 1, "unit": "years"}},
    "event-free": {"plan": {}, "outcome": {"kind": "time_to_event", "horizon": 1, "measure": "event_free"}},
    "blinded": {
        "plan": {"spending": "pocock", "margin": -0.1},
        "blinding": "double",
        "sites": ["North"],
        "covariates": {"age": {"kind": "number"}, "smoker": {"levels": ["no", "yes"]}},
        "eligibility": {"consent": "Has given consent"},
        "outcome_due": {"days": 28},
    },
}
VARIANTS = [
    {"burn_in": 6},
    {"burn_in": 0, "min_probability": 0},
    {"burn_in": 3, "update_every": 4, "outcome": {"kind": "binary", "higher_is_better": False}},
]


def enrol(client, trial_id, prefix, count):
    """Enrol people of whom a few refuse, go off protocol or are still pending. The same IDs fare the same way.

    It gives each one's arm or, in a blinded trial, their kit.
    """
    trial, given = client.trial(trial_id), []
    holds = {kit.code: kit.arm for kit in client.kits(trial_id)} if trial.blinding else {}
    for name in (f"{prefix}{number}" for number in range(count)):
        luck = random.Random(name)
        strata = {factor: levels[int(luck.random() * len(levels))] for factor, levels in trial.strata.items()}
        kind, noise = luck.random(), luck.random()
        reply = client.assign(
            trial_id,
            name,
            site=next(iter(trial.sites), None),
            strata=strata,
            covariates={"age": round(80 - 40 * noise * luck.random())} if trial.covariates else None,
            eligibility=dict.fromkeys(trial.eligibility, True) if trial.eligibility else None,
        )
        given.append(reply.kit or reply.arm)
        refused = "off_protocol" if trial.blinding else "control"
        taken = "off_protocol" if kind < 0.05 else refused if kind < 0.2 else given[-1]
        score = noise + 0.35 * ["control", "off_protocol", "low", "high"].index(holds.get(taken, taken))
        client.record(trial_id, name, treatment=taken, **_outcome(trial.outcome["kind"], score) if kind < 0.93 else {})
    return given


def _outcome(kind, score):
    if kind == "time_to_event":
        return {"time": round(min(score, 1), 3), "event": score < 1}
    return {"outcome": float(score > 0.9) if kind == "binary" else round(score, 3)}


def contents(client):
    """All that was stored for each trial, as its users see it."""
    return {
        trial.id: {
            "trial": trial.model_dump(exclude={"ledger_length", "ledger_head"}),
            "participants": [each.model_dump() for each in client.participants(trial.id)],
            "counts": client.estimates(trial.id).counts,
        }
        for trial in client.trials()
    }


def go_on(client):
    """The next arms of each open trial."""
    return {trial.id: enrol(client, trial.id, "Later", 6) for trial in client.trials() if trial.status == "open"}


def conduct_everything(service):
    client, trial = service.client, "everything"
    design = {"sites": ["Zürich", "東京"], "strata": {"age": ["0", "65+"]}, "stratify_by_site": True, "burn_in": 9}
    client.create_trial(
        {"id": trial, "arms": ARMS, "max_participants": 15 * len(POLICY_NAMES) + 16, **design}, draft=True
    )
    client.change_site(trial, "Zürich", target=100, cap=900)
    client.open_trial(trial, "Approved")
    client.request("PATCH", f"/trials/{trial}", json={"title": '<Every> & "all"'})
    for number, policy in enumerate(POLICY_NAMES):
        enrol(client, trial, f"{number}-", 15)
        client.amend(trial, {"policy": policy, "update_every": 1 + number % 3}, f"Version {number + 2}")
    client.close_arm(trial, "low", "Safety")
    enrol(client, trial, "P", 15)
    client.record(trial, "P0", treatment="low", outcome=0.5, reason="Typo", revision=1)
    client.retract(trial, "P0", "outcome", "Another person's", revision=2)
    client.mark_missing(trial, "P1", "Lost", revision=1)
    client.withdraw(trial, "P2", "Moved")
    client.correct_baseline(trial, "P5", "Mistyped", revision=1, new_participant_id="P50")
    client.mark_in_error(trial, "P3", "Not eligible")
    client.mark_in_error(trial, "P4", "Not eligible")
    client.reinstate(trial, "P4", "Was eligible")
    client.revoke_token(client.issue_token("Leaver", "monitor", trial_id=trial).id)
    client.pause(trial, "Review")
    client.resume(trial, "Reviewed")
    client.export(trial)
    client.estimates(trial)

    admin = signed_in(service.http, "admin")
    admin.fill(f"/console/trials/{trial}/unblind", {"reason": "Safety review"})
    admin.http.post("/console/sign-out", data=admin.get("/console/account").values)
    leaver = signed_in(service.http, "coordinator", trial, "東京").person
    Visitor(service.url).sign_in(leaver["username"], "not the password")
    for method, action in [("DELETE", f"roles?trial_id={trial}"), ("DELETE", "sessions"), ("POST", "disable")]:
        client.request(method, f"/people/{leaver['id']}/{action}")
    client.request("POST", f"/people/{leaver['id']}/enable")
    use_every_way_in(service.database, client.create_trial({"id": "staffed", "arms": ARMS}).id)

    with Redcap(groups=["tokyo"]) as project:
        age = {"field": "age_group", "codes": {"0": "0", "1": "65+"}}
        site = {"field": GROUP, "codes": {"tokyo": "東京"}}
        use_redcap(client, trial, project, {"site": site, "strata": {"age": age}})
        client.disconnect_redcap(trial, "Done")
    client.close_trial(trial, "Done")
    client.lock(trial, "Done")
    return client.archive(trial), admin.person["username"]


def use_redcap(client, trial, project, fields):
    client.connect_redcap(trial, project.settings(**fields))
    project.trigger_url = client.replace_redcap_trigger(trial).trigger_url
    client.connect_redcap(trial, project.settings(**fields, poll_seconds=600, reason="Fewer calls"))
    project.save("R1", "screening", eligible="1", age_group="0", group="tokyo")
    wait_for(lambda: project.arm("R1"))
    client.record(trial, "R1", outcome=1)
    project.save("R1", "result", score="2")
    [conflict] = wait_for(lambda: list(client.redcap_problems(trial)))
    client.settle_redcap_conflict(trial, conflict, "redcap", "Checked against the source")
    wait_for(lambda: not client.redcap_status(trial).syncing)


def fill(service, folder, backend, save):
    client = service.client
    for policy in POLICY_NAMES:
        for number, variant in enumerate(VARIANTS):
            trial = client.create_trial({"id": f"{policy}-{number}", "arms": ARMS, "policy": policy, **variant}).id
            enrol(client, trial, "P", 16)
    for trial, design in PLANNED.items():
        client.create_trial(
            {"id": trial, "arms": ARMS, "max_participants": 120, "strata": {"sex": ["f", "m"]}} | design
        )
        if "blinding" in design:
            client.generate_kits(trial, 60, in_stock=True)
        enrol(client, trial, "P", 50)
    service.client.close_trial(use_every_kit_entry(service).id, "Done")
    archive, username = conduct_everything(service)
    with Redcap() as project:
        use_redcap(client, client.create_trial({"id": "connected", "arms": ARMS}).id, project, {})
        stored = contents(client)
        heads = {trial.id: trial.ledger_head for trial in client.trials()}
        with service.database.read() as connection:
            kinds = set(connection.exec_driver_sql("SELECT DISTINCT kind FROM ledger").scalars())
        assert kinds == set(EVENTS), kinds ^ set(EVENTS)
        save()
        expected = {"contents": stored, "heads": heads, "next": go_on(client), "admin": username}
        client.disconnect_redcap("connected", "Done")
    archives = {"archive": archive}
    for trial in PLANNED:
        client.close_trial(trial, "Done")
        archives[trial] = client.archive(trial)
    expected["redcap_token"] = project.token
    (folder / f"{backend}.json.gz").write_bytes(gzip.compress(json.dumps(expected).encode()))
    return archives


def freeze(folder):
    folder.mkdir(parents=True)
    with TemporaryDirectory() as scratch, running_service(f"sqlite:///{scratch}/db") as service:

        def copy():
            with closing(sqlite3.connect(service.database.path)) as source:
                source.execute("VACUUM INTO ?", [f"{scratch}/copy"])
            (folder / "sqlite.db.gz").write_bytes(gzip.compress(Path(scratch, "copy").read_bytes()))

        for name, archive in fill(service, folder, "sqlite", copy).items():
            (folder / f"{name}.zip").write_bytes(archive)
    with Postgres() as postgres, running_service(postgres.url()) as service:

        def dump():
            script = postgres.run("pg_dump", postgres.url()).stdout
            # Only the newest builds of psql know these two commands.
            script = re.sub(rb"(?m)^\\(un)?restrict .*\n", b"", script)
            (folder / "postgresql.sql.gz").write_bytes(gzip.compress(script))

        fill(service, folder, "postgresql", dump)


if __name__ == "__main__":
    freeze(FORMATS / sys.argv[1])
