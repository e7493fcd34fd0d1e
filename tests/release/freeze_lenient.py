"""Freezes what the release 57e1411 accepted, and later rules refuse or treat otherwise.

It runs under that release only. From the top of a checkout of it:

PYTHONPATH=service:. python THIS_FILE FOLDER
"""

import gzip
import json
import random
import sqlite3
import sys
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from iabtrial.errors import Conflict
from tests.release.freeze import ARMS, contents, use_redcap
from tests.support.console import Visitor, invite, signed_in
from tests.support.postgres import Postgres
from tests.support.redcap import Redcap
from tests.support.service import running_service

TWO_ARMS = ["control", "drug"]
COOKIE = "iabtrial_session"
LOOKALIKES = [
    "P-001",
    "P-001\N{ZERO WIDTH JOINER}",
    "P\N{EN DASH}001",
    "P\N{MINUS SIGN}002",
    "P 3",
    "P  3",
    "4",
    "\N{ARABIC-INDIC DIGIT FOUR}",
    "\N{ZERO WIDTH JOINER}",
    "\N{HANGUL FILLER}",
    "P\U000e0fff",  # Ignorable, and not yet defined by Unicode.
]
SITES = {
    "lookalike-names": ["St-Luc", "St\N{EN DASH}Luc"],
    "one-spelling": ["North"],
    "two-spellings": ["North", "north"],
}
"""The sites that take turns to enrol, in the trials that have any."""


def fares(trial, participant_id, arm):
    """The treatment and outcome of someone who complies. Each later arm is better by 2, unless it is yes or no."""
    luck = random.Random(participant_id).random()
    position = trial.arms.index(arm)
    if trial.outcome["kind"] == "binary":
        return {"treatment": arm, "outcome": float(luck < 0.3 + 0.2 * position)}
    return {"treatment": arm, "outcome": round(2 * position + luck, 2)}


def enrol(client, trial_id, prefix, count, *, record=True):
    """The arm of each new participant, up to the first who is refused."""
    trial = client.trial(trial_id)
    sites = SITES.get(trial_id, [None])
    arms = {}
    for number in range(count):
        name = f"{prefix}{number}"
        try:
            arms[name] = client.assign(trial_id, name, site=sites[number % len(sites)]).arm
        except Conflict:
            break
        if record:
            client.record(trial_id, name, **fares(trial, name, arms[name]))
    return arms


def go_on(client):
    """Each trial's next arms, what every draw was made from, and the stopping rules that it has met by then."""
    results = {}
    for trial in list(client.trials()):
        arms = enrol(client, trial.id, "Later", 14)
        entries = list(client.audit(trial.id))
        results[trial.id] = {
            "arms": arms,
            "probabilities": [entry.data["probabilities"] for entry in entries if entry.kind == "assigned"],
            "met": [entry.data for entry in entries if entry.kind == "stopping_rule_met"],
            "status": client.trial(trial.id).status,
        }
    return results


def create(client, trial_id, arms=TWO_ARMS, **design):
    return client.create_trial({"id": trial_id, "arms": arms, **design}).id


def blocks(size, ratio=(1, 1)):
    return {"name": "permuted-block", "ratio": list(ratio), "block_sizes": [size]}


def names_that_look_alike(client):
    trial = create(client, "lookalike-ids", burn_in=4)
    for number, name in enumerate(LOOKALIKES):
        arm = client.assign(trial, name).arm
        client.record(trial, name, treatment=arm, outcome=number)
    assert client.trial(trial).enrolled == len(LOOKALIKES)

    arms = ["low-dose", "low\N{EN DASH}dose"]
    create(client, "lookalike-names", arms, sites=SITES["lookalike-names"], stratify_by_site=True)
    create(client, "one-spelling", policy=blocks(20), stratify_by_site=True)
    create(client, "two-spellings", policy=blocks(10), stratify_by_site=True)
    for trial in SITES:
        enrol(client, trial, "P", 7)


def resumed_blocks(client):
    trial = create(client, "ratio-restored", policy=blocks(12))
    enrol(client, trial, "A", 5)
    client.amend(trial, {"policy": blocks(6, (2, 1))}, "Version 2")
    enrol(client, trial, "B", 4)
    client.amend(trial, {"policy": blocks(12)}, "Version 3")
    enrol(client, trial, "C", 2)

    trial = create(client, "block-resized", policy=blocks(40))
    enrol(client, trial, "A", 5)
    client.amend(trial, {"policy": blocks(4)}, "Version 2")
    enrol(client, trial, "B", 6)

    trial = create(client, "resized-last", policy=blocks(40))
    enrol(client, trial, "A", 5)
    client.amend(trial, {"policy": blocks(4)}, "Version 2")


def designs(client):
    trial = create(client, "stale-defaults", max_participants=100)
    client.request("PATCH", f"/trials/{trial}", json={"max_participants": 4000, "arms": list("abcdef")})
    enrol(client, trial, "P", 16)

    trial = create(client, "policy-renamed", policy=blocks(6, (2, 1)), burn_in=4)
    enrol(client, trial, "A", 4)
    assert client.amend(trial, {"policy": {"sd": 10}}, "Version 2").policy["name"] == "2sls-directed"
    enrol(client, trial, "B", 4)

    trial = create(client, "no-floor", policy="ucb-itt", burn_in=0, min_probability=0)
    enrol(client, trial, "P", 10)


def marks(client):
    trial = create(client, "marks", burn_in=4)
    enrol(client, trial, "Done", 6)
    enrol(client, trial, "P", 5, record=False)
    for name in ("P0", "Done0", "P1"):
        client.withdraw(trial, name, "Moved")
        client.mark_in_error(trial, name, "Not eligible")
    assert client.reinstate(trial, "P0", "Was eligible").status == "pending"
    assert client.reinstate(trial, "Done0", "Was eligible").status == "complete"

    for name in ("P2", "P3"):
        client.mark_missing(trial, name, "Lost")
        client.withdraw(trial, name, "Moved")
    assert client.reinstate(trial, "P2", "Came back").status == "pending"

    client.withdraw(trial, "P4", "Moved")
    client.reinstate(trial, "P4", "Came back")
    assert client.withdraw(trial, "P4", "Moved").status == "withdrawn"


def import_rows(client, trial_id, rows):
    lines = [f"{name},{row['treatment']},{row['outcome']}" for name, row in rows.items()]
    client.import_file(trial_id, "\n".join(["participant_id,treatment,outcome", *lines]).encode())


def crossings(client):
    # It meets the rule, and pauses, only after the database is saved.
    stopping = {"equivalence_margin": 5, "superiority": False, "auto_pause": True, "look_every": 5}
    trial = create(client, "margin-of-5", outcome={"kind": "binary"}, stopping=stopping)
    enrol(client, trial, "P", 94)

    trial = create(client, "crossed-by-records", stopping={"auto_pause": True, "look_every": 2})
    assert len(enrol(client, trial, "P", 101)) == 100
    client.resume(trial, "The committee wants more")
    enrol(client, trial, "Q", 3)

    trial = create(client, "crossed-by-import", stopping={"auto_pause": True}, max_participants=107)
    view = client.trial(trial)
    arms = enrol(client, trial, "P", 107, record=False)
    import_rows(client, trial, {name: fares(view, name, arm) for name, arm in arms.items()})
    assert client.trial(trial).status == "paused"

    # Its first 100 rows meet the rule, and the whole file does not. A file gets one look, at its end.
    trial = create(client, "uncrossed-by-import", policy="uniform", stopping={"auto_pause": True})
    arms = enrol(client, trial, "P", 103, record=False)
    rows = {name: fares(view, name, arm) for name, arm in arms.items()}
    rows["P102"] = {"treatment": arms["P102"], "outcome": 500 if arms["P102"] == "control" else -500}
    import_rows(client, trial, rows)
    assert client.trial(trial).status == "open"


def tokens(client):
    """The secret of each token, by its name."""
    issued = [
        client.issue_token("Monitor", "monitor", trial_id="marks"),
        client.issue_token("North", "coordinator", trial_id="two-spellings", site="NORTH"),
        client.issue_token("Second admin", "admin"),
        client.issue_token("Revoked monitor", "monitor", trial_id="marks"),
        client.issue_token("Revoked admin", "admin"),
    ]
    for token in issued[3:]:
        client.revoke_token(token.id)
    return {token.name: token.token for token in issued}


def grant(client, person, role, trial_id=None, site=None):
    names = {"name": person["name"], "username": person["username"]}
    client.request("POST", "/people", json={**names, "role": role, "trial_id": trial_id, "site": site})


def people(service):
    """The username of one who can still sign in."""
    client = service.client
    moved = signed_in(service.http, "coordinator", "two-spellings", "north", name="Moved nurse").person
    grant(client, moved, "monitor", "two-spellings")
    grant(client, moved, "coordinator", "marks")
    grant(client, moved, "monitor", "no-floor")
    client.request("DELETE", f"/people/{moved['id']}/roles", params={"trial_id": "no-floor"})

    promoted = invite(service.http, "monitor", "marks", name="Acting admin")
    grant(client, promoted, "admin")
    client.request("DELETE", f"/people/{promoted['id']}/roles")
    client.request("POST", f"/people/{promoted['id']}/link")

    leaver = signed_in(service.http, "monitor", "marks", name="Leaver").person
    client.request("POST", f"/people/{leaver['id']}/disable")

    for username in ("nurse-a", "nurse\N{EN DASH}a"):
        grant(client, {"name": "Ward nurse", "username": username}, "coordinator", "marks")
    return moved["username"]


def demo_session(service):
    """The cookie of a session with no password, whose person was then given a role in a live trial."""
    trial = create(service.client, "demo", mode="simulation", seed=1)
    enrol(service.client, trial, "P", 4)
    person = invite(service.http, "monitor", trial, name="Demo visitor")
    visitor = Visitor(service.url)
    visitor.get(person["link"].replace("/welcome/", "/demo/"))
    grant(service.client, person, "monitor", "marks")
    assert visitor.get("/console/trials/marks/results").status == 200
    return visitor.http.cookies[COOKIE]


def access(client):
    return {path: client.request("GET", f"/{path}").json()["items"] for path in ("tokens", "people")}


def fill(service, save):
    """Fill the database, `save` it, and give what it held and what came next."""
    client = service.client
    for step in (names_that_look_alike, resumed_blocks, designs, marks, crossings):
        step(client)
    expected = {"secrets": tokens(client), "username": people(service), "demo_cookie": demo_session(service)}
    with Redcap() as project:
        use_redcap(client, create(client, "connected", ARMS), project, {})
        expected["contents"] = contents(client)
        expected["access"] = access(client)
        expected["heads"] = {trial.id: trial.ledger_head for trial in client.trials()}
        save()
        expected["next"] = go_on(client)
        client.disconnect_redcap("connected", "Done")
    assert expected["next"]["margin-of-5"]["status"] == "paused"
    return gzip.compress(json.dumps(expected).encode())


def freeze(folder):
    (folder / "archives").mkdir(parents=True)
    with TemporaryDirectory() as scratch, running_service(f"sqlite:///{scratch}/db") as service:

        def copy():
            with closing(sqlite3.connect(service.database.path)) as source:
                source.execute("VACUUM INTO ?", [f"{scratch}/copy"])
            (folder / "sqlite.db.gz").write_bytes(gzip.compress(Path(scratch, "copy").read_bytes()))

        (folder / "sqlite.json.gz").write_bytes(fill(service, copy))
        for trial in list(service.client.trials()):
            service.client.close_trial(trial.id, "Done")
            (folder / "archives" / f"{trial.id}.zip").write_bytes(service.client.archive(trial.id))
    with Postgres() as postgres, running_service(postgres.url()) as service:

        def dump():
            (folder / "postgresql.dump").write_bytes(postgres.run("pg_dump", "--format=custom", postgres.url()).stdout)

        (folder / "postgresql.json.gz").write_bytes(fill(service, dump))


if __name__ == "__main__":
    freeze(Path(sys.argv[1]))
