"""A trial as the manual describes it, for the state machine to compare the service with. It shares no code with it.

Each action changes the model, or raises Refused and changes nothing.
"""

from dataclasses import dataclass, field, replace

ARMS = ["control", "low", "high"]
MAX_OUTCOME = 100
MARKS = {"withdraw": "withdrawn", "mark-in-error": "in_error"}
NEXT_STATUS = {
    "draft": {"open": "open", "close": "closed"},
    "open": {"open": "open", "pause": "paused", "resume": "open", "close": "closed"},
    "paused": {"pause": "paused", "resume": "open", "close": "closed"},
    "closed": {"close": "closed", "lock": "locked"},
    "locked": {"lock": "locked"},
}


class Refused(Exception):
    def __init__(self, status, **members):
        self.status = status
        self.members = members
        """What the problem document must hold."""


@dataclass(frozen=True)
class Caller:
    name: str
    site: str | None = None
    """A coordinator's site. An admin has none."""


@dataclass(frozen=True)
class Values:
    treatment: str | None = None
    outcome: float | None = None
    missing: bool = False


@dataclass
class Person:
    assignment: dict
    """The reply to the first request for them."""
    site: str
    sex: str
    values: Values = Values()
    marks: list = field(default_factory=list)
    requests: list = field(default_factory=list)
    """The action, reason and caller of each change."""
    removed: set = field(default_factory=set)
    """Each treatment and outcome that was replaced or taken back."""
    age: float | None = None
    drawn_with: tuple = ()
    """The site, sex and age at the draw."""

    @property
    def revision(self):
        return len(self.requests)

    @property
    def status(self):
        if self.marks:
            return self.marks[-1]
        if self.values.missing:
            return "missing"
        if self.values.treatment is None or self.values.outcome is None:
            return "pending"
        return "complete"

    def view(self):
        recorded = {"treatment": self.values.treatment, "outcome": self.values.outcome}
        recorded |= {"strata": {"sex": self.sex}, "covariates": {} if self.age is None else {"age": self.age}}
        return self.assignment | recorded | {"status": self.status, "revision": self.revision}


@dataclass
class Model:
    policy: dict
    max_participants: int
    status: str = "open"
    amendment: int = 0
    closed_arms: list = field(default_factory=list)
    people: dict = field(default_factory=dict)
    """By number. However an ID is spelled, it is one number."""
    former: dict = field(default_factory=dict)
    """Who had each number that was corrected."""
    blocks: dict = field(default_factory=dict)
    """For each site and sex, the places left for each arm."""

    balance: str | None = None
    excess: dict = field(default_factory=dict)
    """Under minimisation, for the whole trial and each site and sex, each arm's assignments less its targets."""
    looks_due: list | None = None
    """In a planned trial, the fraction of the size at which each interim look is due."""
    looks: list = field(default_factory=list)
    """The outcomes at each look, and whether it was final."""

    sites: dict = field(default_factory=lambda: {site: {"status": "open", "cap": None} for site in ("north", "south")})
    listed: bool = False
    """Whether the design lists the sites."""

    # Enrolment.

    def admit(self, caller, number, site, sex, age=None, eligible=True):
        """The person who already has this ID, or None if a draw is due."""
        person = self.people.get(number)
        hidden = person is not None and caller.site not in (None, person.site)
        if person is None or hidden:
            self._require_enrolling()
            self._require_site_enrolling(site)
        if person is None and number in self.former:
            raise Refused(409, field="participant_id")
        if person is None and not eligible:
            raise Refused(422, unmet=["consent"])
        if person is None:
            return None
        held = [(person.site, person.sex, person.age), person.drawn_with]
        matches = any((site, sex) == each[:2] and age in (None, each[2]) for each in held)
        if hidden or not matches or not eligible or person.marks:
            raise Refused(409, field="participant_id")
        return person

    def _require_enrolling(self):
        if self.status != "open":
            raise Refused(409, trial_status=self.status)
        if len(self.people) >= self.max_participants:
            raise Refused(409, trial_status="full")

    def _require_site_enrolling(self, site):
        status, cap = self.sites[site]["status"], self.sites[site]["cap"]
        if status != "open":
            raise Refused(409, site_status=status)
        if cap is not None and len(self.at(site)) >= cap:
            raise Refused(409, site_status="full")

    def at(self, site):
        return [person for person in self.people.values() if person.site == site]

    def block(self, site, sex):
        """The places left for the next draw in this stratum, or None if the policy has no blocks."""
        if self.policy["name"] != "permuted-block" or self.balance:
            return None
        places = self._open_only(self.blocks.get((site, sex), {}))
        if not any(places.values()):
            [size], ratio = self.policy["block_sizes"], self.policy["ratio"]
            places = self._open_only({arm: share * size // sum(ratio) for arm, share in zip(ARMS, ratio, strict=True)})
        return places

    def minimise(self, site, sex, target, arm):
        """The probabilities that this draw must have had. It is then counted."""
        rows = [self.excess.setdefault(group, dict.fromkeys(ARMS, 0.0)) for group in ("all", site, sex)]
        target = dict(zip(ARMS, target, strict=True))
        ahead = self._open_only({each: sum(row[each] for row in rows) for each in ARMS})
        mean = sum(ahead.values()) / len(ahead)
        leaning = {each: max(target[each] - 0.1 * (ahead[each] - mean), 0) for each in ahead}
        for row in rows:
            for each in ARMS:
                row[each] += (each == arm) - target[each]
        return [0.2 * target[each] + 0.8 * leaning.get(each, 0) / sum(leaning.values()) for each in ARMS]

    def _open_only(self, places):
        return {arm: count for arm, count in places.items() if arm not in self.closed_arms}

    def enrol(self, number, site, sex, assignment, age=None):
        assert assignment["arm"] not in self.closed_arms
        places = self.block(site, sex)
        if places is not None:
            assert places[assignment["arm"]] > 0
            places[assignment["arm"]] -= 1
            self.blocks[site, sex] = places
        self.people[number] = Person(assignment, site, sex, age=age, drawn_with=(site, sex, age))

    # Changes to a participant.

    def change(self, caller, number, action, body):
        """`action` is the last part of the route, and `body` is what was sent to it."""
        if action in ("mark-in-error", "reinstate") and caller.site:
            raise Refused(403)
        person = self.people.get(number)
        if person is None or caller.site not in (None, person.site):
            raise Refused(404)
        request = (action, body.get("reason"), caller)
        revision = body.get("revision")
        if action in (*MARKS, "reinstate"):
            self._change_marks(person, request, revision)
        else:
            self._change_values(person, _new_values(person.values, action, body), request, revision)
        return person

    def correct_baseline(self, caller, number, new_number, body):
        """The blocks and the balance are left alone."""
        person = self.people.get(number)
        if person is None or caller.site not in (None, person.site):
            raise Refused(404)
        site = body.get("site", person.site)
        if caller.site not in (None, site):
            raise Refused(403)
        sex = body.get("strata", {}).get("sex", person.sex)
        age = body.get("covariates", {}).get("age", person.age)
        assignment = person.assignment
        if new_number is not None:
            assignment = assignment | {"participant_id": body["new_participant_id"]}
        if (site, sex, age, assignment) == (person.site, person.sex, person.age, person.assignment):
            return person
        if body["revision"] != person.revision:
            raise Refused(409, field="revision", revision=person.revision)
        holder = self.people.get(new_number) or self.former.get(new_number) or person
        if self.status == "locked" or person.status == "in_error" or holder is not person:
            raise Refused(409)
        person.site, person.sex, person.age, person.assignment = site, sex, age, assignment
        person.requests.append(("correct-baseline", body["reason"], caller))
        if new_number is not None:
            self.former[number] = person
            self.people = {new_number if each is person else key: each for key, each in self.people.items()}
        return person

    def _change_marks(self, person, request, revision):
        action = request[0]
        if action == "reinstate":
            marks = person.marks[:-1]
        elif person.status == MARKS[action]:
            marks = person.marks
        else:
            marks = [*person.marks, MARKS[action]]
        is_repeat = revision != person.revision and person.requests[-1:] == [request]
        if marks == person.marks or is_repeat:
            return
        if self.status == "locked" or (action == "withdraw" and person.status == "in_error"):
            raise Refused(409)
        if revision not in (None, person.revision) or (revision is None and request in person.requests):
            raise Refused(409, field="revision", revision=person.revision)
        person.marks = marks
        if not marks and person.values.outcome is not None:  # It may have been recorded while they were withdrawn.
            person.values = replace(person.values, missing=False)
        person.requests.append(request)

    def _change_values(self, person, new, request, revision):
        action, reason, caller = request
        old = person.values
        old_pair, new_pair = {old.treatment, old.outcome} - {None}, {new.treatment, new.outcome} - {None}
        # The state under a mark is kept to be restored, but one who is withdrawn can still be marked missing.
        if person.marks and (person.status, action) != ("withdrawn", "mark-missing"):
            new = replace(new, missing=old.missing)
        if new == old:
            return
        if self.status == "locked" or person.status == "in_error":
            raise Refused(409)

        is_correction = (
            old_pair - new_pair or (old.missing and not new.missing) or (person.marks and old_pair != new_pair)
        )
        brings_back = (new_pair - old_pair) & person.removed
        if revision == person.revision:
            allowed = reason is not None or not is_correction
        elif is_correction:
            allowed = False
        elif reason is None:
            allowed = not brings_back
        else:
            is_late_retry = request in person.requests and (brings_back or action == "mark-missing")
            allowed = revision is None and not is_late_retry
        if not allowed:
            raise Refused(409, revision=person.revision)
        person.removed |= old_pair - new_pair
        person.values = new
        is_marked_missing = new.missing and not old.missing
        if is_correction and not is_marked_missing:  # That is an action of its own, whichever route it came by.
            request = ("correct", reason, caller)
        person.requests.append(request)

    def completed(self):
        """How many in each arm count in the estimates."""
        counts = dict.fromkeys(ARMS, 0)
        for person in self.people.values():
            if person.status != "in_error" and None not in (person.values.treatment, person.values.outcome):
                counts[person.assignment["arm"]] += 1
        return list(counts.values())

    def look(self):
        """After each request. The plan is for ITT, with no futility, and its margin is too large ever to be beaten."""
        if self.looks_due is None or any(final for _, final in self.looks):
            return
        people = self.people.values()
        outcomes = sum(each.values.outcome is not None and each.status != "in_error" for each in people)
        has_ended = self.status == "closed" or len(people) == self.max_participants
        is_pending = any(each.status == "pending" for each in people)
        reached = max((count for count, _ in self.looks), default=0)
        if self.status == "locked" or (has_ended and not is_pending) or outcomes == self.max_participants:
            self.looks.append((outcomes, True))
        elif any(reached < fraction * self.max_participants <= outcomes for fraction in self.looks_due):
            self.looks.append((outcomes, False))

    # Conduct.

    def change_status(self, action):
        if action not in NEXT_STATUS[self.status]:
            raise Refused(409)
        self.status = NEXT_STATUS[self.status][action]

    def lock(self, pending):
        still_pending = sum(each.status == "pending" for each in self.people.values())
        if self.status == "closed" and still_pending > pending:
            raise Refused(409, pending=still_pending)
        self.change_status("lock")

    def change_site(self, site, changes):
        if not self.listed:
            raise Refused(422, field="site")
        old = self.sites[site]
        new = old | changes
        if new == old:
            return
        if self.status in ("closed", "locked"):
            raise Refused(409)
        if new["cap"] not in (None, old["cap"]) and new["cap"] < len(self.at(site)):
            raise Refused(409, field="cap")
        self.sites[site] = new

    def close_arm(self, arm):
        if arm in self.closed_arms:
            return
        if self.status in ("closed", "locked") or len(self.closed_arms) == len(ARMS) - 1:
            raise Refused(409)
        needed_by_a_plan = arm == ARMS[0] or len(self.closed_arms) == len(ARMS) - 2
        if self.looks_due is not None and needed_by_a_plan:
            raise Refused(409)
        self.closed_arms.append(arm)

    def amend(self, changes):
        policy = self._amended_policy(changes.get("policy", {}))
        maximum = changes.get("max_participants", self.max_participants)
        if (policy, maximum) == (self.policy, self.max_participants):
            return
        if self.status in ("closed", "locked") or maximum < len(self.people) or self.looks:
            raise Refused(409)
        if policy != self.policy:
            self.blocks = {}
        self.policy = policy
        self.max_participants = maximum
        if self.people:
            self.amendment += 1

    def _amended_policy(self, given):
        if "name" in given:
            return given
        if given and self.policy["name"] != "permuted-block":
            raise Refused(422)  # Only that policy has a ratio or blocks.
        return self.policy | given


def _new_values(old, action, body):
    if action == "mark-missing":
        return replace(old, outcome=None, missing=True)
    if action == "retract" and body["field"] == "outcome":
        return replace(old, outcome=None, missing=False)
    if action == "retract":
        return replace(old, treatment=None)
    new = replace(old, treatment=body.get("treatment") or old.treatment)
    if "outcome" not in body:
        return new
    if body["outcome"] > MAX_OUTCOME:
        raise Refused(422, field="outcome")
    return replace(new, outcome=body["outcome"], missing=False)
