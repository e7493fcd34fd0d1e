"""A ledger whose hashes were made good again must still say only what the service could have written."""

import io
import json
import random

import pytest

from iabtrial.domain.events import EVENTS, kinds_in
from iabtrial.domain.events.access import AccessEvent
from iabtrial.domain.events.analyses import LookTaken
from iabtrial.domain.events.base import Category
from iabtrial.domain.events.sites import SiteChanged
from iabtrial.domain.roles import SERVICE, Actor
from iabtrial.errors import VerificationFailed
from iabtrial.redcap.config import GROUP
from iabtrial.trials.recording import Record, record_many
from iabtrial.verification.verify import verify_trial
from tests.release.freeze import use_redcap
from tests.support.console import signed_in
from tests.support.forging import archive_tables, forged_tables, forgeries, rehash, verify_tables
from tests.support.planned import Planned
from tests.support.redcap import Redcap
from tests.support.service import enrol

MEETING_KINDS = ["meeting_called", "no_analysis_made"]
KINDS = [kind for kind, event in EVENTS.items() if not issubclass(event, AccessEvent | LookTaken | SiteChanged)]
KINDS = [kind for kind in KINDS if kind not in MEETING_KINDS]
KINDS = [kind for kind in KINDS if kind not in kinds_in(Category.SUPPLY | Category.CODE_BREAK)]
"""test_looks.py forges a look, and test_kits.py what needs blinding. A site's and a meeting's are below."""

TOLD = {
    "redcap_connected": ("settings",),
    "redcap_changed": ("after.poll_seconds", "token_replaced"),
    "redcap_groups_tied": ("after.",),
    "redcap_disconnected": ("unwritten",),
    "redcap_conflict_settled": ("record", "field", "here", "redcap"),
}
"""Like a reason, these are known only from the entry: here, what REDCap held for a link that has since ended."""


def archived(service, trial):
    service.client.close_trial(trial, "Done")
    return archive_tables(io.BytesIO(service.client.archive(trial)))


@pytest.fixture(scope="module")
def tables(services):
    """A small trial with every kind of entry."""
    service = services("sqlite")
    client, trial = service.client, service.new_trial(burn_in=3)
    client.request("PATCH", f"/trials/{trial}", json={"max_participants": 7})
    enrol(service, trial, 6)
    client.amend(trial, {"policy": "permuted-block:ratio=2:1:1"}, "Version 2")
    client.close_arm(trial, "low", "Safety")
    client.record(trial, "P0", outcome=0.5, reason="Typo", revision=1)
    client.mark_missing(trial, "P1", "Lost", revision=1)
    client.withdraw(trial, "P2", "Moved")
    client.mark_in_error(trial, "P2", "Not eligible")
    client.reinstate(trial, "P2", "Was eligible")
    client.correct_baseline(trial, "P3", "Mistyped", revision=1, new_participant_id="P30", site="York")
    client.participant(trial, "P2")
    signed_in(service.http, "admin").fill(f"/console/trials/{trial}/unblind", {"reason": "Safety review"})
    with Redcap(groups=["tokyo"]) as project:
        use_redcap(client, trial, project, {"site": GROUP})
        client.disconnect_redcap(trial, "Done")
    return archived(service, trial)


def entries(tables, kind):
    return [(each["position"], json.loads(each["data"])) for each in tables["ledger"] if each["kind"] == kind]


def passes(tables, head=None):
    try:
        verify_tables(tables, head)
    except VerificationFailed:
        return False
    return True


@pytest.mark.parametrize("kind", KINDS)
def test_an_added_changed_or_dropped_field_fails(tables, kind):
    position, data = entries(tables, kind)[0]
    assert passes(forged_tables(tables, position, data))
    head = tables["ledger"][-1]["hash"]
    for how, field, forged in forgeries(data):
        forgery = forged_tables(tables, position, forged)
        is_reason = (how, field) == ("changed", "reason")
        is_told = field.startswith(TOLD.get(kind, ())) and (how == "changed" or "." in field)
        assert not passes(forgery, head if is_reason or is_told else None), (how, field)


@pytest.mark.parametrize("kind", ["trial_created", "site_changed"])
def test_a_draft_and_its_sites_cannot_be_forged(sqlite_service, kind):
    client = sqlite_service.client
    trial = client.create_trial({"id": f"draft-{kind}", "arms": ["a", "b"], "sites": ["Leeds"]}, draft=True).id
    client.open_trial(trial, "Approved")
    client.change_site(trial, "Leeds", "Agreed", target=5, cap=9)
    test_an_added_changed_or_dropped_field_fails(archived(sqlite_service, trial), kind)


@pytest.mark.parametrize("kind", MEETING_KINDS)
def test_a_meeting_cannot_be_forged(sqlite_service, kind):
    trial = Planned(sqlite_service, {"control": 0, "drug": 0}, plan={"meetings": True, "futility": False}).enrol(25)
    trial.client.request_interim_analysis(trial.id, "Spring meeting")
    test_an_added_changed_or_dropped_field_fails(trial.archived(), kind)


def test_an_arm_cannot_be_changed_by_an_entry_about_something_else(tables):
    _, recorded = entries(tables, "corrected")[0]
    head, end = tables["ledger"][-1]["hash"], len(tables["ledger"]) + 1
    before = recorded["after"]
    data = recorded | {"before": before, "after": before | {"revision": 3, "outcome": 9.0}}
    honest = forged_tables(tables, end, data, kind="corrected")
    with pytest.raises(VerificationFailed, match="The assignments row"):
        verify_tables(honest, head)
    data["after"]["arm"] = "elsewhere"
    forgery = forged_tables(tables, end, data, kind="corrected")
    forgery["assignments"][0] |= data["after"]
    with pytest.raises(VerificationFailed, match=rf"entry {end} \(corrected\).*after.arm"):
        verify_tables(forgery, head)


@pytest.mark.parametrize(
    ("kind", "as_kind", "cause"),
    [
        ("corrected", "noted", "no entry can be of that kind"),
        ("corrected", "recorded", "cannot lead from complete"),
        ("recorded", "corrected", "the kind 'corrected'"),
        ("design_amended", "design_revised", "the kind 'design_revised'"),
        ("withdrawn", "marked_in_error", "cannot lead from complete to withdrawn"),
    ],
)
def test_an_entry_cannot_pass_for_another_kind(tables, kind, as_kind, cause):
    position, data = entries(tables, kind)[0]
    with pytest.raises(VerificationFailed, match=rf"entry {position} .*{cause}"):
        verify_tables(forged_tables(tables, position, data, kind=as_kind))


def test_earlier_values_must_be_those_that_the_ledger_gives(tables):
    position, data = entries(tables, "corrected")[0]
    data["before"]["outcome"] += 1
    with pytest.raises(VerificationFailed, match=rf"entry {position} .*earlier values"):
        verify_tables(forged_tables(tables, position, data))


def test_the_secret_must_be_the_one_that_was_committed_to(sqlite_service):
    tables = archived(sqlite_service, sqlite_service.new_trial())
    assert passes(tables)
    tables["trials"][0]["secret"] = "ab" * 32
    with pytest.raises(VerificationFailed, match="not the one that the trial was created with"):
        verify_tables(tables)


def test_a_changed_redcap_setting_is_found(sqlite_service):
    client, trial = sqlite_service.client, sqlite_service.new_trial()
    with Redcap() as project:
        client.connect_redcap(trial, project.settings(poll_seconds=600))
        verify_trial(sqlite_service.database, trial)
        with sqlite_service.database.write() as connection:
            change = "UPDATE redcap_connections SET plan = replace(plan, ':600', ':601') WHERE trial_id = ?"
            connection.exec_driver_sql(change, (trial,))
        with pytest.raises(VerificationFailed, match="REDCap connection"):
            verify_trial(sqlite_service.database, trial)
        client.disconnect_redcap(trial, "Done")
    verify_trial(sqlite_service.database, trial)


def stopped_trial(service, effect, imports):
    """110 participants, whose outcomes arrive in these numbers at a time."""
    design = {"policy": "uniform", "stopping": {"look_every": 50, "auto_pause": True}}
    trial = service.new_trial(["control", "drug"], **design)
    luck, records = random.Random(0), []
    for number in range(110):
        arm = service.client.assign(trial, f"P{number}").arm
        records.append(Record(f"P{number}", arm, effect * (arm == "drug") + luck.random()))
    for count in imports:
        record_many(service.database, Actor("manager", "Data manager", "admin"), trial, records[:count])
        del records[:count]
    return trial


def without(tables, *positions):
    copy = {name: [dict(row) for row in rows] for name, rows in tables.items()}
    copy["ledger"] = [entry for entry in copy["ledger"] if entry["position"] not in positions]
    copy["trials"][0].update(rehash(copy["ledger"]))
    return copy


@pytest.mark.parametrize("imports", [[99, 1, 10], [110]])
def test_a_crossing_and_its_pause_cannot_be_left_out(sqlite_service, imports):
    tables = archived(sqlite_service, stopped_trial(sqlite_service, 5, imports))
    [(position, crossing)] = entries(tables, "stopping_rule_met")
    assert crossing["outcomes"] == (110 if len(imports) == 1 else 100)
    assert passes(tables)
    with pytest.raises(VerificationFailed, match="a stopping rule was met just before"):
        verify_tables(without(tables, position, position + 1))
    with pytest.raises(VerificationFailed, match=f"entry {position + 1} "):
        verify_tables(without(tables, position + 1))
    with pytest.raises(VerificationFailed, match=f"entry {position} .*rule and arm"):
        verify_tables(forged_tables(tables, position, crossing | {"arm": "control"}))


def test_a_crossing_cannot_be_made_up(sqlite_service):
    trial = stopped_trial(sqlite_service, 0, [110])
    sqlite_service.client.pause(trial, "Review")
    tables = archived(sqlite_service, trial)
    position, _ = entries(tables, "status_changed")[0]
    crossing = {"rule": "superiority", "arm": "drug", "enrolled": 110, "outcomes": 110}
    for place, cause in ((position, "rule and arm"), (position + 1, "no check of the stopping rules was due")):
        forgery = forged_tables(tables, place, crossing, kind="stopping_rule_met", actor_id=SERVICE.id)
        with pytest.raises(VerificationFailed, match=f"entry {place} .*{cause}"):
            verify_tables(forgery)
