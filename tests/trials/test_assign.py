import asyncio
import hashlib
import hmac
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta
from itertools import accumulate

import pytest

from iabtrial.api.queue import MAX_BATCH, TrialQueues
from iabtrial.domain.roles import Actor
from iabtrial.errors import Conflict, Forbidden, InvalidInput
from iabtrial.messages.participants import Enrolment
from iabtrial.trials.enrolment import assign_each
from iabtrial.verification.verify import verify_trial
from tests.support.service import enrol, refused, running_service

STRATA = {"age": ["0", "65_plus"], "sex": ["f", "m"]}


def assign(service, trial, participant, **more):
    return service.http.post(f"/trials/{trial}/assign", json={"participant_id": participant, **more})


def draws(service, trial):
    return [entry.data for entry in service.client.audit(trial) if entry.kind == "assigned"]


def test_a_trial_needs_only_an_id_and_arms(service):
    trial = service.client.trial(service.new_trial(["a", "b", "c", "d"]))
    assert (trial.status, trial.mode, trial.policy["name"]) == ("open", "live", "2sls-directed")
    assert (trial.burn_in, trial.min_probability, trial.update_every, trial.planned_size) == (40, 0.05, 1, 1000)
    refused(service.http.post("/trials", json={"id": trial.id.upper(), "arms": ["x", "y"]}), 409, trial.id)


def test_the_same_request_gets_the_same_reply(service):
    trial = service.new_trial()
    first, again = assign(service, trial, "P1"), assign(service, trial, "P1")
    assert (first.status_code, again.status_code) == (201, 200)
    assert first.json() == again.json()
    assert first.json().keys() == {"assignment_id", "trial_id", "participant_id", "arm", "assigned_at"}
    assert datetime.fromisoformat(first.json()["assigned_at"]).utcoffset() == timedelta(0)


@pytest.mark.parametrize(
    ("first", "second", "same"),
    [
        ("ab-1", " AB-1 ", True),
        ("Zoe\u0301", "ZO\u00c9", True),
        (17, "17", True),
        ("１２", "12", True),
        ("001", "1", False),
    ],
)
def test_which_ids_are_one_participant(service, first, second, same):
    trial = service.new_trial()
    assign(service, trial, first)
    assert assign(service, trial, second).status_code == (200 if same else 201)


@pytest.mark.parametrize("text", ["a/b?c#d", "..", "'; DROP TABLE ledger; --", "100%_", "日本語", "=1+1"])
def test_ids_stay_text(service, text):
    trial = service.new_trial()
    service.client.assign(trial, text)
    service.client.assign(trial, "1000x")
    assert service.client.participant(trial, text).participant_id == text
    found = service.http.get(f"/trials/{trial}/participants", params={"search": text[1:]}).json()["items"]
    assert [each["participant_id"] for each in found] == [text]


def test_fifty_at_once_make_one_row(service):
    trial = service.new_trial()
    with ThreadPoolExecutor(50) as pool:
        replies = list(pool.map(lambda _: assign(service, trial, "P1"), range(50)))
    assert Counter(reply.status_code for reply in replies) == {201: 1, 200: 49}
    assert len({reply.text for reply in replies}) == len(draws(service, trial)) == 1


def test_requests_that_share_a_commit_fare_as_they_would_one_by_one(service):
    design = {"mode": "simulation", "seed": 1, "sites": ["N", "S"], "burn_in": 3, "max_participants": 8}
    together, apart = service.new_trial(**design), service.new_trial(**design)
    north, south = (Actor(site, site, "coordinator", together, site) for site in "NS")
    monitor, stranger = Actor("M", "M", "monitor", together), Actor("X", "X", "coordinator", apart, "N")
    asked = [(north, "a", {}), (north, "A", {}), (south, "a", {}), (monitor, "b", {}), (stranger, "b", {})]
    asked += [(south, "b", {"age": "old"}), *[(south, name, {}) for name in "bcdefghi"]]
    requests = [(actor, Enrolment(participant_id=name, strata=strata)) for actor, name, strata in asked]
    first, again, *refusals = (results := assign_each(service.database, together, requests))[:6]
    assert (first[1], again) == (True, (first[0], False))
    assert list(map(type, [*refusals, results[-1]])) == [Conflict, Forbidden, Forbidden, InvalidInput, Conflict]
    arms = [service.client.assign(apart, name, site="N" if name == "a" else "S").arm for name in "abcdefgh"]
    assert [result[0].arm for result in (first, *results[6:-1])] == arms
    assert [entry.actor for entry in service.client.audit(together) if entry.kind == "assigned"] == list("NSSSSSSS")
    assert verify_trial(service.database, together).assignments == 8


def test_each_who_waits_in_the_queue_gets_their_own_reply_in_turn(service):
    trial = service.new_trial(sites=["North"])
    actor = Actor("N", "N", "coordinator", trial)
    names = [f"P{number}" for number in range(MAX_BATCH + 10)]
    requests = [Enrolment(participant_id=name, site="North") for name in names]
    requests.insert(5, Enrolment(participant_id="Elsewhere", site="South"))

    async def rush():
        # All join the queue in one pass of the event loop, before any turn can end, so they are served in batches.
        queues = TrialQueues()
        waiting = [queues.assign(service.database, actor, trial, request) for request in requests]
        return await asyncio.gather(*waiting, return_exceptions=True)

    replies = asyncio.run(rush())
    assert isinstance(replies.pop(5), InvalidInput)
    stored = {draw["participant_id"]: draw["arm"] for draw in draws(service, trial)}
    assert [(reply.participant_id, reply.arm) for reply, _ in replies] == [(name, stored[name]) for name in names]
    # Two batches may race for the trial's lock, but within one the first to come is the first to be drawn.
    first_batch = names[2 : MAX_BATCH - 1]
    assert [name for name in stored if name in first_batch] == first_batch


def test_max_participants_is_exact_under_concurrency(service):
    trial = service.new_trial(max_participants=7)
    with ThreadPoolExecutor(20) as pool:
        replies = list(pool.map(lambda n: assign(service, trial, n), range(40)))
    assert Counter(reply.status_code for reply in replies) == {201: 7, 409: 33}
    accepted = next(reply.json() for reply in replies if reply.status_code == 201)
    assert assign(service, trial, accepted["participant_id"]).json() == accepted
    met = [entry.data["rule"] for entry in service.client.audit(trial) if entry.kind == "stopping_rule_met"]
    assert met == ["maximum_size"]


def test_another_site_or_stratum_may_be_another_person(service):
    trial = service.new_trial(["placebo", "drug"], sites=["North", "South"], strata=STRATA)
    first = assign(service, trial, "P1", site="North", strata={"age": "0", "sex": "f"})
    assert assign(service, trial, "P1", site="north", strata={"sex": "F", "age": 0}).json() == first.json()
    for site, age in (("South", "0"), ("North", "65_plus")):
        reply = assign(service, trial, "P1", site=site, strata={"age": age, "sex": "f"})
        refused(reply, 409, "different person")
        assert first.json()["arm"] not in reply.text


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"site": "North", "strata": {"sex": "f"}}, ["age", "'0'", "'65_plus'"]),
        ({"site": "North", "strata": {"age": "old", "sex": "f"}}, ["'old'", "'65_plus'"]),
        ({"site": "North", "strata": {"age": "0", "sex": "f", "eyes": "x"}}, ["'eyes'", "'age'"]),
        ({"strata": {"age": "0", "sex": "f"}}, ["site", "'North'"]),
        ({"site": "East", "strata": {"age": "0", "sex": "f"}}, ["'East'", "'North'"]),
    ],
)
def test_a_bad_site_or_stratum_uses_no_draw(service, more, words):
    trial = service.new_trial(sites=["North"], strata=STRATA)
    refused(assign(service, trial, "P1", **more), 422, *words)
    assert service.client.trial(trial).ledger_length == 1


def test_each_arm_follows_from_the_secret_and_the_stored_probabilities(service):
    trial = service.new_trial(mode="simulation", seed=5, burn_in=6)
    enrol(service, trial, 25)
    secret = hashlib.sha256(b"iabtrial seed 5").digest()
    for draw in draws(service, trial):
        digest = hmac.new(secret, str(draw["sequence"]).encode(), "sha256").hexdigest()
        index = sum(edge <= int(digest[:16], 16) / 2**64 for edge in accumulate(draw["probabilities"]))
        assert draw["arm"] == ["control", "low", "high"][index]
        assert draw["sequence"] <= 6 or min(draw["probabilities"]) >= 0.2 / 3 - 1e-12


def test_blocks_keep_an_unequal_ratio_within_each_stratum(sqlite_service):
    policy = {"name": "permuted-block", "ratio": [3, 1, 1], "block_sizes": [5, 10]}
    trial = sqlite_service.new_trial(
        policy=policy, stratify_by_site=True, strata={"sex": ["f", "m"]}, mode="simulation", seed=1
    )
    counts, balanced_at = {}, {}
    for number in range(160):
        key = (f"site {number % 2}", "fm"[number % 3 == 0])
        arm = sqlite_service.client.assign(trial, str(number), site=key[0], strata={"sex": key[1]}).arm
        seen = counts.setdefault(key, Counter())
        seen[arm] += 1
        if seen["control"] == 3 * seen["low"] == 3 * seen["high"]:
            balanced_at[key] = seen.total()
        assert seen.total() - balanced_at.get(key, 0) < 10
    assert {tuple(draw["target"]) for draw in draws(sqlite_service, trial)} == {(0.6, 0.2, 0.2)}
    assert any(1 in draw["probabilities"] for draw in draws(sqlite_service, trial))
    assert sqlite_service.client.estimates(trial).probabilities == [0.6, 0.2, 0.2]


def test_a_restart_gives_the_sequence_of_an_uninterrupted_run(database_url):
    design = {"mode": "simulation", "seed": 3, "burn_in": 9, "update_every": 4}
    with running_service(database_url) as service:
        uninterrupted = enrol(service, service.new_trial(**design), 24)
        trial = service.new_trial(**design)
        arms = enrol(service, trial, 5)
    for start, count in ((5, 10), (15, 9)):
        with running_service(database_url) as service:
            assert service.client.assign(trial, "P0").arm == arms[0]
            arms += enrol(service, trial, count, start)
    assert arms == uninterrupted


def test_listings_page_without_gaps(service):
    trial = service.new_trial()
    for number in range(7):
        service.client.assign(trial, f"P{number}", site="AB"[number % 2])
    service.client.record(trial, "P2", treatment="low", outcome=1)

    def listed(path, key, **params):
        while True:
            page = service.http.get(path, params={"limit": 2, **params}).json()
            yield from (item[key] for item in page["items"])
            if not (params := params | {"after": page["next"]})["after"]:
                return

    path = f"/trials/{trial}/participants"
    assert list(listed(path, "participant_id")) == [f"P{number}" for number in range(7)]
    assert list(listed(path, "participant_id", site="a", status="pending", newest_first=True)) == ["P6", "P4", "P0"]
    assert list(listed(path, "participant_id", search="p")) == [f"P{number}" for number in range(7)]
    assert list(listed("/trials", "id")).count(trial) == 1
    positions = list(listed(f"/trials/{trial}/audit", "position", limit=1))
    assert positions == list(range(1, service.client.trial(trial).ledger_length + 1))
    refused(service.http.get(path, params={"after": "nonsense"}), 422, "after")
