"""`iabtrial analyze` and the function behind it."""

import doctest
import json

import numpy as np
import pandas as pd
import pytest

import iabtrial.analysis
from iabtrial.analysis import analyze
from iabtrial.errors import InvalidInput
from tests.results.trials import analysed, changed, columns, generate
from tests.support import processes

DATA = generate(n=300)
DESIGN = {"id": "t", "arms": list(DATA.arms)}


@pytest.fixture
def file(tmp_path):
    pd.DataFrame(columns(DATA)).to_csv(path := tmp_path / "trial.csv", index=False)
    return path


def test_the_docstring_s_example_runs():
    assert doctest.testmod(iabtrial.analysis) == (0, 3)


def test_a_file_a_frame_and_a_dict_give_the_same_analysis(file):
    expected = analysed(DATA, planned_size=400, outcome={"higher_is_better": False})
    for data in (file, str(file), pd.DataFrame(columns(DATA)), columns(DATA)):
        assert analyze(data, lower_is_better=True, planned_size=np.int64(400)) == expected


@pytest.mark.parametrize("convert", [lambda frame: frame, pd.DataFrame.convert_dtypes])
def test_pandas_missing_values_and_numbered_arms(convert):
    data = generate((0, 1), 200, adaptive=False)
    outcome, received = np.r_[np.nan, data.outcome[1:]], np.r_[data.received[:-1], np.nan]
    frame = convert(pd.DataFrame({"arm": data.assigned, "received": received, "score": outcome}))
    ours = analyze(frame, control=0, assigned_column="arm", outcome_column="score")
    expected = analysed(changed(data, outcome=outcome, received=np.nan_to_num(received, nan=-1).astype(int)))
    assert (ours.n, ours.arms) == (198, ["0", "1"])
    assert ours.contrasts[0].effect == expected.contrasts[0].effect


def test_another_control_reverses_the_contrast(file):
    forward, back = analyze(file).contrasts[0], analyze(file, control="LOW").contrasts[0]
    assert (forward.arm, back.arm) == ("low", "control")
    assert back.effect.interval == pytest.approx([-end for end in forward.effect.interval[::-1]])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"control": "placebo"}, "placebo"),
        ({"closed_arms": ["medium"]}, "medium"),
        ({"planned_size": 0}, "planned_size"),
        ({"off_protocol": "drop"}, "off_protocol"),
        ({"outcome_colum": "y"}, "outcome_colum"),
        ({"design": DESIGN, "planned_size": 10}, "Give one only"),
        ({"design": DESIGN | {"arms": ["control", "low"]}}, "but the data has"),
        ({"design": DESIGN | {"stoping": {}}}, "stoping"),
        ({"design": DESIGN | {"created_at": "today"}}, "status"),
        ({"data": {"assigned": "ab", "received": "ab", "outcome": [1]}}, "differ in length"),
        ({"data": {"assigned": [], "received": [], "outcome": []}}, "no participants"),
        ({"data": {"assigned": "ab", "received": "ab", "outcome": [1, np.inf]}, "control": "a"}, "inf"),
        ({"data": {"assigned": "ab", "received": "ab", "outcome": 1}}, "'outcome'"),
        ({"data": [{"assigned": "a"}]}, "not a list"),
    ],
)
def test_bad_input_names_its_cause(options, words):
    with pytest.raises(InvalidInput, match=words):
        analyze(**{"data": columns(DATA)} | options)


def test_a_report_never_replaces_an_input(file):
    (design := file.with_name("design.json")).write_text(json.dumps(DESIGN))
    for target in (file, design):
        before = target.read_bytes()
        with pytest.raises(InvalidInput, match="overwrite"):
            analyze(file, design=design, report=target)
        assert target.read_bytes() == before


def test_the_command_prints_one_json_document_even_with_a_report(file):
    page = file.with_name("report.html")
    result = processes.iabtrial("analyze", file, "--json", "--report", page)
    assert json.loads(result.stdout) == analysed(DATA).model_dump(mode="json")
    assert "Monitoring report: trial.csv" in page.read_text(encoding="utf-8")


def test_the_command_s_tables_label_each_estimate_and_keep_names_as_text(file):
    file.write_text(file.read_text().replace("high", "[/bold] :smile:"))
    printed = processes.iabtrial("analyze", file).stdout
    effect = analysed(DATA).contrasts[1].effect
    for text in ("[/bold] :smile: minus control", "ITT", "Outcome by arm", "--textbook", "Assumptions"):
        assert text in printed
    assert f"{effect.interval[0]:.3f} to {effect.interval[1]:.3f}" in printed


def test_the_command_fails_with_one_clear_message(file):
    file.write_text("assigned,received,outcome\n" + "a,a,1\nb,b,2\n" * 10)
    result = processes.iabtrial("analyze", file, "--json")
    assert (result.returncode, result.stdout) == (1, "")
    assert "--control" in result.stderr and len(result.stderr.splitlines()) == 1
