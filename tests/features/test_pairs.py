"""Every pair of features works together, or is refused with a reason before the trial exists."""

import uuid

import pytest

from iabtrial.analysis import analyze
from iabtrial.domain.design.checks import check_new
from iabtrial.domain.design.spec import Design
from iabtrial.errors import InvalidInput
from iabtrial.simulation.study.run import Study
from iabtrial.values import parse
from iabtrial.verification.archive import verify_archive
from tests.features.catalogue import PAIRS, REFUSED, SIZE, covering_trials, design_with
from tests.features.routes import BATCH, ROUTES, population_for
from tests.support.console import signed_in


def test_only_the_listed_pairs_are_refused_and_each_with_its_reason():
    refused = {}
    for pair in PAIRS:
        try:
            check_new(parse(Design, design_with(pair) | {"id": "pair"}))
        except InvalidInput as error:
            refused[pair] = error.message
    assert refused.keys() == REFUSED.keys()
    assert all(reason in refused[pair] for pair, reason in REFUSED.items())


@pytest.fixture(scope="module")
def console(services):
    return signed_in(services("sqlite").http, "admin")


@pytest.mark.slow
@pytest.mark.parametrize("features", covering_trials(), ids=lambda features: ", ".join(features[:4]))
def test_a_trial_with_these_features_runs_to_its_archive(sqlite_service, console, features, tmp_path):
    client = sqlite_service.client
    document = design_with(features) | {"id": f"pairs-{uuid.uuid4().hex[:8]}", "mode": "simulation", "seed": 1}
    design, trial = parse(Design, document), client.create_trial(document).id
    [fill] = [ROUTES[name] for name in features if name in ROUTES]
    fill(client, design)

    participants = list(client.participants(trial))
    assert len(participants) >= BATCH and {each.status for each in participants} == {"complete"}
    first, second = participants[:2]
    client.record(trial, first.participant_id, treatment="off_protocol", reason="Asked", revision=first.revision)
    client.correct_baseline(trial, second.participant_id, "Typo", revision=second.revision, new_participant_id="Z-999")
    client.withdraw(trial, "Z-999", "Moved away")
    client.mark_in_error(trial, participants[2].participant_id, "Not eligible")
    client.amend(trial, {"title": "Amended"}, "Version 2")
    if design.plan and design.plan.meetings:
        console.fill(f"/console/trials/{trial}/interim-analysis", {"reason": "The monitors meet"})
    for page in ("", "/manage", "/amend", "/recruitment", "/participant?id=Z-999"):
        assert console.get(f"/console/trials/{trial}{page}").status == 200, page
    client.close_trial(trial, "Done")
    client.lock(trial, "Done", pending=0)

    live = client.analysis(trial)
    analysed = [each for each in client.participants(trial) if each.status != "in_error"]
    assert live.n == sum(each.treatment != "off_protocol" or design.off_protocol == "control" for each in analysed)
    assert bool(live.plan and live.plan.looks) == (design.plan is not None)
    assert (live.plan or live.stopping).message.replace("'", "&#39;") in client.report(trial)
    assert "Amended" in client.open_report(trial)
    for format in ("csv", "odm", "fhir"):
        (tmp_path / format).write_bytes(client.export(trial, format))
    as_it_ended = client.trial(trial).model_dump(mode="json")
    offline = analyze(tmp_path / "csv", design=as_it_ended)
    assert (offline.contrasts, offline.plan, offline.harm) == (live.contrasts, live.plan, live.harm)
    from_odm = analyze(tmp_path / "odm", design=as_it_ended)
    assert [each.itt.estimate for each in from_odm.contrasts] == [each.itt.estimate for each in live.contrasts]
    (tmp_path / "archive.zip").write_bytes(client.archive(trial))
    verified = verify_archive(tmp_path / "archive.zip")
    assert (verified.assignments, verified.final) == (len(participants), live.plan and live.plan.final)


@pytest.mark.slow
@pytest.mark.parametrize("features", covering_trials(), ids=lambda features: ", ".join(features[:3]))
def test_a_design_with_these_features_is_studied_or_told_why_not(features):
    design = parse(Design, design_with(features) | {"id": "studied"})
    study = Study(population=population_for(design), design=design, participants=SIZE, replicates=5, seed=1)
    if design.outcome.kind == "time_to_event" and design.plan is None:
        with pytest.raises(InvalidInput, match="only a group-sequential design can stop a trial"):
            study.run()
    elif "plan that drops arms" in features and {"adaptive", "adaptive minimisation"} & set(features):
        with pytest.raises(InvalidInput, match="cannot drop arms under"):
            study.run()
    else:
        shares = study.run().results[0].arm_shares
        assert sum(share.mean for share in shares.values()) == pytest.approx(1)
