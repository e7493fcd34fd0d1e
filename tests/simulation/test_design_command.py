"""`iabtrial design`, as a user runs it."""

import json
import re
import subprocess

import pytest
from typer.testing import CliRunner

from iabtrial import __version__
from iabtrial.cli import app
from iabtrial.errors import InvalidInput
from tests.support.processes import COMMAND, environment, iabtrial

STUDY = ["--population", "refused", "--participants", 40, "--replicates", 600, "--update-every", 5, "--json"]


def design(*arguments):
    """Standard output, from this process."""
    result = CliRunner().invoke(app, ["design", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_results_are_the_same_for_any_number_of_workers():
    result = iabtrial("design", *STUDY, "--workers", 3)
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout == design(*STUDY)
    assert result.stdout != design(*STUDY, "--seed", 2)


@pytest.mark.parametrize(("encoding", "printed_as"), [("ascii", "utf-8"), ("koi8-r", "koi8-r")])
def test_a_locale_that_lacks_a_character_still_gets_the_results(encoding, printed_as):
    study = [str(word) for word in STUDY if word != "--json"]
    table = design(*study)
    with pytest.raises(UnicodeEncodeError):
        table.encode(encoding)

    variables = environment() | {"PYTHONIOENCODING": encoding}
    result = subprocess.run([*COMMAND, "design", *study], env=variables, capture_output=True, timeout=300)

    assert (result.returncode, result.stderr) == (0, b"")
    figures = r"\d+\.\d+"
    assert re.findall(figures, result.stdout.decode(printed_as)) == re.findall(figures, table) != []


@pytest.mark.slow
def test_results_are_the_same_on_a_dask_cluster():
    from distributed import LocalCluster

    loopback = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None, "scheduler_kwargs": loopback}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        assert design(*STUDY, "--scheduler", cluster.scheduler_address) == design(*STUDY)
        assert cluster.scheduler.n_tasks > 0


def test_the_document_keeps_its_contract():
    results = json.loads(design(*STUDY, "--policy", "ucb-itt", "--policy", "2sls-adaptive:gamma=5"))["results"]
    assert [result["policy"] for result in results] == ["ucb-itt", "2sls-adaptive:gamma=5", "uniform"]
    always = ["itt_regret", "static_treatment_regret", "latent_class_regret", "compliers_regret", "correct_selection"]
    analysis = ["coverage", "anytime_coverage", "tsls_coverage", "false_stop", "power", "stopped_at"]
    assert all(set(result[name]) == {"mean", "se"} for result in results for name in always + analysis)
    brief = json.loads(design(*STUDY, "--policy", "ucb-itt", "--regret-only"))["results"][0]
    assert [brief[name] for name in always] == [results[0][name] for name in always]
    assert not set(analysis) & set(brief)


def test_the_design_that_was_simulated_is_the_one_that_the_service_runs(sqlite_service, tmp_path):
    trial = {
        "id": "approved-design",
        "arms": ["control", "low", "high"],
        "policy": {"name": "2sls-fixed-schedule", "alpha": 0.03},
        "outcome": {"higher_is_better": False},
        "burn_in": 12,
        "max_participants": 50,
        "strata": {"age": ["under_65", "65_plus"]},
    }
    (tmp_path / "trial.json").write_text(json.dumps(trial))
    document = json.loads(design("--population", "refused", "--trial", tmp_path / "trial.json", "--json"))
    assert (document["participants"], document["population"]["best"]) == (50, ["control"])
    running = sqlite_service.http.post("/trials", json=trial).json()
    assert document["design"] == {name: running[name] for name in document["design"]}


def test_the_report_stands_alone_and_keeps_names_as_text(tmp_path):
    arms = ["<script>alert(1)</script>", "[bold]薬 & $x$"]
    types = [{"share": 1, "takes": arms, "means": [0, 1]}]
    (tmp_path / "people.json").write_text(json.dumps({"arms": arms, "noise": {"kind": "binary"}, "types": types}))
    options = ["--participants", 100, "--replicates", 5, "--seed", 4242, "--target-power", 0.5]
    table = design("--population", tmp_path / "people.json", *options, "--report", tmp_path / "report.html")
    assert f"Best treatment: {arms[1]}" in table
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count('role="img"') == 5
    assert all(words in page for words in ("seed 4242", f"iabtrial {__version__}", "&lt;script&gt;", "薬 &amp; $x$"))
    assert not re.search(r'<script|<link|src=|href="(?!#|data:)', page)


@pytest.mark.parametrize(
    ("trial", "options", "words"),
    [
        ('{"id": "t", "arms": ["a", "b"],}', [], "trial.json.*Line 1"),
        ('{"id": "t", "arms": ["a", "b"], "burnin": 3}', [], "trial.json.*burnin"),
        ('{"id": "t", "arms": ["a", "b", "c"]}', [], "do not match"),
        ('{"id": "t", "arms": ["a", "b"], "outcome": {"kind": "binary"}}', [], "binary"),
        ("[]", [], "trial.json"),
        (None, ["--min-probability", 0.6], "at most 1/2"),
        (None, ["--burn-in", -1], "burn_in"),
        (None, ["--update-every", 0], "update_every"),
        (None, ["--dropout", 10], "such as 0.1"),
        (None, ["--drift", "nan"], "drift"),
        (None, ["--policy", "ucb"], "ucb-itt"),
        (None, ["--target-power", 80], "such as 0.8"),
        (None, ["--target-power", 0.8, "--population", "no-effect"], "uniquely best"),
        (None, ["--report", "no-such-folder/report.html"], "Cannot write"),
    ],
)
def test_bad_input_is_named_before_anything_is_simulated(tmp_path, trial, options, words):
    if trial:
        (tmp_path / "trial.json").write_text(trial)
        options = ["--trial", tmp_path / "trial.json"]
    with pytest.raises(InvalidInput, match=words):
        design("--population", "two-arm", "--replicates", 10**6, *options)


def test_it_finds_the_textbook_size_from_what_a_clinician_knows_and_writes_the_trial(sqlite_service, tmp_path):
    known = ["--mean", "usual=50", "--mean", "new=44", "--sd", 10, "--takes", "new=80%", "--lower-is-better"]
    files = ["--write", tmp_path / "knee.json", "--report", tmp_path / "knee.html"]
    document = json.loads(design(*known, *files, "--replicates", 2000, "--json"))
    planned, conventional = document["results"]
    # 4·(1.96 + 0.84)²·10² / (0.8·6)² is 136, and the score test needs about four more.
    assert conventional["participants"] == pytest.approx(140, rel=0.08)
    assert planned["stopped_at"]["mean"] < 0.85 * conventional["participants"] < planned["participants"]
    assert 0.8 <= planned["sample_size"]["power"]["mean"] < 0.81
    assert planned["power"]["mean"] == pytest.approx(0.8, abs=3 * planned["power"]["se"])

    trial = json.loads((tmp_path / "knee.json").read_text())
    running = sqlite_service.http.post("/trials", json=trial).json()
    assert (running["id"], running["max_participants"]) == ("knee", planned["participants"])
    assert not running["outcome"]["higher_is_better"]
    assert document["design"] == {name: running[name] for name in document["design"]}
    with_sites = sqlite_service.client.create_trial(trial | {"id": "knee-at-sites", "sites": ["North", "South"]})
    assert with_sites.stratify_by_site
    again = design(*known, "--trial", tmp_path / "knee.json", "--replicates", 2000, "--json")
    assert json.loads(again)["results"][0]["power"] == planned["power"]

    page = (tmp_path / "knee.html").read_text(encoding="utf-8")
    order = [
        f"maximum sample size of {planned['participants']} ",
        "If no treatment works",
        "at each analysis",
        "Regret",
    ]
    assert sorted(order, key=page.index) == order


def test_a_trial_too_small_for_a_stopping_rule_is_told_so_and_given_the_final_tests_power(tmp_path):
    types = [{"share": 1, "takes": ["a", "b"], "means": [0, 2]}]
    people = {"arms": ["a", "b"], "noise": {"kind": "normal", "sd": 1}, "types": types}
    (tmp_path / "people.json").write_text(json.dumps(people))
    options = ["--population", tmp_path / "people.json", "--participants", 80, "--replicates", 100]
    text = " ".join(design(*options).split())
    assert "No stopping rule is checked before 100 outcomes" in text
    assert re.search(r"Power of the final test Expected sample size \S+ 2sls-directed 100\.0%", text)
    assert json.loads(design(*options, "--plan", "--json"))["results"][0]["power"]["mean"] == 1


@pytest.mark.parametrize(("lowest", "warned"), [(10, True), (-10, False)])
def test_a_population_outside_the_outcomes_range_is_pointed_out(tmp_path, lowest, warned):
    trial = {"id": "t", "arms": ["control", "drug"], "outcome": {"min": lowest, "max": 100}}
    (tmp_path / "trial.json").write_text(json.dumps(trial))
    text = design("--population", "two-arm", "--trial", tmp_path / "trial.json", "--participants", 9, "--replicates", 2)
    assert ("it must be at least 10 and at most 100" in " ".join(text.split())) == warned


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("", "Say what outcomes you expect"),
        ("--mean a=0 --mean b=1", "needs --sd"),
        ("--mean a=0 --sd 1", "each of 2 to 20 arms"),
        ("--mean a=0 --mean A=1 --sd 1", "Duplicate arm"),
        ("--mean a=0 --mean b=1,5 --sd 1", "an arm and a number"),
        ("--mean a=0 --rate b=0.1", "not both"),
        ("--rate a=30 --rate b=40", "such as 70%"),
        ("--rate a=0.3 --rate b=0.2", "--lower-is-better"),
        ("--rate a=0.3 --rate b=0.3001", "would need roughly"),
        ("--rate a=0.3 --rate b=0.4 --takes c=0.5", "'a', 'b'"),
        ("--rate a=0.3 --rate b=0.4 --takes b=0.5 --takes b:a=0.6", "more than 1"),
        ("--rate a=0.3 --rate b=0.4 --takes b=0", "does not change who takes b"),
        ("--rate a=0.3 --rate b=0.4 --rate c=0.4 --takes a=0.9", "other 10%"),
        ("--rate a=0.3 --rate b=0.4 --margin -5", "proportion"),
        ("--rate a=0.3 --rate b=0.4 --looks 60", "1 to 50"),
        ("--rate a=0.3 --rate b=0.4 --write same --report same", "also uses"),
        ("--population two-arm --sd 1", "one or the other"),
        ("--population two-arm --policy 2sls-optimal", "--plan"),
    ],
)
def test_what_a_clinician_mistypes_is_named(options, words):
    with pytest.raises(InvalidInput, match=words):
        design(*options.split(), "--replicates", 10**6)
