"""Adding a policy as the manual says: its example is put into a copy of the package, and used."""

import json
import os
import re
import shutil
import subprocess
import sys
import textwrap
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import pytest

import iabtrial
from iabtrial.stats.policies.catalogue import POLICIES, all_parameters
from iabtrial.stats.policies.fixed import Uniform
from iabtrial.stats.policies.parameters import WholeNumbers

MANUAL = Path(__file__).parents[2] / "docs" / "architecture.md"
USE = """
import json
from iabtrial.console.design_fields import FIELDS
from iabtrial.domain.design.spec import Design
from iabtrial.values import parse
from iabtrial.errors import InvalidInput
from iabtrial.simulation.study.run import Study
from iabtrial.simulation.populations import load_population

def refusal(policy):
    try:
        parse(Design, {"id": "t", "arms": ["a", "b"], "policy": policy})
    except InvalidInput as error:
        return error.message

population = load_population("two-arm")
design = Design(id="t", arms=list(population.arms), policy="favourite:boost=8", min_probability=0)
study = Study(population=population, design=design, participants=400, replicates=20, seed=1, regret_only=True).run()
print(json.dumps({
    "stored": design.resolved()["policy"],
    "schema": Design.model_json_schema()["$defs"]["PolicySpec"]["properties"],
    "form": {each.name: [each.when, list(each.choices)] for each in FIELDS},
    "refusals": [refusal({"name": "favourite", "boost": 0}), refusal("uniform:boost=2")],
    "guessable": study.results[0].guessable.mean,
}))
"""


def test_a_policy_takes_one_file_and_one_entry_in_the_list(tmp_path):
    package = shutil.copytree(Path(iabtrial.__file__).parent, tmp_path / "iabtrial")
    example = re.search(r"## Adding a policy.*?```python\n(.*?)```", MANUAL.read_text(), re.DOTALL)[1]
    (package / "stats/policies/favourite.py").write_text(textwrap.dedent(example))
    catalogue = package / "stats/policies/catalogue.py"
    listed = catalogue.read_text().replace("    fixed.Uniform,\n", "    fixed.Uniform,\n    favourite.Favourite,\n")
    catalogue.write_text(
        listed.replace("iabtrial.stats.policies import ", "iabtrial.stats.policies import favourite, ")
    )

    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    run = subprocess.run([sys.executable, "-c", USE], env=environment, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    found = json.loads(run.stdout)

    assert found["stored"] == {"name": "favourite", "version": 1, "boost": 8}
    assert "favourite" in found["schema"]["name"]["enum"]
    assert found["schema"]["boost"]["description"] == "Extra weight for the arm with the best mean."
    assert "favourite" in found["form"]["policy.name"][1]
    assert found["form"]["policy.boost"][0] == "policy.name=favourite"
    assert found["refusals"] == [
        "policy.boost: Input should be greater than 0",
        "policy: uniform takes no parameter 'boost'. Its parameters: sd.",
    ]
    # After 20 draws from blocks, the favourite has (1 + 8) / (2 + 8) in each of 380.
    assert (10 + 0.9 * 380) / 400 < found["guessable"] < (20 + 0.9 * 380) / 400


def test_two_policies_cannot_give_one_name_two_meanings():
    @dataclass(frozen=True, kw_only=True)
    class Clashing(Uniform):
        alpha: Annotated[tuple[int, ...], WholeNumbers("Alpha", "Something else.")] = ()

    with pytest.raises(TypeError, match="Clashing declares alpha differently"):
        all_parameters([*POLICIES, Clashing])


def test_a_parameter_must_say_what_kind_it_is():
    @dataclass(frozen=True, kw_only=True)
    class Careless(Uniform):
        boost: float = 1.0

    with pytest.raises(TypeError, match=r"Careless\.boost must be Annotated"):
        Careless.parameters()
