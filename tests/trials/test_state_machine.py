"""Random histories of a trial, over HTTP, against the model in `model.py`. Each ends in `verify`.

To add an action, give the model a method for it, and the machine a rule that passes that method to `expect`.
IABTRIAL_TESTS_HISTORIES sets how many histories are run.
"""

import os
from collections import Counter
from contextlib import ExitStack
from itertools import cycle

import pytest
from hypothesis import HealthCheck, Phase, note, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from iabtrial.verification.verify import verify_service, verify_trial
from tests.support.service import refused, running_service
from tests.trials.model import ARMS, MAX_OUTCOME, Caller, Model, Refused

HISTORIES = int(os.environ.get("IABTRIAL_TESTS_HISTORIES", 9))
STEPS = 20
ADMIN, OTHER_ADMIN = Caller("admin"), Caller("other admin")
NORTH, SOUTH = Caller("north nurse", "north"), Caller("south nurse", "south")
SPELLINGS = [
    "P-{}",
    " p-{} ",
    "P\N{EN DASH}{}",
    "P\N{MINUS SIGN}{}",
    "P-{}\N{ZERO WIDTH JOINER}",
    "\N{FULLWIDTH LATIN SMALL LETTER P}\N{VARIATION SELECTOR-16}-{}",
]
BLOCKS = {"name": "permuted-block", "ratio": [1, 1, 1], "block_sizes": [12]}
POLICIES = [BLOCKS, {"name": "2sls-directed"}, {"name": "uniform"}]
# The fractions are exact in binary, so that the model needs no rounding.
PLAN = {"estimand": "itt", "futility": False, "margin": 1e6, "looks": [1 / 16, 3 / 32, 1 / 8, 1 / 4]}
DESIGNS = [
    {"listed": True},
    {"plan": PLAN, "balance": "minimisation", "policy": {"name": "2sls-optimal"}},
    {},
    {"balance": "minimisation", "listed": True},
    {"plan": PLAN, "balance": "minimisation", "listed": True},
]
BLOCK_CHANGES = [{"ratio": [2, 1, 1]}, {"ratio": [1, 1, 1]}, {"block_sizes": [24]}, {"block_sizes": [12]}]

# There are few people, values and reasons, so that requests often meet one another.
numbers = st.sampled_from([0, 1, 2, 0, 1, 2, 3])
spellings = st.sampled_from(SPELLINGS)
callers = st.sampled_from([ADMIN] * 6 + [OTHER_ADMIN, NORTH, SOUTH])
sites = st.sampled_from(["north", "North", "south"])
sexes = st.sampled_from(["f", "f", "m"])
ages = st.sampled_from([None, None, 40.0, 50.5])
reasons = st.sampled_from(["Asked for", "Checked again"])
revisions = st.sampled_from(["current", "current", "none", "none", "stale"])
treatments = st.sampled_from(["low", "off_protocol"])
outcomes = st.sampled_from([0.0, 0.0, 2.5, 2.5, MAX_OUTCOME + 1])


def requests_to(*actions, reason=reasons, **body):
    return st.fixed_dictionaries(
        {
            "action": st.sampled_from(actions),
            "caller": callers,
            "spelling": spellings,
            "revision": revisions,
            "reason": reason,
            **body,
        }
    )


marks = requests_to("withdraw", "reinstate", "mark-in-error", "reinstate", "mark-missing")
records = st.one_of(
    [
        requests_to("outcome", reason=st.none() | reasons, **values)
        for values in ({"treatment": treatments}, {"outcome": outcomes}, {"treatment": treatments, "outcome": outcomes})
    ]
)
retractions = requests_to("retract", field=st.sampled_from(["outcome", "treatment"]))
baseline_changes = st.one_of(
    st.fixed_dictionaries({"number": st.sampled_from([1, 2, 3, 4, 5])}),
    st.fixed_dictionaries({"strata": st.fixed_dictionaries({"sex": sexes})}),
    st.fixed_dictionaries({"covariates": st.fixed_dictionaries({"age": ages})}),
    st.just({"move": True}),
)
corrections = st.tuples(callers, revisions, baseline_changes)


class Host:
    """A service that can be restarted on the same database."""

    def __init__(self, database_url):
        self._database_url = database_url
        self._stack = ExitStack()

    def start(self):
        self.service = self._stack.enter_context(running_service(self._database_url))

    def stop(self):
        self._stack.close()


class TrialMachine(RuleBasedStateMachine):
    def __init__(self, host, designs):
        super().__init__()
        self.designs = designs
        self.host = host
        self.trial = None
        self.sent = []
        """Every request that changed a participant."""
        self.steps = 0
        self.restarted = False

    @property
    def service(self):
        return self.host.service

    def post(self, caller, action, body):
        path = f"/trials/{self.trial}/{action}"
        if action == "outcome":
            path, body = "/outcome", body | {"trial_id": self.trial}
        response = self.service.http.post(path, json=body, headers=self.headers[caller])
        note(f"# {caller.name}: {action} {body} -> {response.status_code}")
        return response

    def expect(self, response, model_action, *arguments):
        """The service accepts what the model accepts, and refuses the rest in the same way."""
        try:
            result = model_action(*arguments)
        except Refused as refusal:
            problem = refused(response, refusal.status)
            assert_holds(problem, refusal.members)
            return None
        assert response.is_success, response.text
        self.model.look()
        return result

    @initialize(policy=st.sampled_from(POLICIES), update_every=st.sampled_from([1, 3]), seed=st.integers(0, 99))
    def create(self, policy, update_every, seed):
        design = next(self.designs)
        policy = design.get("policy", policy)
        looks_due = design.get("plan", {}).get("looks")
        self.model = Model(policy, max_participants=40, balance=design.get("balance"), looks_due=looks_due)
        self.model.listed, self.model.status = design.get("listed", False), "draft"
        self.trial = self.service.new_trial(
            ARMS,
            draft=True,
            sites=["north", "south"] if self.model.listed else [],
            outcome_due={"days": 1},
            policy=policy,
            plan=design.get("plan"),
            balance=design.get("balance"),
            burn_in=0,
            update_every=update_every,
            max_participants=self.model.max_participants,
            outcome={"max": MAX_OUTCOME},
            strata={"sex": ["f", "m"]},
            covariates={"age": {"kind": "number"}},
            eligibility={"consent": "Has consented"},
            stratify_by_site=True,
            mode="simulation",
            seed=seed,
        )
        self.headers = {ADMIN: {}, OTHER_ADMIN: self.service.headers("admin")}
        for nurse in (NORTH, SOUTH):
            self.headers[nurse] = self.service.headers("coordinator", self.trial, nurse.site)
        self.assign(ADMIN, 0, SPELLINGS[0], "north", "f")
        for action in ("resume", "open"):
            self.conduct(action, {}, self.model.change_status, action)
        # Every history starts with someone complete, someone missing and someone pending.
        for number, site in enumerate(["north", "North", "NORTH"]):
            self.assign(ADMIN, number, SPELLINGS[number], site, "f")
        self.change(NORTH, 0, SPELLINGS[0], "outcome", "none", treatment="low", outcome=2.5)
        self.change(NORTH, 1, SPELLINGS[0], "mark-missing", "none", reason="Asked for")

    # Enrolment.

    @rule(caller=callers, number=numbers, spelling=spellings, site=sites, sex=sexes, age=ages, eligible=st.booleans())
    def assign_with_baseline(self, caller, number, spelling, site, sex, age, eligible):
        self.assign(caller, number, spelling, site, sex, age, eligible)

    @rule(caller=callers, number=numbers, spelling=spellings, site=sites, sex=sexes)
    def assign(self, caller, number, spelling, site, sex, age=None, eligible=True):
        site = caller.site or site
        body = {"participant_id": spelling.format(number), "site": site, "strata": {"sex": sex}}
        body |= {"covariates": {"age": age}, "eligibility": {"consent": eligible}}
        response = self.post(caller, "assign", body)
        known = self.expect(response, self.model.admit, caller, number, site.lower(), sex, age, eligible)
        if known:
            assert (response.status_code, response.json()) == (200, known.assignment)
        elif response.is_success:
            assert response.status_code == 201
            self.check_draw(site.lower(), sex)
            self.model.enrol(number, site.lower(), sex, response.json(), age)

    def check_draw(self, site, sex):
        places = self.model.block(site, sex)
        if self.model.balance:
            draw = [entry.data for entry in self.service.client.audit(self.trial) if entry.kind == "assigned"][-1]
            assert draw["probabilities"] == pytest.approx(self.model.minimise(site, sex, draw["target"], draw["arm"]))
        if places is not None:
            draws = [entry.data for entry in self.service.client.audit(self.trial) if entry.kind == "assigned"]
            expected = [places.get(arm, 0) / sum(places.values()) for arm in ARMS]
            assert draws[-1]["probabilities"] == pytest.approx(expected)

    @rule(site=sites, sex=sexes, outcome=st.floats(0, MAX_OUTCOME))
    def enrol_and_follow_up(self, site, sex, outcome):
        number = 100 + len(self.model.people)
        self.assign(ADMIN, number, SPELLINGS[0], site, sex)
        if number in self.model.people:
            values = {"treatment": self.model.people[number].assignment["arm"], "outcome": outcome}
            self.change(ADMIN, number, SPELLINGS[0], "outcome", "none", **values)

    def check_that_another_sites_id_looks_new(self):
        bodies = [{"participant_id": f"P-{number}", "strata": {"sex": "f"}} for number in (0, 999)]
        taken, new = (self.post(SOUTH, "assign", body) for body in bodies)
        assert refused(taken, 409) == refused(new, 409)

    # Changes to a participant.

    def change(self, caller, number, spelling, action, revision, **body):
        person = self.model.people.get(number)
        current = person.revision if person else 0
        body["revision"] = {"current": current, "stale": max(current - 1, 0), "none": None}[revision]
        body["participant_id"] = spelling.format(number)
        if self.send(caller, number, action, body):
            self.sent.append((caller, number, action, body))
            assert not self.send(caller, number, action, body)  # As after a lost reply.

    def send(self, caller, number, action, body):
        """Whether the request changed the participant."""
        before = {key: person.revision for key, person in self.model.people.items()}
        response = self.post(caller, action, body)
        person = self.expect(response, self.model.change, caller, number, action, body)
        if person is None:
            return False
        assert_holds(response.json(), person.view())
        return person.revision != before[number]

    @rule(number=numbers, requests=st.lists(corrections, min_size=3, max_size=6))
    def correct_baseline(self, number, requests):
        for caller, revision, change in requests:
            person = self.model.people.get(number)
            body = {"participant_id": f"P-{number}", "reason": "Mistyped", "revision": 0}
            if person is not None:
                body["revision"] = max(person.revision - (revision == "stale"), 0)
            new_number = change.get("number")
            if new_number is not None:
                body["new_participant_id"] = f"P-{new_number}"
            elif "move" not in change:
                body |= change
            elif person is None or number == 0:
                continue  # Another check needs someone who is not in the south.
            else:
                body["site"] = {"north": "south", "south": "north"}[person.site]
            response = self.post(caller, "correct-baseline", body)
            if self.expect(response, self.model.correct_baseline, caller, number, new_number, body):
                assert_holds(response.json(), person.view())
                assert self.post(caller, "correct-baseline", body).json() == response.json()  # As after a lost reply.
                self.assign(caller, number, SPELLINGS[2], *person.drawn_with)
                number = number if new_number is None else new_number

    # One rule makes a run of requests, since the faults lie in how they follow one another.
    @rule(number=numbers, requests=st.lists(marks | records | retractions, min_size=8, max_size=12))
    def change_anything(self, number, requests):
        for request in requests:
            self.change(number=number, **request)

    @rule(number=numbers, requests=st.lists(records | retractions, min_size=6, max_size=10))
    def change_values(self, number, requests):
        self.change_anything(number, requests)

    @rule(number=numbers, requests=st.lists(marks, min_size=6, max_size=10))
    def change_marks(self, number, requests):
        self.change_anything(number, requests)

    @precondition(lambda self: self.sent)
    @rule()
    def retry(self):
        """However late it comes again, a request takes effect once."""
        for request in self.sent[-12:]:
            assert not self.send(*request)

    # Conduct.

    def conduct(self, action, body, model_action, *arguments):
        self.expect(self.post(ADMIN, action, body | {"reason": "Decided"}), model_action, *arguments)

    def amend(self, **changes):
        self.conduct("amendments", {"changes": changes}, self.model.amend, changes)

    @rule(policies=st.lists(st.sampled_from(BLOCK_CHANGES + POLICIES), min_size=1, max_size=2))
    def amend_policy(self, policies):
        for policy in policies:
            self.amend(policy=policy)
            self.enrol_and_follow_up("North", "f", 1.0)

    @rule(changes=st.permutations(BLOCK_CHANGES))
    def amend_blocks(self, changes):
        self.change_status("resume")
        self.amend_policy([BLOCKS, *changes])

    @rule(room=st.sampled_from([20, 20, 1, 0, -1]))
    def amend_size(self, room):
        self.amend(max_participants=max(len(self.model.people) + room, 1))

    @rule(arm=st.sampled_from(ARMS))
    def close_arm(self, arm):
        self.conduct("close-arm", {"arm": arm}, self.model.close_arm, arm)

    @rule(action=st.sampled_from(["pause", "resume", "resume", "lock", "open"]))
    def change_status(self, action):
        self.conduct(action, {}, self.model.change_status, action)
        if self.model.status != "open":
            self.check_that_another_sites_id_looks_new()

    @rule(site=sites, status=st.sampled_from(["open", "open", "paused", "closed"]), room=st.sampled_from([-1, 0, 1]))
    def change_site(self, site, status, room):
        cap = max(len(self.model.at(site.lower())) + room, 1)
        for changes in ({"status": status}, {"cap": cap}, {"status": "open", "cap": None}):
            self.conduct("change-site", {"site": site, **changes}, self.model.change_site, site.lower(), changes)
            self.enrol_and_follow_up(site, "f", 1.0)
            if self.model.sites["south"]["status"] != "open":
                self.check_that_another_sites_id_looks_new()

    # Little can happen after it, so it comes late.
    @precondition(lambda self: self.steps > 0.7 * STEPS)
    @rule(lock=st.booleans())
    def finish(self, lock):
        self.change_status("close")
        if lock:
            self.conduct("lock", {"pending": 0}, self.model.lock, 0)
            self.change_status("lock")

    # It takes as long as twenty other steps.
    @precondition(lambda self: self.sent and not self.restarted)
    @rule()
    def restart(self):
        self.host.stop()
        self.host.start()
        self.restarted = True

    # What must always hold.

    @invariant()
    def the_service_holds_what_the_model_holds(self):
        self.steps += 1
        client, model = self.service.client, self.model
        for stored, person in zip(client.participants(self.trial), model.people.values(), strict=True):
            assert_holds(stored.model_dump(), person.view())
        trial = client.trial(self.trial)
        for name in ("status", "amendment", "closed_arms", "max_participants"):
            assert getattr(trial, name) == getattr(model, name)
        assert_holds(trial.policy, model.policy)
        assert client.estimates(self.trial).completed == model.completed()
        for site in client.recruitment(self.trial).sites:
            statuses = Counter(person.status for person in model.at(site.site.lower()))
            expected = {"enrolled": statuses.total(), "upcoming": statuses["pending"] - site.due, **statuses}
            assert_holds(site.model_dump(), expected | model.sites[site.site.lower()])
        first = next(iter(model.people.values()))
        assert len(client.history(self.trial, first.view()["participant_id"])) == first.revision + 1
        if model.looks_due:
            assert [(look.outcomes, look.final) for look in client.analysis(self.trial).plan.looks] == model.looks

    def teardown(self):
        if self.trial is not None:
            verified = verify_trial(self.service.database, self.trial)
            assert verified.assignments == self.service.client.trial(self.trial).enrolled


def assert_holds(document, expected):
    assert {name: document.get(name) for name in expected} == expected


@pytest.mark.slow
def test_any_history_matches_the_model_and_verifies(database_url):
    host = Host(database_url)
    host.start()
    designs = cycle(DESIGNS)
    # Shrinking a history takes minutes. Add Phase.shrink to study a failure.
    limits = settings(
        max_examples=HISTORIES,
        stateful_step_count=STEPS,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    try:
        run_state_machine_as_test(lambda: TrialMachine(host, designs), settings=limits)
        verify_service(host.service.database)
    finally:
        host.stop()
