"""Runs a seeded trial of every policy and kind of outcome, and prints all that the service said of each, as JSON.

    python seeded_trials.py URL TOKEN

It is written for the client of format 2, and only that release is on its path.
"""

import json
import random
import sys
from itertools import product

from iabtrial.client import Client
from iabtrial.stats.policies import POLICY_NAMES

ARMS = ["control", "low", "high"]
SIZE, BATCH = 144, 12
OUTCOMES = {
    "number": {"kind": "continuous"},
    "yes-no": {"kind": "binary", "higher_is_better": False},
    "mean-time": {"kind": "time_to_event", "horizon": 10},
    "event-free": {"kind": "time_to_event", "horizon": 10, "measure": "event_free"},
}
FOR_TIMES = ("uniform", "permuted-block", "2sls-optimal")


def designs():
    for seed, (policy, outcome, planned) in enumerate(product(POLICY_NAMES, OUTCOMES, (True, False))):
        if policy == "2sls-optimal" and not planned:
            continue
        if "horizon" in OUTCOMES[outcome] and policy not in FOR_TIMES:
            continue
        yield {
            "id": f"{policy}.{outcome}.{planned}",
            "arms": ARMS,
            "policy": policy,
            "outcome": OUTCOMES[outcome],
            "plan": {"looks": 4, "drop_arms": seed % 3 == 0} if planned else None,
            "max_participants": SIZE,
            "sites": ["North", "South"],
            "strata": {"sex": ["f", "m"]},
            "covariates": {"age": {"kind": "number"}},
            "off_protocol": "control" if seed % 5 == 0 else "exclude",
            "mode": "simulation",
            "seed": seed,
        }


def report(design, arm, age, luck):
    """A participant's treatment and outcome, as cells of a file."""
    taken = luck.choices([arm, "control", "off_protocol"], [85, 10, 5])[0]
    effect = 0.9 * (design["seed"] % 3) * (taken == "high") + (age - 50) / 30
    kind = design["outcome"]["kind"]
    if kind == "continuous":
        return [taken, effect + luck.gauss(0, 1)]
    if kind == "binary":
        return [taken, int(effect + luck.gauss(0, 1) < 0)]
    event_at, lost_at = luck.expovariate(0.1 / 3**effect), min(luck.expovariate(0.01), 12)
    return [taken, min(event_at, lost_at), int(event_at < lost_at)]


def run(client, design):
    trial, luck = client.create_trial(design).id, random.Random(design["seed"])
    heading = "participant_id,received," + ("time,event" if "horizon" in design["outcome"] else "outcome")
    rows = []
    for number in range(SIZE):
        age, site, sex = luck.randint(20, 80), luck.choice(design["sites"]), luck.choice("fm")
        arm = client.assign(trial, f"P{number}", site=site, strata={"sex": sex}, covariates={"age": age}).arm
        cells = report(design, arm, age, luck)
        if luck.random() < 0.04:
            client.withdraw(trial, f"P{number}", "Moved away")
        elif len(cells) == 3 and not cells[2] and cells[1] < 10:
            client.record(trial, f"P{number}", treatment=cells[0], time=cells[1], event=False)
            client.withdraw(trial, f"P{number}", "Lost")
        else:
            rows.append(",".join(map(str, [f"P{number}", *cells])))
        if (number + 1) % BATCH == 0:
            client.import_file(trial, "\n".join([heading, *rows]).encode(), {})
            rows = []
    client.analysis(trial)
    said = {name: client.request("GET", f"/trials/{trial}/{name}").json() for name in ("analysis", "estimates")}
    return said | {"ledger": [{"kind": entry.kind, **entry.data} for entry in client.audit(trial)]}


if __name__ == "__main__":
    with Client(*sys.argv[1:]) as connected:
        json.dump({design["id"]: run(connected, design) for design in designs()}, sys.stdout)
