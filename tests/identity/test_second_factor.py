"""A second factor is needed however a person comes in. Its codes work once, and guesses are limited."""

import time

import pyotp

from tests.support.console import PASSWORD, Visitor, signed_in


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
