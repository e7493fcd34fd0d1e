"""In a double-blind trial REDCap gets a kit's code, reports the kit taken, and never learns an arm."""

import pytest

from iabtrial.errors import InvalidInput
from tests.support.blinded import ARMS, kit_list
from tests.support.redcap import FIELDS, field

PLACES = {"arm": "allocation_text", "treatment": {"field": "kit_taken", "codes": {"0": "off_protocol"}}}


@pytest.fixture
def blinded(new_sqlite_study):
    return new_sqlite_study({"arms": ARMS, "blinding": "double"}, fields=[*FIELDS, field("kit_taken", "dosing")])


def test_fields_of_choices_are_refused(blinded):
    with pytest.raises(InvalidInput, match=r"arm: The trial is blinded.*\ntreatment: The trial is blinded"):
        blinded.connect()


def test_a_kit_goes_out_and_the_kit_taken_comes_back(blinded):
    study, client = blinded.connect(**PLACES), blinded.client
    assert not study.enrol("1")
    study.problem("too few usable kits")
    arms = {kit["code"]: kit["arm"] for kit in kit_list(5, sites=[None])}
    client.load_kits(study.trial, kit_list(5, sites=[None]))
    study.sync()
    own = study.participant("1").kit
    assert study.project.records["1"]["", "", ""]["allocation_text"] == own

    new = client.dispense(study.trial, "1", "Lost", last_kit=own, last_kit_was="lost").kit
    study.save("1", "dosing", kit_taken=new.lower())
    assert (study.participant("1").treatment, study.sync().problems) == (new, 0)
    study.save("1", "dosing", kit_taken="0")
    assert study.participant("1").treatment == "off_protocol"
    study.save("1", "dosing", kit_taken="K-9999")
    study.problem("not the code of a kit")

    # Two kits of one arm are still in conflict.
    study.correct("1", treatment=own)
    study.save("1", "dosing", kit_taken=new)
    conflict = study.problem(own, new)
    assert (conflict.here, conflict.redcap, arms[own]) == (own, new, arms[new])
    study.settle(conflict, "redcap")
    assert study.participant("1").treatment == new
    assert not any(arm in str([study.project.calls, conflict, study.status()]) for arm in ARMS)


def test_a_connection_made_before_the_trial_was_blinded_draws_nothing(new_sqlite_study):
    study = new_sqlite_study().connect()
    study.client.request("PATCH", f"/trials/{study.trial}", json={"blinding": "double"})
    study.client.generate_kits(study.trial, 2, in_stock=True)
    study.project.save("1", "screening", eligible="1")
    assert "now blinded" in study.error()
    assert study.arms() == {}
