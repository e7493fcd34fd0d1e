"""Whoever comes in with no password reaches simulated trials only, whatever their person is later given."""

import pytest

from iabtrial.cli.demo import _links
from tests.support.console import PASSWORD, Visitor, invite

CHOSEN = {"password": PASSWORD, "again": PASSWORD}


def give(service, person, role, trial=None):
    grant = {"name": person["name"], "username": person["username"], "role": role, "trial_id": trial}
    return service.http.post("/people", json=grant).raise_for_status().json()


def reaches(visitor, trial):
    return visitor.get(f"/console/trials/{trial}/results").status


@pytest.mark.parametrize("role", ["monitor", "coordinator", "admin"])
def test_a_session_and_its_link_never_gain_a_live_role(service, role):
    simulated, live = service.new_trial(mode="simulation"), service.new_trial()
    person = invite(service.http, "monitor", simulated)
    demo_link = person["link"].replace("/welcome/", "/demo/")
    visitor = Visitor(service.url)
    assert visitor.get(demo_link).url.path == f"/console/trials/{simulated}/results"

    give(service, person, role, None if role == "admin" else live)
    assert reaches(visitor, simulated) == 200
    for path in (f"/console/trials/{live}", f"/console/trials/{live}/participants", "/console/people"):
        assert visitor.get(path).status == 403
    assert live not in visitor.get("/").text + visitor.get("/console/account").text
    assert Visitor(service.url).get(demo_link).status == 404
    assert "cannot set a password" in Visitor(service.url).get(person["link"]).text

    owner = Visitor(service.url)
    owner.fill(service.http.post(f"/people/{person['id']}/link").json()["link"], CHOSEN)
    assert owner.get(f"/console/trials/{live}").status == 200
    assert visitor.get(f"/console/trials/{live}").url.path == "/console/sign-in"


def test_a_session_gains_a_role_in_another_simulated_trial(sqlite_service):
    first, second = (sqlite_service.new_trial(mode="simulation") for _ in range(2))
    person = invite(sqlite_service.http, "monitor", first)
    visitor = Visitor(sqlite_service.url)
    visitor.get(person["link"].replace("/welcome/", "/demo/"))
    assert reaches(visitor, second) == 403
    give(sqlite_service, person, "monitor", second)
    assert reaches(visitor, second) == 200


def test_a_form_opened_before_the_first_visit_sets_no_password_after_it(sqlite_service):
    person = invite(sqlite_service.http, "monitor", sqlite_service.new_trial(mode="simulation"))
    holder = Visitor(sqlite_service.url)
    form = holder.get(person["link"])
    Visitor(sqlite_service.url).get(person["link"].replace("/welcome/", "/demo/"))
    assert holder.submit(form, CHOSEN).status == 404
    assert holder.sign_in(person["username"]).status == 401


def test_the_link_that_the_demo_prints_sets_no_password_even_before_a_visit(sqlite_service):
    trial = sqlite_service.new_trial(mode="simulation")
    results, admin = _links(sqlite_service.database, sqlite_service.url, trial)
    visitor = Visitor(sqlite_service.url)
    assert "cannot set a password" in visitor.get(results.replace("/demo/", "/welcome/")).text
    assert visitor.get(results).url.path == f"/console/trials/{trial}/results"
    assert "Create a trial" in Visitor(sqlite_service.url).fill(admin, CHOSEN).text
