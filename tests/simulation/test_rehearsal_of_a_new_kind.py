"""A rehearsal sends what the kind of outcome would record, here in the package's copy that has antibody titres."""

import json
import math

import pytest

from iabtrial.simulation.populations.numbers import NumberPopulation
from tests.outcomes.test_new_kind import ARMS, client, command, folder, server  # noqa: F401
from tests.support.processes import ADMIN_TOKEN


@pytest.mark.slow
def test_it_records_titres_and_estimates_the_effect_on_their_logarithms(folder, server, client):  # noqa: F811
    people = {
        "arms": ARMS,
        "noise": {"kind": "normal", "sd": 0.2},
        "types": [{"share": 1, "takes": ARMS, "means": [5, 6]}],
    }
    design = {"id": "flu", "arms": ARMS, "outcome": {"kind": "titre"}, "max_participants": 40, "plan": {"looks": 1}}
    (folder / "people.json").write_text(json.dumps(people))
    (folder / "trial.json").write_text(json.dumps(design))
    options = ["--population", "people.json", "--trial", "trial.json", "--url", server.url, "--token", ADMIN_TOKEN]
    rehearsal = json.loads(command(folder, "simulate", *options, "--delay", 3, "--json"))

    noise = NumberPopulation("people", people).sample(40, seed=0).noise
    participants = list(client.participants(rehearsal["trial_id"]))
    titres = [math.exp(5 + ARMS.index(each.arm) + own) for each, own in zip(participants, noise, strict=True)]
    assert [each.outcome for each in participants] == pytest.approx(titres)
    assert rehearsal["true_effects"] == {"vaccine": pytest.approx(1)}
    assert rehearsal["analysis"]["contrasts"][0]["effect"]["estimate"] == pytest.approx(1, abs=4 * 0.2 / math.sqrt(10))
