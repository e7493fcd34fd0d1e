"""Links, passwords, sessions and people, on both databases."""

import re
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import httpx
import pytest

from iabtrial.cli.hosting import in_background
from iabtrial.identity.attempts import MAX_FAILURES
from iabtrial.identity.sessions import IDLE
from iabtrial.settings import Settings
from iabtrial.store.clock import timestamp
from iabtrial.store.tables.people import attempts, people, sessions
from tests.support.console import PASSWORD, Visitor, invite, signed_in
from tests.support.processes import Server, iabtrial
from tests.support.service import refused

CHOSEN = {"password": PASSWORD, "again": PASSWORD}


def is_in(visitor):
    return visitor.get("/console/account").url.path == "/console/account"


def backdate(service, column, which, **ago):
    with service.database.write() as connection:
        connection.execute(
            column.table.update().where(which).values({column: timestamp(datetime.now(UTC) - timedelta(**ago))})
        )


def events(service, person):
    entries = service.http.get("/audit", params={"newest_first": True}).json()["items"]
    return [(each["kind"], each["actor"]) for each in reversed(entries) if each["data"].get("id") == person["id"]]


@pytest.fixture
def replica(service):
    with in_background(Settings(database_url=service.database_url)) as url:
        yield url


def test_a_link_survives_a_mail_scanner_and_then_works_once(service):
    trial = service.new_trial()
    person = invite(service.http, "coordinator", trial, name="Zoë Åkesson")
    for _ in range(2):
        assert Visitor(service.url).get(person["link"]).status == 200
    visitors = [Visitor(service.url) for _ in range(3)]
    pages = [visitor.get(person["link"]) for visitor in visitors]
    for password, again, words in [
        ("short", "short", "12 to 200"),
        ("a" * 20, "a" * 20, "guess"),
        (PASSWORD, "x", "differ"),
    ]:
        page = visitors[0].submit(pages[0], {"password": password, "again": again})
        assert (page.status, words in page.text, password in page.response.text) == (422, True, False)
    with ThreadPoolExecutor() as pool:
        statuses = pool.map(lambda visitor, page: visitor.submit(page, CHOSEN).status, visitors, pages)
    assert sorted(statuses) == [200, 404, 404]
    assert "ask your admin for a new link" in visitors[0].get(person["link"]).text
    assert events(service, person) == [
        *[(kind, "First administrator") for kind in ("person_invited", "link_issued", "role_granted")],
        *[(kind, "Zoë Åkesson") for kind in ("password_set", "signed_in")],
    ]
    assert "role_granted" in [entry.kind for entry in service.client.audit(trial)]
    stored = service.database.first(people.select().where(people.c.id == person["id"]))
    assert stored["password_hash"].startswith("$argon2id$")


def test_links_expire_and_a_new_one_replaces_the_old(service, monkeypatch):
    visitor = signed_in(service.http, "admin")
    person, other = visitor.person, Visitor(service.url)
    links = [service.http.post(f"/people/{person['id']}/link").json()["link"] for _ in range(2)]
    assert [other.get(link).status for link in links] == [404, 200]
    assert is_in(visitor)
    other.fill(links[1], {"password": "é is two ways", "again": "é is two ways"})
    assert (is_in(other), is_in(visitor)) == (True, False)
    assert visitor.sign_in(person["username"]).status == 401
    assert visitor.sign_in(f" {person['username'].upper()}", "e\u0301 is two ways").status == 200
    monkeypatch.setattr("iabtrial.identity.links.LINK_LIFETIME", timedelta(seconds=-1))
    late = invite(service.http, "admin")
    assert other.get(late["link"]).status == 404


def test_sessions_expire_but_use_keeps_them_from_idling_out(service):
    visitor = signed_in(service.http, "admin")
    theirs = sessions.c.person_id == visitor.person["id"]
    backdate(service, sessions.c.seen_at, theirs, minutes=59)
    assert is_in(visitor)
    assert service.database.first(sessions.select().where(theirs))["seen_at"] > timestamp(datetime.now(UTC) - IDLE / 2)
    form = visitor.get("/console/new-token")
    backdate(service, sessions.c.seen_at, theirs, minutes=61)
    page = visitor.submit(form, {"name": "Late", "role": "admin"})
    assert "was not saved" in page.text
    assert visitor.submit(page, {"username": visitor.person["username"], "password": PASSWORD}).url == form.url
    backdate(service, sessions.c.created_at, theirs, hours=12, seconds=1)
    assert not is_in(visitor)


def test_sessions_and_their_ending_reach_every_replica(service, replica):
    visitor, elsewhere = signed_in(service.http, "admin"), Visitor(replica)
    elsewhere.http.cookies.update(visitor.http.cookies)
    assert is_in(elsewhere)
    visitor.http.post("/console/sign-out", data=visitor.get("/console/account").values)
    assert not is_in(elsewhere)
    assert events(service, visitor.person)[-1] == ("signed_out", "Test admin")


def test_failed_sign_ins_are_limited_across_replicas_even_when_sent_together(service, replica):
    visitor = signed_in(service.http, "admin")
    username, guessers = visitor.person["username"], [Visitor(url) for url in (service.url, replica)]
    forms = [guesser.get("/console/sign-in") for guesser in guessers]
    with ThreadPoolExecutor(4) as pool:
        guess = {"username": username, "password": "wrong"}
        statuses = pool.map(lambda n: guessers[n % 2].submit(forms[n % 2], guess).status, range(13))
    assert sorted(statuses) == [401] * 10 + [429] * 3
    page = guessers[0].sign_in(username)
    assert (page.status, page.values["username"]) == (429, username)
    assert 0 < int(page.response.headers["retry-after"]) <= 900
    assert is_in(visitor)
    backdate(service, attempts.c.at, attempts.c.at > "", minutes=16)
    assert guessers[0].sign_in(username).status == 200


def test_one_address_cannot_try_many_usernames(service, monkeypatch):
    backdate(service, attempts.c.at, attempts.c.at > "", minutes=16)
    monkeypatch.setitem(MAX_FAILURES, "address_hash", 2)
    pages = [Visitor(service.url).sign_in(name) for name in ("nobody", "no\0body", "nobody else")]
    assert [page.status for page in pages] == [401, 401, 429]
    assert "The username or password is wrong." in pages[0].text


def test_the_cookie_is_guarded_and_sign_in_leads_only_to_the_console(sqlite_service):
    person, visitor = signed_in(sqlite_service.http, "admin").person, Visitor(sqlite_service.url)
    form = visitor.get("/console/sign-in", next="//127.0.0.1:1/console/")
    anonymous = visitor.http.cookies["iabtrial_session"]
    data = form.values | {"username": person["username"], "password": PASSWORD}
    reply = visitor.http.post(form.url, data=data, follow_redirects=False)
    assert reply.headers["location"] == "/"
    assert {"HttpOnly", "SameSite=lax"} <= set(reply.headers["set-cookie"].split("; "))
    assert visitor.http.cookies["iabtrial_session"] != anonymous
    with in_background(
        Settings(database_url=sqlite_service.database_url, public_url="https://trial.example.org")
    ) as url:
        assert "Secure" in httpx.get(url).headers["set-cookie"]


def test_changing_a_password_needs_the_old_one_and_ends_other_sessions(sqlite_service):
    visitor, other = signed_in(sqlite_service.http, "admin"), Visitor(sqlite_service.url)
    other.sign_in(visitor.person["username"])
    new = {"password": "another long phrase", "again": "another long phrase"}
    assert "not your current password" in visitor.fill("/console/account", new | {"current": "wrong"}).text
    assert is_in(other)
    assert "is changed" in visitor.fill("/console/account", new | {"current": PASSWORD}).text
    assert (is_in(visitor), is_in(other)) == (True, False)


def test_one_account_holds_a_role_in_each_trial_until_it_is_removed_or_disabled(service):
    first, second = service.new_trial(), service.new_trial(sites=["North"])
    visitor = signed_in(service.http, "monitor", first)
    person, path = visitor.person, f"/people/{visitor.person['id']}"
    again = {"name": person["name"], "username": person["username"], "role": "coordinator", "trial_id": second}
    refused(service.http.post("/people", json=again | {"name": "Someone else"}), 409, "belongs to")
    refused(service.http.post("/people", json=again | {"site": "East"}), 422, "'North'")
    refused(service.http.post("/people", json=again | {"trial_id": "nope"}), 404, "'nope'")
    assert service.http.post("/people", json=again).json()["link"] is None

    def reaches():
        return [visitor.get(f"/console/trials/{trial}/downloads").status for trial in (first, second)]

    assert reaches() == [200, 403]
    assert first in visitor.get("/").text and second in visitor.get("/").text
    service.http.delete(f"{path}/roles", params={"trial_id": first})
    assert reaches() == [403, 403]
    link = service.http.post(f"{path}/link").json()["link"]
    service.http.post(f"{path}/disable")
    assert (is_in(visitor), visitor.sign_in(person["username"]).status, visitor.get(link).status) == (False, 401, 404)
    refused(service.http.post(f"{path}/link"), 409, "disabled")
    service.http.post(f"{path}/enable")
    assert visitor.fill(service.http.post(f"{path}/link").json()["link"], CHOSEN).url.path.endswith(f"{second}/enrol")
    refused(service.http.post("/people/%00/disable"), 404, "Unknown person")
    assert "hash" not in service.http.get("/people").text


def test_an_admin_cannot_lock_themselves_out(sqlite_service):
    admin = signed_in(sqlite_service.http, "admin")
    for action in ("disable", "remove"):
        assert admin.fill(f"/console/people/{admin.person['id']}", {"action": action}).status == 409


def test_an_admins_view_of_results_is_for_one_trial_one_session_and_a_while(sqlite_service):
    service = sqlite_service
    admin, other, trials = signed_in(service.http, "admin"), Visitor(service.url), [service.new_trial() for _ in "ab"]
    other.sign_in(admin.person["username"])

    def sees(visitor, trial):
        return visitor.get(f"/console/trials/{trial}/results").url.path.endswith("/results")

    assert admin.fill(f"/console/trials/{trials[0]}/results", {"reason": " "}).status == 422
    admin.fill(f"/console/trials/{trials[0]}/results", {"reason": "Safety review"})
    assert [sees(admin, trials[0]), sees(admin, trials[1]), sees(other, trials[0])] == [True, False, False]
    entry = list(service.client.audit(trials[0]))[1]
    assert (entry.kind, entry.actor, entry.data) == ("results_opened", "Test admin", {"reason": "Safety review"})
    backdate(service, sessions.c.unblinded_at, sessions.c.person_id == admin.person["id"], minutes=31)
    assert not sees(admin, trials[0])


def test_only_simulated_trials_can_be_visited_without_a_password(sqlite_service):
    service = sqlite_service
    for role, trial in (("admin", None), ("monitor", service.new_trial())):
        visitor = Visitor(service.url)
        assert visitor.get(invite(service.http, role, trial)["link"].replace("/welcome/", "/demo/")).status == 404
        assert not is_in(visitor)


def test_an_operator_with_only_the_database_gets_in_and_back_in(sqlite_service):
    for _ in range(2):
        settings = {"database_url": sqlite_service.database_url, "public_url": sqlite_service.url}
        run = iabtrial("invite", "first@example.org", "--name", "First Admin", **settings)
        assert "Create a trial" in Visitor(sqlite_service.url).fill(run.stdout.split()[-1], CHOSEN).text


def test_the_demo_links_to_its_trial_on_every_run(tmp_path):
    short = "import iabtrial.cli, iabtrial.cli.demo as demo; demo.PARTICIPANTS = 30; iabtrial.cli.main()"
    for trial in ("demo", "demo-2"):
        command = (sys.executable, "-c", short, "serve")
        with Server(f"sqlite:///{tmp_path}/demo.db", "--demo", command=command, admin_token=None) as server:
            server.read_until("Still serving")
            admin, results = re.findall(r"http\S+/console/\S+", server.output)
            for _ in range(2):
                assert Visitor(server.url).get(results).url.path == f"/console/trials/{trial}/results"
            assert "Create a trial" in Visitor(server.url).fill(admin, CHOSEN).text
