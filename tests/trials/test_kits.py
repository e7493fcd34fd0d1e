"""Kits in a double-blind trial: loading, choosing, replacing and recording them, and breaking the code."""

import hmac
import io
import json
from datetime import UTC, datetime, timedelta
from unittest import mock

import pytest
from scipy.stats import binomtest, spearmanr

from iabtrial.domain.roles import SERVICE
from iabtrial.domain.supply.kit_lists import checked_expiry
from iabtrial.errors import Conflict, InvalidInput, VerificationFailed
from iabtrial.messages.participants import Enrolment
from iabtrial.stats.allocation import secret_from_seed
from iabtrial.store.clock import timestamp
from iabtrial.store.tables.trials import kits
from iabtrial.trials.enrolment import assign_each
from iabtrial.verification.verify import verify_service, verify_trial
from tests.support.blinded import ARMS, blinded_trial, kit_list, use_every_kit_entry
from tests.support.console import PASSWORD, signed_in
from tests.support.forging import archive_tables, forged_tables, forgeries, verify_tables
from tests.support.service import bearer, refused

WHY = {"reason": "A test"}


def assign_together(trial, count, start=0):
    """In one transaction, as under load."""
    requests = [(SERVICE, Enrolment(participant_id=f"P{n}", site="North")) for n in range(start, start + count)]
    return assign_each(trial.service.database, trial.id, requests)


def days_later(days):
    return mock.patch("iabtrial.trials.enrolment.timestamp", lambda: timestamp(datetime.now(UTC) + timedelta(days)))


def test_a_kit_of_the_drawn_arm_is_given_once_and_the_draws_are_those_of_an_open_trial(service):
    trial = blinded_trial(service, 12)
    open_label = service.new_trial(ARMS, sites=["North", "South"], policy="uniform", mode="simulation", seed=5)
    replies = [trial.post("assign", participant_id=f"P{n}", site="north").json() for n in range(10)]
    assert {reply["arm"] for reply in replies} == {"blinded"}
    codes = [reply["kit"] for reply in replies]
    assert len(set(codes)) == 10
    assert {trial.kits[code]["site"] for code in codes} == {"North"}
    plain = [service.client.assign(open_label, f"P{n}", site="North") for n in range(10)]
    assert [trial.arm(code) for code in codes] == [each.arm for each in plain]
    assert "kit" not in plain[0].model_dump()
    again = trial.post("assign", participant_id="p3", site="North")
    assert (again.status_code, again.json()) == (200, replies[3])
    verify_trial(service.database, trial.id)


@pytest.mark.parametrize("batch", [1, 7])
def test_the_choice_is_the_documented_one(service, batch):
    def number(message):
        return int.from_bytes(hmac.digest(secret_from_seed(5), message.encode(), "sha256")[:8]) % 2**62

    trial = blinded_trial(service, 14)
    given = [reply.kit for start in range(0, 14, batch) for reply, _ in assign_together(trial, batch, start)]
    for sequence, code in enumerate(given, 1):
        shelf = [each for each, kit in trial.kits.items() if (kit["site"], kit["arm"]) == ("North", trial.arm(code))]
        left = set(shelf) - set(given[: sequence - 1])
        start = number(f"dispense {sequence} 0")
        assert code == min(left, key=lambda each: (number(f"kit {each.lower()}") - start) % 2**62)


def test_the_order_of_use_follows_neither_the_codes_nor_the_deliveries(sqlite_service):
    trial = blinded_trial(sqlite_service, 0)
    trial.load(kit_list(400, sites=["North"], prefix="OLD"))
    first = [reply.kit for reply, _ in assign_together(trial, 400)]
    assert spearmanr(range(400), [int(code[4:]) for code in first]).pvalue > 0.01
    trial.load(kit_list(200, sites=["North"], prefix="NEW"))
    later = [reply.kit for reply, _ in assign_together(trial, 100, 400)]
    # Were the lowest rank always taken, all of these would be new. A gap left by use favours new kits a little.
    assert binomtest(sum(code.startswith("NEW") for code in later), 100, 0.75, "less").pvalue < 0.01


def test_a_site_that_lacks_any_arm_is_refused_in_the_same_words_and_uses_no_draw(service):
    problems = []
    for lacking in ARMS:
        trial = blinded_trial(service, 2)
        service.client.mark_kits(trial.id, trial.in_stock(arm=lacking), "damaged", "Flood")
        problems.append(refused(trial.post("assign", participant_id="P1", site="North"), 409, "North", "No allocation"))
        assert service.client.trial(trial.id).enrolled == 0
        assert trial.assign("P1", "South")
    assert problems[0] == problems[1]
    assert not any(arm in str(problems) for arm in ARMS)


def test_stock_runs_out_within_one_transaction_and_a_repeat_still_gets_its_kit(service):
    trial = blinded_trial(service, 4)
    results = assign_together(trial, 9)
    given = [result[0].kit for result in results if not isinstance(result, Exception)]
    assert max(sum(trial.arm(code) == arm for code in given) for arm in ARMS) == 4
    assert len(set(given)) == len(given) < 8
    assert all(isinstance(result, Conflict) for result in results[len(given) :])
    assert trial.assign("P0") == given[0]
    verify_trial(service.database, trial.id)


def test_a_closed_arm_needs_no_stock_and_the_last_two_stay_open(sqlite_service):
    client, trial = sqlite_service.client, blinded_trial(sqlite_service, 0, arms=[*ARMS, "third"])
    trial.load(kit_list(3))
    refused(trial.post("assign", participant_id="P1", site="North"), 409)
    client.close_arm(trial.id, "third", "Safety")
    assert trial.assign("P1")
    refused(trial.post("close-arm", arm=ARMS[0], **WHY), 409, "everyone would know")


def test_expiry_is_judged_by_the_time_of_the_entry(service):
    trial, tomorrow = blinded_trial(service, 0), (datetime.now(UTC) + timedelta(1)).date().isoformat()
    trial.load(kit_list(20, prefix="SHORT", expires=tomorrow))
    with days_later(1):
        assert trial.assign("P1").startswith("SHORT")
    with days_later(2):
        refused(trial.post("assign", participant_id="P2", site="North"), 409, "usable")
        trial.load(kit_list(3, prefix="LONG"))
        assert {trial.assign(f"P{n}")[:4] for n in (2, 3, 4)} == {"LONG"}
    assert sum(kit.status == "expired" for kit in service.client.kits(trial.id)) == 79
    verify_trial(service.database, trial.id)


def test_a_bad_list_names_each_bad_row_and_saves_nothing(service):
    trial, good = blinded_trial(service, 1), {"arm": "Placebo", "site": "north"}
    rows = [
        {"code": "A1", **good},
        {"code": "a1", **good},
        {"code": "A3", "arm": "aspirin", "site": "North"},
        {"code": "A4", "arm": "placebo", "site": "East"},
        {"code": "A5", **good, "expires": "2001-01-01"},
        {"code": "A6", **good, "expires": "03/04/2099"},
        {"code": "K-0000", **good},
        {"code": "off_protocol", **good},
        {"code": "A9", "arm": "placebo"},
        {"code": "A10", **good, "expires": "2099-02"},
    ]
    problem = refused(trial.post("kits", kits=rows), 422, "Row 2", "repeated from row 1", "aspirin", "East", "past")
    assert [each["line"] for each in problem["problems"]] == list(range(2, 10))
    assert len(list(service.client.kits(trial.id))) == 4
    trial.load([rows[-1]])
    assert next(service.client.kits(trial.id)).expires == "2099-02-28"


def test_a_list_from_a_file_and_labels_that_give_the_arms_away(sqlite_service):
    client, trial = sqlite_service.client, blinded_trial(sqlite_service, 0)
    rows = [f"{n:03};{ARMS[n // 20]};North;2099-0{1 + n // 20}-01" for n in range(40)]
    text = "\r\n".join(["Kit number;Treatment;Centre;Expiry date", *rows])
    with pytest.raises(InvalidInput, match=r"Line 42: The arm is blank"):
        client.import_kits(trial.id, f"{text}\r\n999;;North;".encode())
    loaded = client.import_kits(trial.id, text.encode("utf-16"))
    assert loaded.loaded == 40
    assert ["order of the codes" in loaded.warnings[0], "expiry" in loaded.warnings[1]] == [True, True]
    assert next(client.kits(trial.id)).code == "000"
    assert trial.load(kit_list(20)).warnings == []

    copy = blinded_trial(sqlite_service, 0)
    client.import_kits(copy.id, client.export_kits(trial.id))
    assert list(client.kits(copy.id)) == list(client.kits(trial.id))


def test_ordered_kits_are_dispensed_only_once_they_arrive(service):
    client, trial = service.client, blinded_trial(service, 0, low_stock=4)
    ordered = client.generate_kits(trial.id, 5, expires="2099-01-01")
    assert len({kit.code for kit in ordered}) == 20
    refused(trial.post("assign", participant_id="P1", site="North"), 409)
    assert client.receive_kits(trial.id, "North", "Delivered") == 10
    code = trial.assign("P1")
    [arm] = [kit.arm for kit in ordered if kit.code == code]
    levels = {(each.site, each.arm): (each.usable, each.on_order, each.low) for each in client.stock(trial.id).levels}
    other = ARMS[arm == ARMS[0]]
    assert (levels["North", arm], levels["North", other]) == ((4, 0, True), (5, 0, False))
    assert levels["South", arm] == (0, 5, True)
    assert f"North has only 4 usable kits of {arm}." in client.stock(trial.id).warnings
    verify_trial(service.database, trial.id)


def test_a_pharmacist_keeps_to_their_site_and_to_kits_that_nobody_holds(sqlite_service):
    trial = blinded_trial(sqlite_service)
    north = sqlite_service.headers("pharmacist", trial.id, "North")
    held, southern = trial.assign("P1"), trial.in_stock("South")[0]
    listed = sqlite_service.http.get(f"/trials/{trial.id}/kits", headers=north).json()["items"]
    assert {kit["site"] for kit in listed} == {"North"}
    refused(trial.post("kits", north, kits=kit_list(1, sites=["South"], prefix="X")), 422, "limited to")
    refused(trial.post("kits/mark", north, codes=[southern], status="lost", **WHY), 404)
    refused(trial.post("kits/mark", north, codes=[held], status="in_stock", **WHY), 409, "dispensed")
    refused(trial.post("kits/move", north, codes=[held], site="South", **WHY), 409)
    moved = trial.in_stock()[0]
    assert trial.post("kits/move", north, codes=[moved.lower()], site="south", **WHY).json() == {"changed": 1}
    assert moved in trial.in_stock("South")


def test_the_design_must_go_on_fitting_the_kits(sqlite_service):
    http, trial = sqlite_service.http, blinded_trial(sqlite_service)
    for change in ({"blinding": None}, {"arms": ["a", "b"]}, {"sites": ["North"]}):
        refused(http.patch(f"/trials/{trial.id}", json=change), 409, "kits are loaded")
    refused(http.post("/trials", json={"id": "x", "arms": ["a", "Blinded"], "blinding": "double"}), 422, "Rename")
    refused(http.post("/trials", json={"id": "x", "arms": ARMS, "low_stock": 2}), 422, "blinding")
    open_label = sqlite_service.new_trial(ARMS)
    sqlite_service.client.assign(open_label, "P1")
    refused(http.post(f"/trials/{open_label}/kits", json={"kits": kit_list(1)}), 409, "open-label")
    refused(http.post(f"/trials/{open_label}/amendments", json={"changes": {"blinding": "double"}, **WHY}), 409)


def test_a_replacement_is_of_the_same_arm_and_a_repeat_gets_the_same(service):
    client, trial = service.client, blinded_trial(service)
    first = trial.assign("P1")
    second = client.dispense(trial.id, "P1", "Lost", last_kit=first, last_kit_was="lost")
    again = client.dispense(trial.id, "P1", "Lost", last_kit=first, last_kit_was="lost")
    assert (second.new, again.new, again.kit) == (True, False, second.kit)
    third = client.dispense(trial.id, "P1", "Visit 2", last_kit=second.kit, last_kit_was="used")
    held = [first, second.kit, third.kit]
    assert client.participant(trial.id, "P1").kits == held
    assert (len(set(held)), len(set(map(trial.arm, held)))) == (3, 1)
    assert [kit.status for code in held for kit in client.kits(trial.id) if kit.code == code] == [
        "lost",
        *["dispensed"] * 2,
    ]
    asked = {"participant_id": "P1", "last_kit_was": "lost", **WHY}
    refused(trial.post("dispense", last_kit=first, **asked), 409, third.kit)
    refused(trial.post("dispense", last_kit=trial.in_stock()[0], **asked), 422)
    client.withdraw(trial.id, "P1", "Moved")
    refused(trial.post("dispense", last_kit=third.kit, **asked), 409, "withdrawn")
    verify_trial(service.database, trial.id)


@pytest.mark.parametrize("closed", [False, True])
def test_a_shortage_refuses_blinded_staff_a_replacement_for_anyone(sqlite_service, closed):
    client, trial = sqlite_service.client, blinded_trial(sqlite_service, 8, arms=[*ARMS, "third"])
    held = {f"P{n}": trial.assign(f"P{n}") for n in range(7)}
    short = trial.arm(held["P0"])
    client.mark_kits(trial.id, trial.in_stock(arm=short), "damaged", "Recalled")
    if closed:
        client.close_arm(trial.id, short, "Recalled")

    def replies(headers):
        asked = {"last_kit_was": "lost", **WHY}
        return [trial.post("dispense", headers, participant_id=who, last_kit=kit, **asked) for who, kit in held.items()]

    for headers in (sqlite_service.headers("coordinator", trial.id), None):
        assert len({str(refused(reply, 409)) for reply in replies(headers)}) == 1
    served = [reply.is_success for reply in replies(sqlite_service.headers("pharmacist", trial.id))]
    assert served == [trial.arm(kit) != short for kit in held.values()]
    assert any(served)


def test_a_wrong_kit_is_recorded_as_what_it_held_and_leaves_the_stock(service):
    client, trial = service.client, blinded_trial(service)
    own = trial.assign("P1")
    other_arm = ARMS[trial.arm(own) == ARMS[0]]
    wrong = trial.in_stock(arm=other_arm)[0]
    seen = client.record(trial.id, "P1", treatment=wrong.lower(), outcome=3)
    assert (seen.arm, seen.kit, seen.treatment) == ("blinded", own, wrong)
    assert client.estimates(trial.id).counts[ARMS.index(trial.arm(own))][ARMS.index(other_arm)] == 1
    assert wrong not in trial.in_stock()
    monitor = service.http.get(f"/trials/{trial.id}/participants/P1", headers=service.headers("monitor", trial.id))
    assert [monitor.json()[name] for name in ("arm", "treatment", "kit_taken")] == [trial.arm(own), other_arm, wrong]

    refused(trial.post("kits/mark", codes=[wrong], status="in_stock", **WHY), 409)
    assert client.record(trial.id, "P1", treatment="off_protocol", reason="Took none", revision=1).kit_taken is None
    assert client.mark_kits(trial.id, [wrong], "in_stock", "Found sealed") == 1
    verify_trial(service.database, trial.id)


def test_a_kit_that_another_took_needs_a_reason(sqlite_service):
    client, trial = sqlite_service.client, blinded_trial(sqlite_service)
    kit, _ = trial.assign("P1"), trial.assign("P2")
    client.record(trial.id, "P1", treatment=kit)
    refused(trial.post("outcome", participant_id="P2", treatment=kit), 409, "Someone else")
    assert client.record(trial.id, "P2", treatment=kit, reason="Given from one bottle").treatment == kit
    verify_trial(sqlite_service.database, trial.id)


def test_no_reply_tells_a_kit_of_the_same_arm_from_one_of_another(sqlite_service):
    transcripts = []
    for same_arm in (True, False):
        trial = blinded_trial(sqlite_service)
        nurse, own = sqlite_service.headers("coordinator", trial.id), trial.assign("P1")
        second = next(code for code in trial.in_stock() if (trial.arm(code) == trial.arm(own)) == same_arm)

        def report(trial=trial, nurse=nurse, **body):
            return trial.post("outcome", nurse, participant_id="P1", **body)

        def upload(code, trial=trial, nurse=nurse, **query):
            path = f"/trials/{trial.id}/import"
            return sqlite_service.http.post(path, content=f"id,received\nP1,{code}", params=query, headers=nurse)

        replies = [
            report(treatment=own),
            report(treatment=second),
            upload(second),
            upload(second, dry_run=True, **WHY),
            report(treatment=second, revision=1, **WHY),
            upload(own),
            upload(second.lower()),
            trial.post("retract", nurse, participant_id="P1", field="treatment", revision=2, reason="Unsure"),
            report(treatment=own),
            report(treatment=next(code for code in trial.in_stock() if trial.arm(code) == trial.arm(second))),
        ]
        assert [reply.status_code for reply in replies] == [200, 409, 422, 200, 200, 422, 200, 200, 409, 200]
        assert not any(arm in reply.text for reply in replies for arm in ARMS)
        varying = ("assignment_id", "trial_id", "assigned_at")
        documents = [{k: v for k, v in reply.json().items() if k not in varying} for reply in replies[:-1]]
        transcripts.append(str(documents).replace(second, "SECOND"))
        verify_trial(sqlite_service.database, trial.id)
    assert transcripts[0] == transcripts[1]


def test_an_arms_name_an_unknown_code_and_another_sites_kit_are_refused_alike(sqlite_service):
    trial = blinded_trial(sqlite_service)
    trial.assign("P1")
    guesses = [*ARMS, "K-9999", *(trial.in_stock("South", arm)[0] for arm in ARMS)]
    replies = [trial.post("outcome", participant_id="P1", treatment=guess) for guess in guesses]
    assert len({str(refused(reply, 422)) for reply in replies}) == 1


def test_the_code_is_broken_only_with_the_right_in_any_status_and_is_counted(service):
    client, trial = service.client, blinded_trial(service)
    kit, _ = trial.assign("P1"), trial.assign("S1", "South")
    asked = {"participant_id": "P1", "reason": "Overdose <b>"}
    for role in ("coordinator", "pharmacist", "manager"):
        refused(trial.post("code-break", service.headers(role, trial.id), **asked), 403)
    doctor = bearer(client.issue_token("Doctor", "coordinator", trial_id=trial.id, site="North", code_break=True).token)
    refused(trial.post("code-break", doctor, participant_id="S1", **WHY), 404)
    refused(trial.post("code-break", doctor, participant_id="P1"), 422, "reason")
    assert not trial.entries("code_broken")
    for step in (client.pause, client.close_trial, client.lock):
        step(trial.id, "Next")
        assert trial.post("code-break", doctor, **asked).json()["arm"] == trial.arm(kit)
    assert [entry.actor for entry in trial.entries("code_broken")] == ["Doctor"] * 3
    assert service.http.get(f"/trials/{trial.id}/participants/P1", headers=doctor).json()["arm"] == "blinded"
    report = client.report(trial.id)
    assert "broken 3 times, for 1 participant." in report
    assert "Overdose &lt;b&gt;" in report
    verify_trial(service.database, trial.id)


def test_a_person_signs_in_again_and_a_manager_cannot_come_by_the_right(sqlite_service):
    service, trial = sqlite_service, blinded_trial(sqlite_service)
    kit, path = trial.assign("P1"), f"/console/trials/{trial.id}/code-break"
    doctor = signed_in(service.http, "coordinator", trial.id, "North")
    assert doctor.get(path).status == 403
    names = {name: doctor.person[name] for name in ("name", "username")}
    grant = {**names, "role": "coordinator", "trial_id": trial.id, "site": "North"}
    manager = service.headers("manager", trial.id)
    refused(service.http.post("/people", json=grant | {"code_break": True}, headers=manager), 403)
    assert service.http.post("/people", json=grant | {"code_break": True}).json()["roles"][0]["code_break"]
    refused(service.http.post(f"/people/{doctor.person['id']}/link", headers=manager), 403)
    refused(service.http.post("/people", json=grant | {"site": "South"}, headers=manager), 403)

    early = {"csrf": doctor.get("/console/account").values["csrf"], "participant_id": "P1", **WHY}
    assert doctor.http.post(path, data=early).url.path == "/console/sign-in-again"
    assert not trial.entries("code_broken")
    form = doctor.submit(doctor.get(path, id="P1"), {"password": PASSWORD})
    assert doctor.submit(form, WHY).find(r'<p class="arm">(.*?)</p>') == trial.arm(kit)

    assert service.http.post("/people", json=grant).json()["roles"][0]["code_break"]
    assert not service.http.post("/people", json=grant | {"replace": True}).json()["roles"][0]["code_break"]
    assert doctor.get(path).status == 403

    # A manager has held this account's link, so it starts afresh before it gains the right.
    puppet = grant | {"name": "Puppet", "username": f"puppet-{trial.id}"}
    service.http.post("/people", json=puppet, headers=manager).raise_for_status()
    assert service.http.post("/people", json=puppet | {"code_break": True}).json()["reclaimed"]
    verify_service(service.database)


@pytest.fixture(scope="module")
def tables(services):
    service = services("sqlite")
    trial = use_every_kit_entry(service)
    service.client.close_trial(trial.id, "Done")
    return archive_tables(io.BytesIO(service.client.archive(trial.id)))


@pytest.mark.parametrize(
    "kind", ["kits_loaded", "kits_moved", "kits_marked", "kit_dispensed", "code_broken", "assigned", "recorded"]
)
def test_an_added_changed_or_dropped_field_fails_verification(tables, kind):
    entry = next(entry for entry in tables["ledger"] if entry["kind"] == kind)
    data = json.loads(entry["data"])
    verify_tables(forged_tables(tables, entry["position"], data))
    for how, field, forged in forgeries(data):
        head = tables["ledger"][-1]["hash"] if (how, field) == ("changed", "reason") else None
        with pytest.raises(VerificationFailed):
            verify_tables(forged_tables(tables, entry["position"], forged), head)


def test_another_kit_of_the_same_arm_and_site_fails_verification(tables):
    entry = next(entry for entry in tables["ledger"] if entry["kind"] == "assigned")
    data = json.loads(entry["data"])
    shelf = ("North", data["arm"], "in_stock")
    other = next(kit["code"] for kit in tables["kits"] if (kit["site"], kit["arm"], kit["status"]) == shelf)
    with pytest.raises(VerificationFailed, match=rf"entry {entry['position']} .*kits"):
        verify_tables(forged_tables(tables, entry["position"], data | {"kits": [other]}))


def test_a_relabelled_kit_fails_verification(sqlite_service):
    trial = blinded_trial(sqlite_service)
    code = trial.in_stock(arm=ARMS[0])[0]
    with sqlite_service.database.write() as connection:
        connection.execute(kits.update().where(kits.c.trial_id == trial.id, kits.c.code == code).values(arm=ARMS[1]))
    with pytest.raises(VerificationFailed, match=f"kits row '{code.lower()}'"):
        verify_trial(sqlite_service.database, trial.id)


def test_a_history_shows_kits_and_no_reason_from_anyone_who_may_have_known_the_arm(sqlite_service):
    trial = use_every_kit_entry(sqlite_service)
    kits_held = sqlite_service.client.participant(trial.id, "P1").kits
    assigned, recorded, replaced = sqlite_service.client.history(trial.id, "P1")
    assert (assigned.after["arm"], assigned.after["kit"]) == ("blinded", kits_held[0])
    assert recorded.after["treatment"] == sqlite_service.client.participant(trial.id, "P2").kit
    assert (replaced.after, replaced.reason) == ({"kit": kits_held[1]}, None)
    broken = sqlite_service.client.history(trial.id, "P2")[-1]
    assert (broken.kind, broken.reason) == ("code_broken", None)


@pytest.mark.parametrize(
    "text", ["2099-06-30", "2099/06/30", "30JUN2099", "30 June 2099", "2099-06", "2099-06-30 00:00:00"]
)
def test_an_expiry_that_can_mean_only_one_day(text):
    assert checked_expiry(text, timestamp()) == "2099-06-30"


def test_a_time_to_an_event_is_recorded_beside_the_kit(sqlite_service):
    trial = blinded_trial(sqlite_service, outcome={"kind": "time_to_event", "horizon": 180})
    own = trial.assign("P1")
    same_arm = trial.in_stock(arm=trial.arm(own))[0]
    replies = [
        trial.post("outcome", participant_id="P1", treatment=own, time=30, event=False),
        trial.post("outcome", participant_id="P1", treatment=same_arm, time=60, event=False),
        trial.post("outcome", participant_id="P1", treatment=own, time=90, event=True),
        sqlite_service.http.get(f"/trials/{trial.id}/history/P1"),
    ]
    assert [reply.status_code for reply in replies] == [200, 409, 200, 200]
    assert not any(arm in reply.text for reply in replies for arm in ARMS)
    verify_trial(sqlite_service.database, trial.id)
