"""The service's looks, `auto_pause`, the analysis and `verify` agree on who was left out."""

import random

import numpy as np
import pytest

from iabtrial.analysis import analyze
from iabtrial.domain.events import conduct
from iabtrial.domain.roles import Permission
from iabtrial.domain.trial import stopping_rules
from iabtrial.errors import VerificationFailed
from iabtrial.results.analysis import AnalysisSettings
from iabtrial.results.estimates import fit_trial
from iabtrial.trials import transaction as stopping
from iabtrial.trials.recording import Record
from iabtrial.trials.results import unblinded
from iabtrial.trials.transaction import changing
from tests.support.planned import MANAGER, Planned

SIZE = 240


class Ruled(Planned):
    """The same, under the stopping rules."""

    def __init__(self, service, **design):
        self.service, self.client, self.arms = service, service.client, []
        rules = {"auto_pause": True, "look_every": 10}
        self.id = service.new_trial(
            ["control", "drug"],
            mode="simulation",
            seed=0,
            policy="uniform",
            planned_size=SIZE,
            stopping=rules,
            **design,
        )

    @property
    def crossings(self):
        with changing(self.service.database, MANAGER, Permission.ENROL, self.id) as transaction:
            return transaction.trial.crossings


def record_without_effect(trial, sick_take):
    """Returns the drug arm's sickest half, who take `sick_take`."""
    records, sick = [], []
    for number, arm in enumerate(trial.arms):
        outcome = random.Random(number).random()
        is_sick = arm == "drug" and outcome < 0.5
        records.append(Record(f"P{number}", sick_take if is_sick else arm, outcome))
        sick += [f"P{number}"] * is_sick
    trial.import_records(records)
    return sick


@pytest.mark.parametrize(("format_", "on_resuming"), [(1, "open"), (2, "paused")])
def test_a_rule_met_during_another_pause_gets_its_own_unless_the_trial_is_older(
    sqlite_service, monkeypatch, format_, on_resuming
):
    if format_ == 1:
        monkeypatch.setattr(conduct, "FORMAT", 1)
        monkeypatch.setattr(conduct.amendments, "defaulted", lambda design: None)
    trial = Ruled(sqlite_service).assign(120)
    trial.client.pause(trial.id, "The drug has run out")
    trial.import_records([Record(f"P{n}", arm, 2 * (arm == "drug") + n % 3) for n, arm in enumerate(trial.arms)])
    trial.verify()
    assert trial.client.resume(trial.id, "It is back").status == on_resuming
    assert trial.client.resume(trial.id, "The committee goes on").status == "open"
    trial.verify()


@pytest.mark.parametrize("sick_take", ["off_protocol", None])
def test_the_service_does_not_pause_for_who_was_left_out(sqlite_service, sick_take):
    trial = Ruled(sqlite_service).assign(SIZE)
    record_without_effect(trial, sick_take)
    assert (trial.status, trial.crossings, trial.analysis.stopping.withheld) == ("open", [], "left_out")
    trial.verify()


def test_the_running_sums_keep_in_the_same_people_as_the_analysis(service):
    trial = Ruled(service).assign(40)
    takes = ["control", "drug", "off_protocol", None]
    trial.import_records([Record(f"P{n}", takes[n % 4] if n < 20 else trial.arms[n], n % 7) for n in range(40)])
    for number in range(16, 24):
        trial.client.mark_in_error(trial.id, f"P{number}", "Ineligible")
    trial.client.reinstate(trial.id, "P23", "Eligible after all")
    trial.client.record(trial.id, "P3", treatment="drug")

    data = unblinded(service.database, MANAGER, trial.id, "analysis").data
    with changing(service.database, MANAGER, Permission.ENROL, trial.id) as transaction:
        running, settings = transaction.trial.sums.bases(), AnalysisSettings.of(transaction.trial.design)
    for ours, theirs in zip(running, fit_trial(data, settings).bases, strict=True):
        assert np.array_equal(ours.counts, theirs.counts)
        assert ours.fit.z(0.1) == pytest.approx(theirs.fit.z(0.1))
    assert running[1].counts.sum() == 40
    trial.verify()


def created_in_format_1(design, secret, **_):
    return conduct.TrialCreated(design=design.resolved(), secret_sha256=conduct.commitment(secret))


def test_only_a_format_1_trial_may_have_a_crossing_by_the_main_estimate_alone(sqlite_service, monkeypatch):
    def run(format_, rule):
        with monkeypatch.context() as patch:
            patch.setattr(stopping, "newly_met", rule)
            if format_ == 1:
                patch.setattr(conduct.TrialCreated, "of", created_in_format_1)
            trial = Ruled(sqlite_service).assign(SIZE)
            record_without_effect(trial, "off_protocol")
        trial.verify()
        return trial.status

    assert run(1, stopping_rules.newly_met_in_format_1) == "paused"
    assert run(1, stopping_rules.newly_met) == "open"
    with pytest.raises(VerificationFailed, match="rule and arm"):
        run(2, stopping_rules.newly_met_in_format_1)


def test_a_look_keeps_in_those_in_error_and_the_export_gives_it_again(sqlite_service, tmp_path):
    trial = Planned(sqlite_service, {"control": 0, "drug": 0}, size=200, plan={"looks": 2, "futility": False})
    trial.assign(140)
    luck = {f"P{number}": random.Random(number).random() for number in range(140)}
    records = [Record(name, arm, luck[name]) for name, arm in zip(luck, trial.arms, strict=True)]
    sick = [name for name, arm in zip(luck, trial.arms, strict=True) if arm == "drug" and luck[name] < 0.5]
    trial.import_records([each for each in records if each.participant_id in sick])
    for name in sick:
        trial.client.mark_in_error(trial.id, name, "Ineligible")
    trial.import_records([each for each in records if each.participant_id not in sick])
    trial.client.reinstate(trial.id, sick[0], "Eligible after all")

    (look,) = trial.looks
    assert (look.decision, look.withheld, look.left_out, trial.status) == ("continue", ["drug"], len(sick), "open")
    export = tmp_path / "export.csv"
    export.write_bytes(trial.client.export(trial.id))
    design = trial.client.trial(trial.id).model_dump(mode="json")
    (again,) = analyze(export, design=design).plan.looks
    assert (again.withheld, again.left_out) == (look.withheld, look.left_out)
    assert again.comparisons[0].kept_in_z == pytest.approx(look.comparisons[0].kept_in_z)
    trial.verify()
