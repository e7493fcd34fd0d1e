import socket

import httpx
import pytest

from iabtrial.api.routing import MAX_BAD_TOKENS, TokenGate
from iabtrial.errors import TooManyAttempts, Unauthenticated
from iabtrial.identity.tokens import ensure_admin
from iabtrial.store.migrate import open_database
from tests.support.processes import ADMIN_TOKEN
from tests.support.service import refused

JSON = {"Content-Type": "application/json"}


@pytest.mark.parametrize(
    ("design", "words"),
    [
        ({"arms": ["a"]}, ["two arms"]),
        ({"arms": ["a", " A"]}, ["Duplicate arm"]),
        ({"arms": ["a", "Off_Protocol"]}, ["reserved"]),
        ({"arms": ["a", " "]}, ["arms.1", "blank"]),
        ({"arms": list(range(21))}, ["at most 20"]),
        ({"arms": ["a", "b" * 201]}, ["200"]),
        ({"id": "a/b"}, ["id"]),
        ({"colour": "red"}, ["'colour'", "burn_in"]),
        ({"policy": {"name": "magic"}}, ["'magic'", "2sls-directed"]),
        ({"policy": {"name": "uniform", "alpha": 0.1}}, ["alpha"]),
        ({"policy": {"version": 99}}, ["version"]),
        ({"min_probability": 0.6}, ["1/2"]),
        ({"burn_in": True}, ["burn_in"]),
        ({"seed": 1}, ["predictable"]),
        ({"outcome": {"min": 2, "max": 1}}, ["less than"]),
        ({"strata": {str(n): ["x"] for n in range(21)}}, ["at most 20"]),
        ({"strata": {"age": ["x", "X"]}}, ["Duplicate level"]),
    ],
)
def test_a_bad_design_names_its_cause(sqlite_service, design, words):
    refused(sqlite_service.http.post("/trials", json={"id": "bad", "arms": ["a", "b"], **design}), 422, *words)
    refused(sqlite_service.http.get("/trials/bad"), 404, "Unknown trial 'bad'")


def test_a_bad_outcome_changes_nothing(service):
    trial, other = service.new_trial(outcome={"min": 0, "max": 100}), service.new_trial(outcome={"kind": "binary"})
    service.client.assign(trial, "P1")
    elsewhere = service.client.assign(other, "P1").assignment_id
    before = service.client.trial(trial)
    for members, status, words in [
        *[(f'"outcome": {bad}', 422, ["outcome"]) for bad in ("NaN", "-Infinity", "1e308", "1e999", '"5"', "[]")],
        ('"outcome": ' + "9" * 400, 422, ["outcome"]),
        ('"outcome": 101, "treatment": "low"', 422, ["101", "at least 0 and at most 100"]),
        ('"outcome": 1, "outcome": 2', 422, ["more than once"]),
        ('"treatment": "mid", "outcome": 1', 422, ["'mid'", "'high'", "'off_protocol'"]),
        ('"treatment": "\\ud800"', 422, ["treatment"]),
        ('"treatment": "a\\u0000"', 422, ["U+0000"]),
        ('"\\ud800": 1', 422, []),
        ('"result": 1', 422, ["'result'", "outcome"]),
        ('"reason": "Nothing else"', 422, ["treatment, an outcome or both"]),
        ('"outcome": 1, "assignment_id": "none"', 404, ["Unknown assignment"]),
        (f'"outcome": 1, "assignment_id": "{elsewhere}"', 422, ["does not belong"]),
        ('"outcome": 1,', 422, ["not valid JSON"]),
    ]:
        body = f'{{"trial_id": "{trial}", "participant_id": "P1", {members}}}'
        refused(service.http.post("/outcome", content=body, headers=JSON), status, *words)
    for body, status, words in [
        ({"trial_id": trial, "participant_id": "P2"}, 404, ["'P2'", "before"]),
        ({"trial_id": "nope", "participant_id": "P1"}, 404, ["'nope'", trial]),
        ({"participant_id": "P1"}, 422, ["assignment_id"]),
        ({"assignment_id": elsewhere}, 422, ["0 or 1"]),
    ]:
        refused(service.http.post("/outcome", json=body | {"outcome": 0.5}), status, *words)
    assert service.client.trial(trial) == before


def test_odd_paths_are_not_found(service):
    trial = service.new_trial()
    for path in ("/trials/%00", f"/trials/{trial}/participants/%00", "/trials/%ff/estimates"):
        refused(service.http.get(path), 404)
    refused(service.http.delete("/tokens/%00"), 404)
    refused(service.http.delete(f"/trials/{trial}"), 405)


@pytest.mark.parametrize("participant", ["", "  ", 1.5, True, None, "P\u200b1", "a\nb", "x" * 201, "\ufdfa" * 100])
def test_a_bad_participant_id_uses_no_draw(sqlite_service, participant):
    trial = sqlite_service.new_trial()
    reply = sqlite_service.http.post(f"/trials/{trial}/assign", json={"participant_id": participant})
    refused(reply, 422, "participant_id")
    assert sqlite_service.client.trial(trial).enrolled == 0


def test_bodies_must_be_shallow_json(sqlite_service):
    for depth in (30, 100_000):
        refused(sqlite_service.http.post("/trials", content="[" * depth + "]" * depth, headers=JSON), 422, "nested")
    refused(sqlite_service.http.post("/trials", data={"id": "x"}), 422, "Content-Type: application/json")
    refused(sqlite_service.http.post("/trials", content=b"\xff\xff\xff", headers=JSON), 422, "not valid JSON")


@pytest.mark.parametrize(
    "rest",
    [
        b"Content-Length: 99999999999\r\n\r\n",
        b"Transfer-Encoding: chunked\r\n\r\n" + (b"10000\r\n" + b" " * 0x10000 + b"\r\n") * 17,
    ],
    ids=["declared", "chunked"],
)
def test_a_large_body_is_refused_before_it_ends(sqlite_service, rest):
    head = (
        f"POST /trials HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {ADMIN_TOKEN}\r\nContent-Type: application/json\r\n"
    )
    with socket.create_connection(("127.0.0.1", httpx.URL(sqlite_service.url).port), timeout=30) as connection:
        connection.sendall(head.encode() + rest)
        assert connection.recv(100).startswith(b"HTTP/1.1 413")


def test_guessing_tokens_is_slowed_without_locking_out_those_already_in(tmp_path, monkeypatch):
    database = open_database(f"sqlite:///{tmp_path}/db")
    ensure_admin(database, "short")
    gate, clock = TokenGate(database), [0.0]
    monkeypatch.setattr("iabtrial.api.routing.monotonic", lambda: clock[0])
    gate.admit("known", "short")
    for address in ("known", "new"):
        for guess in range(MAX_BAD_TOKENS):
            with pytest.raises(Unauthenticated):
                gate.admit(address, str(guess))
        with pytest.raises(TooManyAttempts):
            gate.admit(address, "one more")
    with pytest.raises(TooManyAttempts):
        gate.admit("new", "short")
    assert gate.admit("known", "short") == gate.admit("other", "short")
    clock[0] += 60
    assert gate.admit("new", "short").role == "admin"
    database.close()
