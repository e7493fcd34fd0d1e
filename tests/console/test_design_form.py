"""The design form: short until more is asked for, and meaning what was typed, with or without its script."""

import html
import re
import uuid

import pytest
from playwright.sync_api import expect

from iabtrial.console.design_fields import FIELDS
from iabtrial.domain.design.spec import Design
from tests.support.browser import PHONE
from tests.support.console import invite, signed_in
from tests.support.person import Person
from tests.support.planned import Planned

ESSENTIALS = ["id", "title", "arms", "outcome.higher_is_better", "planned", "max_participants"]


@pytest.fixture(scope="module")
def admin(services):
    return signed_in(services("sqlite").http, "admin")


def opened(page):
    return [html.unescape(each) for each in re.findall(r"<details open>\s*<summary>(.*?)<", page.response.text)]


def shown(page):
    names = page.locator(".field [name]:visible").evaluate_all("controls => controls.map(each => each.name)")
    return list(dict.fromkeys(names))


def design_of(service, trial):
    return service.client.trial(trial).model_dump(exclude={"id", "created_at", "ledger_head", "ledger_length"})


@pytest.mark.parametrize("script", [True, False])
def test_the_form_is_short_and_works_by_keyboard(sqlite_service, browser, script):
    trial = f"keys-{uuid.uuid4().hex[:8]}"
    with browser.new_context(viewport=PHONE, java_script_enabled=script) as context:
        someone = Person(context, sqlite_service.url)
        page = someone.page
        someone.accept(invite(sqlite_service.http, "admin")["link"])
        someone.follow("Create a trial")
        assert shown(page) == ESSENTIALS
        if script:
            someone.inspect("create")
        page.get_by_label("Short ID").focus()
        page.keyboard.type(trial)
        to_blinding = ["Tab"] * 4
        for key in ["Tab", "Tab", "a", "Enter", "b", "Tab", "Space", "Tab", "ArrowDown", *to_blinding, "Enter"]:
            page.keyboard.press(key)
        assert shown(page) == [*ESSENTIALS, "blinding", *([] if script else ["low_stock"])]
        assert ("Only for “Double-blind”" in page.locator("main").inner_text()) == (not script)
        page.keyboard.press("Tab")
        page.keyboard.press("ArrowDown")
        with page.expect_navigation():
            page.keyboard.press("Enter")
        assert not someone.faults
    same = sqlite_service.new_trial(["a", "b"], draft=True, blinding="double")
    assert design_of(sqlite_service, trial) == design_of(sqlite_service, same)


def test_a_refusal_keeps_the_defaults_of_what_was_hidden(sqlite_service, person):
    trial = f"again-{uuid.uuid4().hex[:8]}"
    person.accept(invite(sqlite_service.http, "admin")["link"])
    person.follow("Create a trial")
    person.choose("No: open-ended", "Higher, or yes")
    expect(person.page.get_by_text("the hypothesis or the interim analyses")).to_be_hidden()
    person.press("Create the trial")
    person.choose("Yes: group-sequential")
    person.fill({"Short ID": trial, "Arms": "a\nb", "Maximum sample size": "100"})
    person.open(*person.page.locator("summary:visible").all_inner_texts())
    person.inspect("create-opened")
    person.press("Create the trial")
    same = sqlite_service.new_trial(["a", "b"], draft=True, max_participants=100, plan={})
    assert design_of(sqlite_service, trial) == design_of(sqlite_service, same)


@pytest.mark.parametrize(
    ("design", "questions"),
    [
        ({}, []),
        ({"max_participants": 100, "plan": {}}, []),
        ({"max_participants": 100, "plan": {"futility": False}}, ["the interim analyses"]),
        ({"blinding": "double", "sites": ["North"]}, ["double-blind", "more than one site"]),
        ({"stopping": {"futility_margin": 1}, "id_pattern": "A-#"}, ["a fixed form", "the stopping rules"]),
    ],
)
def test_a_question_starts_open_if_it_holds_an_answer(sqlite_service, admin, design, questions):
    found = opened(admin.get(f"/console/trials/{sqlite_service.new_trial(**design)}/amend"))
    assert len(found) == len(questions)
    assert all(words in question for words, question in zip(questions, found, strict=True))


def test_an_answer_stays_in_view_when_something_else_is_refused(admin):
    assert opened(admin.fill("/console/new-trial", {"mode": "simulation"})) == ["Is it only a rehearsal?"]


def test_a_draft_changes_its_kind_of_outcome_and_back(sqlite_service, admin):
    trial = sqlite_service.new_trial(draft=True, policy="uniform", outcome={"min": 0})
    path = f"/console/trials/{trial}/amend"
    admin.fill(path, {"outcome.kind": "time_to_event", "outcome.horizon": "6", "outcome.unit": "months"})
    timed = sqlite_service.client.trial(trial)
    assert (timed.outcome["unit"], timed.outcome["min"], timed.stopping["superiority"]) == ("months", None, False)
    admin.fill(path, {"outcome.kind": "binary"})
    binary = sqlite_service.client.trial(trial)
    assert (binary.outcome["kind"], "horizon" in binary.outcome, binary.outcome_due) == ("binary", False, None)


@pytest.mark.parametrize("design", [{}, {"plan": {}}])
def test_an_amendment_offers_only_what_can_be_saved(sqlite_service, admin, design):
    trial = sqlite_service.new_trial(max_participants=100, **design)
    sqlite_service.client.assign(trial, "1")
    manager, path = signed_in(sqlite_service.http, "manager", trial), f"/console/trials/{trial}/amend"
    by_admin, by_manager = (
        set(re.findall(r' name="([^"]*)"', each.get(path).response.text)) for each in (admin, manager)
    )
    assert not by_admin & {"sites", "strata", "low_stock", "outcome.horizon"}
    assert ("covariates" in by_admin) == (not design)
    assert "stopping.auto_pause" in by_admin
    assert by_manager == {name for name in by_admin if not name.startswith(("plan.", "stopping."))}
    before = sqlite_service.client.trial(trial)
    manager.fill(path, {"max_participants": "120", "reason": "More"})
    after = sqlite_service.client.trial(trial)
    assert (after.max_participants, after.plan, after.stopping) == (120, before.plan, before.stopping)


@pytest.mark.parametrize(
    ("typed", "design"),
    [
        ({"max_participants": "300"}, {"max_participants": 300, "plan": {}}),
        ({"planned": "no"}, {}),
        (
            {"planned": "no", "outcome.kind": "time_to_event", "outcome.horizon": "90"},
            {"outcome": {"kind": "time_to_event", "horizon": 90}},
        ),
        (
            {"max_participants": "300", "plan.looks": "0.5, 1", "plan.futility": "", "policy.name": "uniform"}
            | {"strata": "age: a, b", "balance.name": "pocock-simon", "balance.weights": "age = 2"},
            {"max_participants": 300, "plan": {"looks": [0.5, 1.0], "futility": False}, "policy": "uniform"}
            | {"strata": {"age": ["a", "b"]}, "balance": {"name": "pocock-simon", "weights": {"age": 2}}},
        ),
    ],
)
def test_the_design_form_has_every_choice_with_help_and_the_apis_defaults(sqlite_service, admin, typed, design):
    assert {each.name.partition(".")[0] for each in FIELDS} == {*Design.model_fields, "planned"} - {"seed"}
    assert all(each.help for each in FIELDS)
    trial = f"form-{uuid.uuid4().hex[:8]}"
    basics = {"id": trial, "arms": "control\r\nlow\r\n\r\nhigh", "outcome.higher_is_better": "yes", "sites": "North"}
    admin.fill("/console/new-trial", basics | typed)
    same = sqlite_service.new_trial(draft=True, sites=["North"], stratify_by_site=True, **design)
    by_form, by_api = (sqlite_service.client.trial(each) for each in (trial, same))
    own = {"id", "created_at", "ledger_head"}
    assert by_form.model_dump(exclude=own) == by_api.model_dump(exclude=own)
    assert "nothing was changed" in admin.fill(f"/console/trials/{trial}/amend", {}).text


def test_the_form_gives_a_trial_a_plan_and_takes_it_away(sqlite_service, admin):
    trial = sqlite_service.new_trial(max_participants=40, stopping={"futility_margin": 1})
    path = f"/console/trials/{trial}/amend"
    admin.fill(path, {"planned": "yes", "plan.looks": "4"})
    planned = sqlite_service.client.trial(trial)
    assert (planned.plan["looks"], planned.policy["name"], planned.balance) == (4, "2sls-optimal", "minimisation")
    admin.fill(path, {"planned": "no"})
    unplanned = sqlite_service.client.trial(trial)
    assert (unplanned.plan, unplanned.policy["name"], unplanned.balance) == (None, "2sls-directed", None)


def test_a_blinded_admin_is_not_told_of_an_arm_that_a_look_closed(sqlite_service, admin):
    trials = [
        Planned(sqlite_service, {"control": 0, "low": low, "high": 0.3}, size=200, plan={"drop_arms": True}).enrol(70)
        for low in (-1, 0.3)
    ]
    assert [trial.looks[0].dropped for trial in trials] == [["low"], []]
    for page in ("manage", "close-arm", "amend"):
        first, second = (admin.get(f"/console/trials/{trial.id}/{page}").text.replace(trial.id, "") for trial in trials)
        assert first == second
    refusal = admin.fill(f"/console/trials/{trials[0].id}/amend", {"max_participants": "300", "reason": "More"})
    assert refusal.status == 409 and "after the first interim analysis" in refusal.text


@pytest.mark.parametrize(
    ("name", "typed", "words"),
    [
        ("id", "two words", "no spaces"),
        ("arms", "a\nA", "Duplicate arm"),
        ("strata", "age", "Write each line like"),
        ("strata", "age: a,,b", "not be blank"),
        ("min_probability", "0.9", "at most 1/2"),
        ("policy.sd", "0", "0"),
        ("plan.alpha", "5", "0.25"),
        ("plan.looks", "0.6, 0.3", "out of order"),
        ("max_participants", "", "needs a maximum sample size"),
        ("outcome.min", "9", "less than “Highest possible outcome”"),
        ("low_stock", "5", "Only for “Double-blind” under “Blinding”"),
        ("policy.ratio", "2:1", "Only for “Fixed ratio"),
        ("stopping.futility_margin", "1", "Only for “No: open-ended”"),
    ],
)
def test_a_faulty_design_keeps_what_was_typed_and_points_at_the_field(admin, name, typed, words):
    values = {"id": "faulty", "arms": "a\nb", "outcome.higher_is_better": "no", name: typed}
    values |= {"outcome.max": "5"} if name == "outcome.min" else {}
    page = admin.fill("/console/new-trial", values)
    assert page.status == 422
    assert values.items() <= page.values.items()
    index = [each.name for each in FIELDS].index(name)
    assert words in page.find(f'id="field-{index}-error">(.*)</p>')
    assert opened(page) == ([] if FIELDS[index].section == "The trial" else [FIELDS[index].section])


def test_an_amendment_changes_only_what_was_edited(sqlite_service, admin):
    strata, policy = {"Dose, mg": ["1,5", 'the "top"']}, {"name": "permuted-block", "ratio": [2, 1, 1]}
    design = {"strata": strata, "policy": policy, "max_participants": 50, "stopping": {"futility_margin": 1}}
    client, trial = sqlite_service.client, sqlite_service.new_trial(**design)
    admin.enrol(trial, "1", strata={"Dose, mg": "1,5"})
    form = admin.get(f"/console/trials/{trial}/amend")
    assert "nothing was changed" in admin.submit(form, {"reason": "None"}).text
    assert admin.submit(form, {"strata": "Dose, mg: 2", "reason": "Fewer"}).status == 409
    edits = {"strata": form.values["strata"] + ", 3", "max_participants": "", "stopping.futility_margin": ""}
    admin.submit(form, edits | {"reason": "Version 2"})
    [entry] = [each for each in client.audit(trial) if each.kind == "design_amended"]
    after = entry.data["after"]
    assert after.pop("stopping") == entry.data["before"]["stopping"] | {"futility_margin": None}
    assert after == {"strata": {"Dose, mg": ["1,5", 'the "top"', "3"]}, "max_participants": None}
    assert "changed while you had this page open" in admin.submit(form, {"title": "T", "reason": "Stale"}).text


@pytest.mark.parametrize(
    ("policy", "edits", "expected"),
    [
        ("2sls-adaptive:gamma=5,sd=2", {"sd": ""}, {"name": "2sls-adaptive", "gamma": 5}),
        ("2sls-adaptive:gamma=5,sd=2", {"gamma": ""}, {"name": "2sls-adaptive", "gamma": 20, "sd": 2}),
        ("2sls-adaptive:gamma=5,sd=2", {"name": "ucb-itt", "gamma": ""}, {"name": "ucb-itt", "sd": 2}),
        ("permuted-block", {"ratio": "2:1:1"}, {"ratio": [2, 1, 1], "block_sizes": [8, 12, 16]}),
        ("permuted-block:block_sizes=12", {"ratio": "2:1:1"}, {"ratio": [2, 1, 1], "block_sizes": [12]}),
        ("permuted-block:block_sizes=12", {"block_sizes": ""}, {"ratio": [1, 1, 1], "block_sizes": [6, 9, 12]}),
    ],
)
def test_an_edit_to_the_policy_means_what_was_typed(sqlite_service, admin, policy, edits, expected):
    trial = sqlite_service.new_trial(policy=policy)
    admin.enrol(trial, "1")
    typed = {f"policy.{name}": text for name, text in edits.items()}
    admin.fill(f"/console/trials/{trial}/amend", typed | {"reason": "Version 2"})
    assert sqlite_service.client.trial(trial).policy == {"name": "permuted-block", "version": 1} | expected
