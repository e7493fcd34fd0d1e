"""A second factor is needed however a person comes in. Its codes work once, and guesses are limited."""

import time

import pyotp
import sqlalchemy as sa

from iabtrial.store.tables.people import people
from iabtrial.verification.verify import verify_service
from tests.support.console import PASSWORD, Visitor, signed_in
from tests.support.processes import iabtrial
from tests.support.service import SECRET_KEY, running_service


def with_factor(service):
    admin = signed_in(service.http, "admin")
    asked = admin.get("/console/second-factor/new")
    assert asked.url.path == "/console/sign-in-again"
    offered = admin.submit(asked, {"password": PASSWORD})
    app = pyotp.TOTP(offered.find(r'id="key">(\w+)'))
    codes = admin.submit(offered, {"code": app.now()}).find(r'id="secret">([^<]+)').split()
    return admin.person, app, codes


def try_code(service, person, code):
    visitor = Visitor(service.url)
    return visitor.submit(visitor.sign_in(person["username"]), {"code": code}).status


def test_each_code_works_once_and_a_new_link_does_not_go_round_it(service):
    person, app, codes = with_factor(service)
    for code in (app.at(int(time.time()) + 30), codes[0].upper()):
        assert [try_code(service, person, code) for _ in range(2)] == [200, 422]
    visitor = Visitor(service.url)
    link = service.http.post(f"/people/{person['id']}/link").json()["link"]
    visitor.fill(link, {"password": PASSWORD, "again": PASSWORD})
    for path in ("people", "second-factor/new", "sign-in-again"):
        assert visitor.get(f"/console/{path}").url.path == "/console/code"
    service.client.require_second_factor(person["id"])
    service.client.reset_second_factor(person["id"])
    assert visitor.sign_in(person["username"]).url.path == "/console/second-factor/new"


def test_a_right_password_does_not_clear_the_count_of_wrong_codes(sqlite_service):
    person, _, codes = with_factor(sqlite_service)
    assert {try_code(sqlite_service, person, "wrong") for _ in range(10)} == {422}
    assert try_code(sqlite_service, person, codes[0]) == 429


def stored_key(service, person):
    return service.database.first(sa.select(people).where(people.c.id == person["id"]))["factor_secret"]


def test_keys_are_sealed_once_there_is_a_secret_key_and_recovery_codes_outlive_it(new_database_url):
    url = new_database_url("sqlite")
    with running_service(url, secret_key=None) as service:
        early, app, codes = with_factor(service)
        assert stored_key(service, early) == app.secret
    with running_service(url, SECRET_KEY) as service:
        late, late_app, _ = with_factor(service)
        assert late_app.secret not in stored_key(service, late)
        assert try_code(service, early, app.at(int(time.time()) + 30)) == 200
        assert app.secret not in stored_key(service, early)
    with running_service(url, "another key, by mistake") as service:
        assert try_code(service, late, late_app.at(int(time.time()) + 30)) == 409
        assert try_code(service, early, codes[0]) == 200


def test_an_admin_can_require_it_of_everyone_now_and_to_come(database_url):
    with running_service(database_url) as service:
        before, (ready, _, codes) = signed_in(service.http, "admin"), with_factor(service)
        assert before.fill("/console/people").url.path == "/console/sign-in"
        assert service.client.second_factor_policy().required
        later = signed_in(service.http, "admin")
        before.sign_in(before.person["username"])
        for visitor in (before, later):
            assert visitor.get("/console/people").url.path == "/console/second-factor/new"
        keeper = Visitor(service.url)
        keeper.submit(keeper.sign_in(ready["username"]), {"code": codes[0]})
        assert keeper.submit(keeper.fill("/console/second-factor/off", {"password": PASSWORD})).status == 409
        service.client.require_second_factor_of_all(False)
        assert later.get("/console/people").url.path == "/console/people"
        verify_service(service.database)


def test_the_command_gives_an_address_and_resets_a_lost_factor(new_database_url):
    with running_service(new_database_url("sqlite")) as service:
        person, _, _ = with_factor(service)
        flags = "--name", person["name"], "--url", service.url, "--email", "Only@example.org", "--reset-second-factor"
        done = iabtrial("invite", person["username"], *flags, database_url=service.database_url)
        page = Visitor(service.url).fill(done.stdout.split()[-1], {"password": PASSWORD, "again": PASSWORD})
        assert page.url.path == "/"
        assert service.http.get("/people").json()["items"][0]["email"] == "only@example.org"
