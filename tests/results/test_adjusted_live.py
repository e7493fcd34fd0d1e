"""Adjustment in a running trial: fixed by a plan, or asked for."""

import pytest

from iabtrial.analysis import analyze
from iabtrial.errors import InvalidInput
from iabtrial.simulation.populations import load_population
from iabtrial.simulation.rehearsal.run import Conditions, rehearsal_design, rehearse
from iabtrial.simulation.rehearsal.sources import FromPopulation
from iabtrial.verification.verify import verify_trial
from tests.support.console import signed_in


def run(service, **document):
    source = FromPopulation(load_population("prognostic"), 60, seed=3)
    trial = service.client.create_trial(rehearsal_design(source, document, 3) | {"stopping": {}}).id
    rehearse(service.client, trial, source, Conditions())
    return trial


def from_export(service, trial, tmp_path, **options):
    path = tmp_path / "export.csv"
    path.write_bytes(service.client.export(trial))
    return analyze(path, design=service.client.trial(trial).model_dump(), **options)


def test_a_plan_adjusts_for_its_design_and_nothing_else(sqlite_service, tmp_path):
    trial, client = run(sqlite_service, plan={"looks": 3}), sqlite_service.client
    served = client.analysis(trial)
    assert served.adjustment.columns == ["sex", "stage", "score"]
    final = served.plan.looks[-1].comparisons[0].effect.estimate
    assert final == pytest.approx(served.contrasts[0].effect.estimate)
    assert final != pytest.approx(served.unadjusted.contrasts[0].effect.estimate)
    assert from_export(sqlite_service, trial, tmp_path) == served

    client.correct_baseline(
        trial,
        "S000001",
        reason="Misread",
        revision=client.participant(trial, "S000001").revision,
        covariates={"score": 5},
    )
    corrected = client.analysis(trial)
    assert (corrected.baseline_corrections, corrected.plan.looks) == (1, served.plan.looks)
    assert corrected.contrasts[0].effect.estimate != pytest.approx(final)
    assert from_export(sqlite_service, trial, tmp_path) == corrected
    verify_trial(sqlite_service.database, trial)
    with pytest.raises(InvalidInput, match="for no others"):
        client.analysis(trial, ["sex"])


def test_any_other_trial_can_ask(sqlite_service, tmp_path):
    trial, client = run(sqlite_service), sqlite_service.client
    plain, asked = client.analysis(trial), client.analysis(trial, ["Score", "stage"])
    assert (plain.adjustment, asked.adjustment.columns) == (None, ["stage", "score"])
    assert asked.unadjusted.contrasts == plain.contrasts != asked.contrasts
    assert from_export(sqlite_service, trial, tmp_path, covariates=["score", "stage"]) == asked
    with pytest.raises(InvalidInput, match="stage"):
        client.analysis(trial, ["weight"])

    monitor = signed_in(sqlite_service.http, "monitor", trial)
    for page in ("results", "report"):
        text = monitor.http.get(f"/console/trials/{trial}/{page}?covariate=score").text
        for words in ("adjusted for “score”", "Unadjusted effect", "Baseline by arm", "score, mean (sd)"):
            assert words in text
