"""A kind of outcome is one module and one line: `titre.py` is put into a copy of the package, and used throughout."""

import csv
import io
import json
import math
import random
import re
import shutil
import statistics
import subprocess
from pathlib import Path

import pytest

import iabtrial
from iabtrial.client import Client
from iabtrial.errors import Conflict, InvalidInput
from iabtrial.outcomes import KINDS
from iabtrial.outcomes.base import OutcomeKind
from tests.support.console import signed_in
from tests.support.processes import ADMIN_TOKEN, COMMAND, Server, environment
from tests.support.service import admin_http

PACKAGE = Path(iabtrial.__file__).parent
ARMS = ["placebo", "vaccine"]
SIZE, LIMIT = 80, 8


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("titre")
    package = shutil.copytree(PACKAGE, folder / "iabtrial")
    shutil.copytree(PACKAGE.parents[1] / "migrations", package / "migrations")
    shutil.copy(Path(__file__).with_name("titre.py"), package / "outcomes")
    registry = package / "outcomes/__init__.py"
    last = '    "time_to_event:TimeToEvent",\n'
    registry.write_text(registry.read_text().replace(last, f'{last}    "titre:Titre",\n'))
    return folder


@pytest.fixture(scope="module")
def server(folder):
    with Server(f"sqlite:///{folder}/trial.db", variables={"PYTHONPATH": str(folder)}) as running:
        yield running


@pytest.fixture(scope="module")
def client(server):
    with Client(server.url, ADMIN_TOKEN) as connected:
        yield connected


@pytest.fixture(scope="module")
def http(server):
    with admin_http(server.url) as connected:
        yield connected


def command(folder, *arguments):
    variables = environment(database_url=f"sqlite:///{folder}/trial.db") | {"PYTHONPATH": str(folder)}
    run = subprocess.run([*COMMAND, *map(str, arguments)], env=variables, cwd=folder, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    return run.stdout


@pytest.fixture(scope="module")
def titres(client, http):
    """Each arm's titres, in a trial made in the console. They come by the console, the API and a file."""
    admin = signed_in(http, "admin")
    assert "An antibody titre" in admin.get("/console/new-trial").text
    typed = {"id": "flu", "arms": "\n".join(ARMS), "outcome.higher_is_better": "yes", "max_participants": str(SIZE)}
    typed |= {"outcome.kind": "titre", "outcome.detection_limit": str(LIMIT), "plan.looks": "1"}
    typed |= {"policy.name": "uniform"}
    assert f"Limit of detection {LIMIT}" in admin.fill("/console/new-trial", typed).text
    client.open_trial("flu", "Approved")

    luck = random.Random(0)
    arms = [client.assign("flu", f"P{number}").arm for number in range(SIZE)]
    values = [round(math.exp(luck.gauss(3 + ARMS.index(arm), 0.8)), 1) for arm in arms]
    coordinator = signed_in(http, "coordinator", "flu")
    assert "must be above 0" in coordinator.record("flu", "P0", treatment=arms[0], outcome="0").text
    assert f"1:{values[0]:g}" in coordinator.record("flu", "P0", treatment=arms[0], outcome=str(values[0])).text
    client.record("flu", "P1", treatment=arms[1], outcome=values[1])
    with pytest.raises(InvalidInput, match="must be above 0"):
        client.import_file("flu", b"participant_id,outcome\nP2,-1\n", {})
    rows = [f"P{number},{arms[number]},{values[number]}" for number in range(2, SIZE)]
    client.import_file("flu", "\n".join(["participant_id,received,outcome", *rows]).encode(), {})
    assert min(values) < LIMIT
    return {arm: [value for each, value in zip(arms, values, strict=True) if each == arm] for arm in ARMS}


def mean_log(values):
    return statistics.fmean(math.log(LIMIT / 2 if value < LIMIT else value) for value in values)


def test_the_api_takes_its_setting_and_holds_it_to_its_own_rules(client, http, titres):
    schema = http.get("/openapi.json").json()["components"]["schemas"]["OutcomeSpec"]["properties"]
    assert "titre" in schema["kind"]["enum"]
    assert schema["detection_limit"]["description"] == "A lower titre counts as half of this."
    with pytest.raises(Conflict, match=r"outcome\.detection_limit cannot change once anyone is enrolled"):
        client.amend("flu", {"outcome": {"detection_limit": 1}}, "New assay")
    with pytest.raises(InvalidInput, match="must be above 0"):
        client.record("flu", "P1", outcome=-3, reason="Typo", revision=1)
    design = {"id": "other", "arms": ARMS}
    with pytest.raises(InvalidInput, match="continuous outcome has no detection_limit"):
        client.create_trial(design | {"outcome": {"detection_limit": 1}})
    with pytest.raises(InvalidInput, match="cannot use an outcome of the type “An antibody titre”"):
        client.create_trial(design | {"outcome": {"kind": "titre"}, "policy": "2sls-directed"})


def test_it_is_analysed_and_shown_on_its_own_scale(client, http, titres):
    difference = mean_log(titres["vaccine"]) - mean_log(titres["placebo"])
    analysis = http.get("/trials/flu/analysis").json()
    [final] = analysis["plan"]["looks"]
    assert (analysis["outcome"]["kind"], final["decision"]) == ("titre", "efficacy")
    assert analysis["contrasts"][0]["itt"]["estimate"] == pytest.approx(difference)
    assert final["comparisons"][0]["effect"]["estimate"] == pytest.approx(difference)
    assert client.estimates("flu").itt_means == pytest.approx([mean_log(titres[arm]) for arm in ARMS])
    monitor = signed_in(http, "monitor", "flu")
    for page in ("results", "report"):
        text = monitor.get(f"/console/trials/flu/{page}").text
        assert "mean log titre" in text
        assert f"vaccine {len(titres['vaccine'])} {math.exp(mean_log(titres['vaccine'])):.1f}" in text


def test_its_export_gives_the_same_analysis(folder, client, titres):
    exported = client.export("flu")
    rows = list(csv.DictReader(io.StringIO(exported.decode("utf-8-sig"))))
    assert {arm: [float(row["outcome"]) for row in rows if row["assigned"] == arm] for arm in ARMS} == titres
    for other in ("odm", "fhir"):
        assert str(titres["vaccine"][-1]).removesuffix(".0") in client.export("flu", other).decode()
    (folder / "flu.csv").write_bytes(exported)
    (folder / "flu.json").write_text(json.dumps(next(client.audit("flu")).data["design"]))
    from_file = json.loads(command(folder, "analyze", "flu.csv", "--design", "flu.json", "--json"))
    served = client.request("GET", "/trials/flu/analysis").json()
    assert (from_file["outcome"], from_file["plan"]["looks"]) == (served["outcome"], served["plan"]["looks"])


def test_it_verifies(folder, titres):
    assert f"{SIZE} randomisations repeated" in command(folder, "verify", "flu")


def test_its_design_study_has_the_power_of_a_test_on_the_log_scale(folder):
    """With 40 in each arm, a difference of 0.6 sd has a power of 0.77. On the titres themselves it has under 0.5."""
    design = {"id": "flu", "arms": ARMS, "outcome": {"kind": "titre"}, "policy": "uniform", "max_participants": SIZE}
    (folder / "study.json").write_text(json.dumps(design | {"plan": {"looks": 1}}))
    population = ["--mean", "placebo=3", "--mean", "vaccine=3.9", "--sd", 1.5]
    study = json.loads(command(folder, "design", "--trial", "study.json", *population, "--replicates", 2000, "--json"))
    normal = statistics.NormalDist()
    expected = normal.cdf(0.6 / math.sqrt(4 / SIZE) - normal.inv_cdf(0.975))
    assert study["results"][0]["power"]["mean"] == pytest.approx(expected, abs=0.04)


def test_a_kind_gets_no_meaning_by_default():
    meanings = {"check_value", "entry_fields", "analysis_values", "effect_scale", "summarise", "from_population"}
    assert meanings <= OutcomeKind.__abstractmethods__


def test_nothing_outside_its_module_asks_which_kind_it_is():
    names, classes = "|".join(KINDS), "|".join(kind.__name__ for kind in KINDS.values())
    naming = re.compile(rf"""["']({names})["']|outcomes\.({names})\b|\b({classes})[.(]""")
    found = {}
    for path in PACKAGE.rglob("*"):
        place = path.relative_to(PACKAGE).as_posix()
        if path.suffix in (".py", ".html", ".js") and not place.startswith("outcomes/"):
            found[place] = [match[0] for match in naming.finditer(path.read_text())]
    assert {place: matches for place, matches in found.items() if matches} == {
        "domain/design/outcome.py": ['"continuous"'],  # The default.
        "domain/design/spec.py": ['"continuous"'],  # The API reference's example.
        "api/routing.py": ['"binary"'],  # OpenAPI's word for a file.
        "simulation/populations/file.py": ['"binary"', '"binary"'],  # A population file's word for its noise.
    }
