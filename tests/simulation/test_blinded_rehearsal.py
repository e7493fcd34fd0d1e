import json

import pytest

from tests.support.processes import ADMIN_TOKEN, iabtrial


@pytest.mark.slow
def test_a_blinded_rehearsal_gives_the_results_of_an_open_one(sqlite_service, tmp_path):
    results = []
    for blinding in (None, "double"):
        design = tmp_path / "design.json"
        design.write_text(json.dumps({"id": "x", "arms": ["control", "a", "b", "c"], "blinding": blinding}))
        options = ["--trial", design, "--participants", 120, "--delay", 5, "--json"]
        ran = iabtrial(
            "simulate", "--population", "crossover", *options, "--url", sqlite_service.url, token=ADMIN_TOKEN
        )
        assert ran.returncode == 0, ran.stderr
        results.append(json.loads(ran.stdout))
    assert results[0]["estimates"] == results[1]["estimates"]
    taken = list(sqlite_service.client.participants(results[1]["trial_id"]))
    assert {each.treatment == each.kit for each in taken} == {True, False}
