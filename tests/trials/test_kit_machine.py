"""Random histories of a double-blind trial, over HTTP, against a model of its kits. Each ends in `verify`.

The machine in test_state_machine.py follows arms through each reply, which a blinded trial does not give.
"""

import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule, run_state_machine_as_test

from iabtrial.verification.verify import verify_trial
from tests.support.blinded import ARMS, SITES, blinded_trial, kit_list
from tests.support.service import refused
from tests.trials.test_state_machine import HISTORIES

WHY = {"reason": "Decided"}
picks, sites = st.integers(0, 99), st.sampled_from(SITES)


class KitMachine(RuleBasedStateMachine):
    def __init__(self, service):
        super().__init__()
        self.client, self.trial = service.client, blinded_trial(service, 2)
        self.kits = {code: kit | {"status": "in_stock"} for code, kit in self.trial.kits.items()}
        self.people = {}

    def pick(self, things, number):
        return list(things)[number % len(things)]

    def is_stocked(self, site):
        shelved = {kit["arm"] for kit in self.kits.values() if (kit["site"], kit["status"]) == (site, "in_stock")}
        return shelved == set(ARMS)

    def hand_out(self, code, person):
        assert (self.kits[code]["site"], self.kits[code]["status"]) == (person["site"], "in_stock")
        self.kits[code]["status"] = "dispensed"
        person["kits"].append(code)

    def is_in_use(self, code):
        return any(code in (*person["kits"], person["taken"]) for person in self.people.values())

    @rule(site=sites)
    def deliver(self, site):
        kits = kit_list(1, sites=[site], prefix=f"D{len(self.kits)}")
        self.trial.load(kits)
        self.kits |= {kit["code"]: kit | {"status": "in_stock"} for kit in kits}

    @rule(site=sites)
    def assign(self, site):
        who = f"P{len(self.people)}"
        reply = self.trial.post("assign", participant_id=who, site=site)
        if not self.is_stocked(site):
            refused(reply, 409, "usable kits")
            return
        self.people[who] = {"site": site, "kits": [], "taken": None, "revision": 0}
        self.hand_out(reply.json()["kit"], self.people[who])
        assert self.trial.post("assign", participant_id=who, site=site).json() == reply.json()

    @precondition(lambda self: self.people)
    @rule(number=picks, fate=st.sampled_from(["used", "lost", "damaged"]))
    def dispense(self, number, fate):
        who = self.pick(self.people, number)
        person = self.people[who]
        last = person["kits"][-1]
        reply, again = (
            self.trial.post("dispense", participant_id=who, last_kit=last, last_kit_was=fate, **WHY) for _ in range(2)
        )
        if not self.is_stocked(person["site"]):
            refused(reply, 409, "usable kits")
            return
        self.hand_out(reply.json()["kit"], person)
        assert again.json() == reply.json() | {"new": False}
        assert self.trial.arm(person["kits"][-1]) == self.trial.arm(last)
        if fate != "used":
            self.kits[last]["status"] = fate

    @precondition(lambda self: self.people)
    @rule(number=picks, kit_number=picks)
    def record(self, number, kit_number):
        who, code = self.pick(self.people, number), self.pick([*self.kits, "off_protocol"], kit_number)
        person = self.people[who]
        values = {"treatment": code, "outcome": 1, "revision": person["revision"]}
        reply = self.trial.post("outcome", participant_id=who, **values, **WHY)
        kit = self.kits.get(code)
        if kit and kit["site"] != person["site"]:
            refused(reply, 422)
            return
        assert reply.json()["revision"] == person["revision"] + (code != person["taken"])
        person |= {"taken": code, "revision": reply.json()["revision"]}
        if kit and kit["status"] == "in_stock":
            kit["status"] = "taken"

    @rule(number=picks, status=st.sampled_from(["damaged", "lost", "in_stock"]))
    def mark(self, number, status):
        code = self.pick(self.kits, number)
        reply = self.trial.post("kits/mark", codes=[code], status=status, **WHY)
        is_refused = self.is_in_use(code) and self.kits[code]["status"] != status
        assert reply.status_code == (409 if is_refused else 200)
        if not is_refused:
            self.kits[code]["status"] = status

    @rule(number=picks, site=sites)
    def move(self, number, site):
        kit = self.kits[self.pick(self.kits, number)]
        reply = self.trial.post("kits/move", codes=[kit["code"]], site=site, **WHY)
        is_refused = kit["status"] != "in_stock" and kit["site"] != site
        assert reply.status_code == (409 if is_refused else 200)
        if not is_refused:
            kit["site"] = site

    @precondition(lambda self: self.people)
    @rule(number=picks)
    def break_code(self, number):
        who = self.pick(self.people, number)
        assert self.client.break_code(self.trial.id, who, "Ill").arm == self.trial.arm(self.people[who]["kits"][0])

    @invariant()
    def the_service_holds_what_the_model_holds(self):
        assert {kit.code: kit.model_dump(exclude={"expires"}) for kit in self.client.kits(self.trial.id)} == self.kits
        counts = [[0] * len(ARMS) for _ in ARMS]
        for stored, person in zip(self.client.participants(self.trial.id), self.people.values(), strict=True):
            assert (stored.arm, stored.kits, stored.treatment) == ("blinded", person["kits"], person["taken"])
            if person["taken"] in self.kits:
                assigned, taken = (ARMS.index(self.trial.arm(code)) for code in (person["kits"][0], person["taken"]))
                counts[assigned][taken] += 1
        assert self.client.estimates(self.trial.id).counts == counts

    def teardown(self):
        verify_trial(self.trial.service.database, self.trial.id)


@pytest.mark.slow
def test_any_history_of_kits_matches_the_model_and_verifies(service):
    limits = settings(
        max_examples=HISTORIES // 2,
        stateful_step_count=40,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(lambda: KitMachine(service), settings=limits)
