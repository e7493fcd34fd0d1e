"""Mail about a double-blind trial names kits and sites, and never an arm."""

from tests.support.blinded import ARMS, blinded_trial
from tests.support.mail import path_of


def test_confirmations_low_stock_and_code_breaks(sqlite_office):
    office, trial = sqlite_office, blinded_trial(sqlite_office.service, 5, mode="live", seed=None, low_stock=2)
    nurse = office.staff("coordinator", trial.id, "North")
    north, south = (office.staff("pharmacist", trial.id, site) for site in ("North", "South"))
    monitor, manager = office.staff("monitor", trial.id), office.staff("manager", trial.id)

    kit = nurse.enrol(trial.id, "P1")
    office.drained()
    assert f"Kit:         {kit}" in office.mailbox.wait(nurse.email).get_content()
    assert office.mailbox.to(north.email) == []

    office.client.mark_kits(trial.id, trial.in_stock(arm=trial.arm(kit))[:1], "damaged", "Dropped")
    office.client.dispense(trial.id, "P1", "Lost", last_kit=kit, last_kit_was="lost")
    office.client.break_code(trial.id, "P1", f"Reacted to {ARMS[1]}")
    office.drained()
    [low], [broken] = office.mailbox.to(north.email), office.mailbox.to(monitor.email)
    assert "North" in low.get_content() and "South" not in low.get_content()
    assert "participant P1" in broken.get_content()
    assert (north.get(path_of(low)).status, monitor.get(path_of(broken)).status) == (200, 200)
    assert office.mailbox.to(south.email) == office.mailbox.to(manager.email) == []
    sent = [mail for person in (nurse, north, monitor) for mail in office.mailbox.to(person.email)]
    assert not any(arm in mail["Subject"] + mail.get_content() for mail in sent for arm in ARMS)
