"""Double-blind trials, with the key to their kits."""

import random
from dataclasses import dataclass, field

from tests.support.service import Service

ARMS = ["placebo", "zorbamab"]
SITES = ["North", "South"]


def kit_list(per_arm, arms=ARMS, sites=SITES, prefix="K", **more):
    """The same codes, in the same shuffled order, whatever the arms are called."""
    places = [(arm, site) for site in sites for arm in arms for _ in range(per_arm)]
    random.Random(prefix).shuffle(places)
    return [{"code": f"{prefix}-{n:04}", "arm": arm, "site": site, **more} for n, (arm, site) in enumerate(places)]


@dataclass
class Blinded:
    service: Service
    id: str
    kits: dict = field(default_factory=dict)

    def load(self, kits):
        loaded = self.service.client.load_kits(self.id, kits)
        self.kits |= {kit["code"]: kit for kit in kits}
        return loaded

    def assign(self, participant_id, site="North"):
        """The code of their kit."""
        return self.service.client.assign(self.id, participant_id, site=site).kit

    def arm(self, code):
        return self.kits[code]["arm"]

    def in_stock(self, site="North", arm=None):
        kits = self.service.client.kits(self.id)
        return [kit.code for kit in kits if (kit.status, kit.site) == ("in_stock", site) and arm in (None, kit.arm)]

    def post(self, action, headers=None, **body):
        if action == "outcome":
            return self.service.http.post("/outcome", json={"trial_id": self.id, **body}, headers=headers)
        return self.service.http.post(f"/trials/{self.id}/{action}", json=body, headers=headers)

    def entries(self, kind):
        return [entry for entry in self.service.client.audit(self.id) if entry.kind == kind]


def blinded_trial(service, per_arm=6, arms=ARMS, **design):
    design = {"sites": SITES, "policy": "uniform", "mode": "simulation", "seed": 5} | design
    trial = Blinded(service, service.new_trial(arms, blinding="double", **design))
    if per_arm:
        trial.load(kit_list(per_arm, arms))
    return trial


def use_every_kit_entry(service):
    """A small trial whose ledger has every kind of entry that only a blinded trial can have."""
    trial, client = blinded_trial(service), service.client
    first, second = trial.assign("P1"), trial.assign("P2")
    client.record(trial.id, "P1", treatment=second, outcome=1)
    client.dispense(trial.id, "P1", "Left on a bus", last_kit=first, last_kit_was="lost")
    moved, damaged, *_ = trial.in_stock()
    client.move_kits(trial.id, [moved], "South", "Resupply")
    client.mark_kits(trial.id, [damaged], "damaged", "Dropped")
    client.break_code(trial.id, "P2", "Overdose")
    return trial
