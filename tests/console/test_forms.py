"""What the forms do with ordinary, repeated, stale and faulty input."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from iabtrial.verification.verify import verify_trial
from tests.support.console import signed_in
from tests.support.planned import Planned


@pytest.fixture(scope="module")
def admin(services):
    return signed_in(services("sqlite").http, "admin")


def test_many_confirmations_at_once_assign_once(service):
    trial = service.new_trial(strata={"a.b": ["0", "1"]})
    nurse = signed_in(service.http, "coordinator", trial)
    confirm = nurse.fill(f"/console/trials/{trial}/enrol", {"participant_id": "../A&B #1/?", "strata.a.b": "0"})
    with ThreadPoolExecutor(6) as pool:
        pages = list(pool.map(nurse.submit, [confirm] * 6))
    assert sorted(page.find("<h1>(.*)</h1>") for page in pages) == ["Already assigned"] * 5 + ["Participant assigned"]
    assert {page.find('"arm">(.*)</p>') for page in pages} == {service.client.participant(trial, "../A&B #1/?").arm}
    other = nurse.fill(f"/console/trials/{trial}/enrol", {"participant_id": "../a&b #1/?", "strata.a.b": "1"})
    assert (other.status, other.values["strata.a.b"], 'class="arm"' in other.response.text) == (409, "1", False)
    assert service.client.trial(trial).enrolled == 1
    assert verify_trial(service.database, trial).trial_id == trial


def test_a_paused_or_full_trial_says_so(sqlite_service, admin):
    trial = sqlite_service.new_trial(max_participants=1)
    path = f"/console/trials/{trial}/enrol"
    confirm = admin.fill(path, {"participant_id": "2"})
    arm = admin.enrol(trial, "1")
    assert "reached its maximum sample size" in admin.submit(confirm).text
    assert admin.enrol(trial, "1") == arm
    sqlite_service.client.pause(trial, "Review")
    assert "Enrolment is paused" in admin.get(path).text
    assert admin.submit(confirm).status == 409


@pytest.mark.parametrize(
    ("typed", "read"),
    [("0", 0), (" −1,5", -1.5), ("0,125", 0.125), ("1.234", 1.234), ("2e3", 2000)]
    + [(typed, None) for typed in ("1,234", "1,234.5", "12 mg", "nan", "1e999", "1_0", "")],
)
def test_a_typed_outcome_is_read_exactly_or_refused_and_kept(sqlite_service, admin, typed, read):
    trial = sqlite_service.new_trial()
    sqlite_service.client.assign(trial, "1")
    page = admin.record(trial, "1", outcome=typed)
    assert sqlite_service.client.participant(trial, "1").outcome == read
    if read is None:
        assert (page.status, page.values["outcome"]) == (422, typed)


def test_a_stale_form_never_overwrites_a_newer_value(sqlite_service, admin):
    client, trial = sqlite_service.client, sqlite_service.new_trial(outcome={"kind": "binary"})
    client.assign(trial, "1")
    path = f"/console/trials/{trial}/participant"
    record = admin.get(path, id="1")
    client.record(trial, "1", outcome=0)
    assert "changed while you had it open" in admin.submit(record, {"outcome": "1"}).text
    correct = admin.get(f"{path}/correct", id="1")
    assert correct.values["outcome"] == "0"
    client.record(trial, "1", treatment="low")
    refusal = admin.submit(correct, {"outcome": "1", "reason": "Misread"})
    assert (refusal.status, refusal.values["reason"], client.participant(trial, "1").outcome) == (409, "Misread", 0)
    assert "Yes (1)" in admin.submit(refusal).text
    assert "nothing was changed" in admin.fill(f"{path}/correct", {"reason": "No change"}, id="1").text
    for change, values, status in [
        ("retract", {"field": "outcome"}, "pending"),
        ("mark-missing", {}, "missing"),
        ("withdraw", {}, "withdrawn"),
        ("mark-in-error", {}, "in_error"),
        ("reinstate", {}, "withdrawn"),
    ]:
        assert admin.fill(f"{path}/{change}", values | {"reason": ""}, id="1").status == 422
        admin.fill(f"{path}/{change}", values | {"reason": "Because"}, id="1")
        assert client.participant(trial, "1").status == status


def test_the_worklist_pages_through_those_due_and_shows_no_arms(service, monkeypatch):
    monkeypatch.setattr("iabtrial.console.participants.PAGE_SIZE", 2)
    trial = service.new_trial(["Arm-A", "Arm-B"])
    nurse = signed_in(service.http, "coordinator", trial)
    for number in range(4):
        service.client.assign(trial, f"N-{number}")
    service.client.record(trial, "N-1", treatment="Arm-A", outcome=77.25)
    path = f"/console/trials/{trial}/participants"
    first = nurse.get(path)
    pages = [first, nurse.get(first.find('href="([^"]*)">Next page')), nurse.get(path, search="1")]
    assert [[n for n in range(4) if f"N-{n}" in page.text] for page in pages] == [[0, 2], [3], [1]]
    assert not any(word in page.response.text for page in pages for word in ("Arm-", "77.25"))
    for query in ({"after": "x"}, {"show": "x"}, {"search": "\0"}):
        assert nurse.get(path, **query).status == 422
    assert nurse.get(f"/console/trials/{trial}/participant", id="\0").status == 404


def test_an_uploads_problems_and_notes_name_options_by_their_labels(sqlite_service, admin):
    trial = sqlite_service.new_trial()
    sqlite_service.client.assign(trial, "1")
    form = admin.get(f"/console/trials/{trial}/upload")
    page = admin.submit(form, files={"file": ("a.csv", "participant_id,outcome\n1,outcome_codes\n")})
    assert "'outcome_codes' is not a number" in page.text
    assert "set the option “Outcome codes” or “Codes for no value”." in page.text
    assert "set the option “Treatment column”." in page.text


def test_an_upload_saves_only_what_was_previewed(sqlite_service, admin):
    client, trial = sqlite_service.client, sqlite_service.new_trial()
    client.assign(trial, "1")
    form, file = (
        admin.get(f"/console/trials/{trial}/upload"),
        {"file": ("a.csv", "id;took;pain\n1;2;1,5\n".encode("utf-16"))},
    )
    assert "Choose a file." in admin.submit(form).text
    page = admin.submit(form, files=file)
    assert (page.status, "“Outcome column”" in page.text) == (422, True)
    preview = admin.submit(page, {"outcome_column": "pain", "treatment_column": "took", "treatment_codes": "2 = low"})
    save = {"save": preview.find('name="save" value="(.*?)"')}
    assert "changed since the preview" in admin.submit(preview, save | {"treatment_codes": "2 = high"}).text
    assert client.participant(trial, "1").revision == 0
    assert "a.csv is saved" in admin.submit(preview, save).text
    assert "already recorded" in admin.submit(preview, save).text
    saved = client.participant(trial, "1")
    assert (saved.treatment, saved.outcome, saved.revision) == ("low", 1.5, 1)
    assert admin.submit(form, files={"file": ("big.csv", b"x" * (10 * 2**20 + 1))}).status == 413


def test_a_final_step_needs_its_tick(sqlite_service, admin):
    trial = sqlite_service.new_trial()
    assert admin.fill(f"/console/trials/{trial}/close", {"reason": "Done"}).status == 422
    assert sqlite_service.client.trial(trial).status == "open"


def test_a_token_is_revoked_from_its_list(sqlite_service, admin):
    issued = sqlite_service.client.issue_token("Old EDC", "admin")
    admin.fill("/console/tokens", {"revoke": issued.id})
    assert sqlite_service.http.get("/trials", headers={"Authorization": f"Bearer {issued.token}"}).status_code == 401


def test_a_value_that_was_removed_comes_back_from_a_new_form_but_not_an_old_one(sqlite_service, admin):
    client, trial = sqlite_service.client, sqlite_service.new_trial()
    client.assign(trial, "P1")
    old = admin.get(f"/console/trials/{trial}/participant", id="P1")
    admin.submit(old, {"outcome": "5"})
    client.retract(trial, "P1", "outcome", "Another person's", revision=1)
    assert (admin.submit(old, {"outcome": "5"}).status, client.participant(trial, "P1").outcome) == (409, None)
    admin.record(trial, "P1", outcome="5")
    assert client.participant(trial, "P1").outcome == 5


def test_resuming_says_when_advice_that_came_meanwhile_pauses_the_trial_again(sqlite_service, admin):
    trial = Planned(sqlite_service, {"control": 0, "drug": 3}, stopping={"auto_pause": True}).assign(80)
    trial.client.pause(trial.id, "The drug has run out")
    trial.record(50)
    resume = f"/console/trials/{trial.id}/resume"
    assert "still paused" in admin.fill(resume, {"reason": "It is back"}).text
    assert "Saved." in admin.fill(resume, {"reason": "The committee goes on"}).text
