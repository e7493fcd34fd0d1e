"""`old_program.py`, and then every method that the client of format 2 added. Only that release is on its path."""

import sys

from old_program import ARMS, main

TRIAL = "old-program-blinded"
SITES = ["North", "South"]


def open_blinded_trial(client):
    outcome = {"kind": "time_to_event", "horizon": 30}
    design = {"id": TRIAL, "arms": ARMS, "sites": SITES, "blinding": "double", "outcome": outcome}
    design |= {"covariates": {"age": {"kind": "number"}}, "plan": {}, "max_participants": 100}
    assert client.create_trial(design, draft=True).status == "draft"
    assert client.change_site(TRIAL, "North", cap=50).cap == 50
    assert client.open_trial(TRIAL, "Approved").status == "open"


def supply(client):
    assert len(client.generate_kits(TRIAL, 3, sites=["North"])) == 9
    assert client.receive_kits(TRIAL, "North", "Delivered") == 9
    assert client.load_kits(TRIAL, [{"code": "K1", "arm": "low", "site": "North"}]).loaded == 1
    assert client.import_kits(TRIAL, b"code,arm,site\nK2,high,South\n").loaded == 1
    assert client.move_kits(TRIAL, ["K1"], "South", "Resupply") == 1
    assert client.mark_kits(TRIAL, ["K2"], "damaged", "Dropped") == 1
    assert len(list(client.kits(TRIAL))) == 11
    assert b"K2" in client.export_kits(TRIAL)
    assert client.stock(TRIAL).model_dump()


def follow_up(client):
    assignment = client.assign(TRIAL, "B1", site="North", covariates={"age": 60})
    second = client.dispense(TRIAL, "B1", "Left on a bus", last_kit=assignment.kit, last_kit_was="lost")
    recorded = client.record(TRIAL, "B1", treatment=second.kit, time=10, event=False)
    corrected = client.correct_baseline(TRIAL, "B1", "Typo", revision=recorded.revision, covariates={"age": 61})
    assert (corrected.time, corrected.covariates) == (10, {"age": 61})
    assert client.break_code(TRIAL, "B1", "Overdose").arm in ARMS
    assert [row.participant_id for row in client.worklist(TRIAL)] == ["B1"]
    assert [entry.kind for entry in client.history(TRIAL, "B1")][-2:] == ["baseline_corrected", "code_broken"]
    assert client.recruitment(TRIAL).total.pending == 1
    assert "North" in client.open_report(TRIAL)
    assert b"Overdose" in client.audit_csv(TRIAL, kind="code_broken")
    assert client.analysis(TRIAL).survival.horizon == 30


def manage_people(client):
    for site in SITES:
        nurse = client.invite("Nurse", "nurse", "coordinator", trial_id=TRIAL, site=site)
    assert [role.site for role in client.remove_site(nurse.id, TRIAL, "North").roles] == ["South"]
    assert client.set_email(nurse.id, "nurse@example.org").email == "nurse@example.org"
    assert client.require_second_factor(nurse.id).factor_required
    assert not client.reset_second_factor(nurse.id).has_factor
    assert client.require_second_factor_of_all().required
    assert client.second_factor_policy().required
    assert client.mail() == client.retry_mail()


if __name__ == "__main__":
    main(*sys.argv[1:], open_blinded_trial, supply, follow_up, manage_people)
