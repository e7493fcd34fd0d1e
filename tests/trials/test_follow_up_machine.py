"""Seeded random histories of a planned trial with a time to an event, against a model that shares no code with it."""

from dataclasses import dataclass, field

import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from iabtrial.verification.verify import verify_trial
from tests.support.follow_up import held, timed_trial
from tests.trials.test_state_machine import HISTORIES

SIZE, COHORTS, HORIZON = 6, (2, 4), 100
PLAN = {"looks": [0.33, 0.66], "futility": False, "margin": 1000}
"""Its margin is never beaten. The last participant is never followed up, so no look is final."""

numbers = st.integers(0, SIZE - 2)
values = st.tuples(st.sampled_from([0, 30, 60, 100, 120]), st.sampled_from([False, False, True]))


@dataclass
class Person:
    value: tuple | None = None
    lost: bool = False
    withdrawn: bool = False
    revision: int = 1
    earlier: set = field(default_factory=set)

    @property
    def is_final(self):
        return self.value is not None and (self.value[1] or self.value[0] >= HORIZON)

    @property
    def status(self):
        if self.withdrawn:
            return "withdrawn"
        return "complete" if self.is_final else "missing" if self.lost else "pending"

    def is_correction(self, value):
        grows = self.value is None or (not self.value[1] and value[0] > self.value[0])
        is_found = self.status == "missing" and Person(value).is_final
        return not grows or is_found or self.withdrawn

    def take(self, value):
        self.earlier.add(self.value)
        self.value = value
        self.revision += 1
        if not self.withdrawn and (self.is_final or value is None):
            self.lost = False


class FollowUpMachine(RuleBasedStateMachine):
    def __init__(self, service):
        super().__init__()
        self.service, self.trial = service, timed_trial(service, SIZE, plan=PLAN, max_participants=SIZE)
        self.people, self.looks, self.sent = [Person() for _ in range(SIZE)], [], []
        for number in range(SIZE):
            service.client.record(self.trial, f"P{number}", treatment="new")

    def post(self, number, action, **body):
        path = f"/trials/{self.trial}/{action}"
        if action == "outcome":
            path, body = "/outcome", body | {"trial_id": self.trial}
        return self.service.http.post(path, json={"participant_id": f"P{number}", **body}).status_code

    def act(self, number, action, **body):
        """With a reason and the current revision."""
        body |= {"reason": "Checked", "revision": self.people[number].revision}
        status = self.post(number, action, **body)
        if status == 200 and action == "outcome":
            self.sent.append((number, body))
        return status

    @rule(number=numbers, value=values)
    def report(self, number, value):
        person, body = self.people[number], {"time": value[0], "event": value[1]}
        is_new = value != person.value
        is_refused = is_new and (person.is_correction(value) or value in person.earlier)
        assert self.post(number, "outcome", **body) == (409 if is_refused else 200)
        if is_new and not is_refused:
            person.take(value)
            self.sent.append((number, body))

    @rule(number=numbers, value=values)
    def correct(self, number, value):
        assert self.act(number, "outcome", time=value[0], event=value[1]) == 200
        if value != self.people[number].value:
            self.people[number].take(value)

    @rule(number=numbers)
    def retract(self, number):
        assert self.act(number, "retract", field="outcome") == 200
        if self.people[number].value or self.people[number].status == "missing":
            self.people[number].take(None)

    @rule(number=numbers)
    def mark_missing(self, number):
        person = self.people[number]
        assert self.act(number, "mark-missing") == (409 if person.is_final else 200)
        if not (person.is_final or person.lost):
            person.lost = True
            person.revision += 1

    @rule(number=numbers)
    def withdraw_or_reinstate(self, number):
        person = self.people[number]
        assert self.act(number, "reinstate" if person.withdrawn else "withdraw") == 200
        person.lost = person.lost and not (person.withdrawn and person.is_final)
        person.withdrawn = not person.withdrawn
        person.revision += 1

    @rule()
    def retry(self):
        """The invariant shows that none of these changes anything."""
        for number, body in self.sent[-8:]:
            assert self.post(number, "outcome", **body) in (200, 409)

    @invariant()
    def the_service_holds_what_the_model_holds(self):
        people = self.people
        assert held(self.service, self.trial) == [(*(each.value or (None, None)), each.status) for each in people]
        ready = []
        for size in COHORTS:
            pending = sum(each.status == "pending" for each in people[:size])
            witnesses = sum(each.value is not None and each.value[0] >= HORIZON for each in people[size:])
            if pending <= witnesses and size > max(self.looks, default=0):
                ready.append(size)
        self.looks += ready[-1:]
        taken = self.service.client.audit(self.trial, kind="look_taken")
        assert [entry.data["outcomes"] for entry in taken] == self.looks

    def teardown(self):
        verify_trial(self.service.database, self.trial)


@pytest.mark.slow
def test_any_history_of_follow_up_matches_the_model_and_verifies(sqlite_service):
    limits = settings(
        max_examples=HISTORIES, stateful_step_count=40, phases=[Phase.generate], suppress_health_check=list(HealthCheck)
    )
    run_state_machine_as_test(lambda: FollowUpMachine(sqlite_service), settings=limits)
