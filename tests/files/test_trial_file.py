"""Whole trials for `analyze` and `simulate`, and JSON design and population files."""

import json

import numpy as np
import pandas as pd
import pytest

from iabtrial.domain.design.spec import Design
from iabtrial.domain.roles import SERVICE
from iabtrial.errors import InvalidInput
from iabtrial.files.reading.trial_file import read_trial
from iabtrial.files.tables.decoding import read_json
from iabtrial.stats.data import UNKNOWN
from iabtrial.trials.results import unblinded
from tests.shared import SHARED, needs_shared
from tests.support.service import enrol

HEADER = "assigned,received,outcome"


@pytest.fixture
def save(tmp_path):
    def save(data):
        (path := tmp_path / "file").write_bytes(data.encode() if isinstance(data, str) else data)
        return path

    return save


def test_an_adaptive_trial_survives_export_sorting_and_saving_again(sqlite_service, save):
    trial = sqlite_service.new_trial(["placebo", "low dose"], mode="simulation", seed=1, burn_in=8)
    enrol(sqlite_service, trial, 30)
    live = unblinded(sqlite_service.database, SERVICE, trial, "analysis").data
    assert len(np.unique(live.probabilities)) > 2
    frame = pd.read_csv(save(export := sqlite_service.client.export(trial)), dtype=str)
    frame = frame.astype(dict.fromkeys(["outcome", "p_placebo", "p_low dose"], float))
    frame = frame.sort_values("outcome").rename(columns={"p_low dose": "p_low.dose"})
    for data in (export, sqlite_service.client.export(trial, "odm"), frame.to_csv(sep=";", decimal=",")):
        read = read_trial(save(data))
        assert read.arms == live.arms
        for name in ("assigned", "received", "outcome", "probabilities", "status"):
            np.testing.assert_array_equal(getattr(read, name), getattr(live, name))


@needs_shared
def test_a_real_trial_reads_as_pandas_reads_it():
    frame = pd.read_csv(path := SHARED / "trials" / "star_kindergarten.csv")
    data = read_trial(path, any_control=True)
    assert [data.arms[arm] for arm in data.assigned] == frame["assigned"].tolist()
    np.testing.assert_array_equal(data.outcome, frame["outcome"])


def test_rows_without_ids_and_with_gaps(save):
    data = read_trial(save(f"{HEADER},p_value\nDrug,off protocol,1,0.3\nControl,NA,2,\ndrug ,control,,\n"))
    assert data.arms == ("Control", "Drug")
    assert (data.assigned.tolist(), data.received.tolist()) == ([1, 0, 1], [2, UNKNOWN, 0])
    assert data.probabilities is None


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (f"{HEADER}\ncontrol,control,1\ncontrol,control,2\nTotal,,3\n", "Only line 4 has the arm 'Total'"),
        (f"{HEADER},p_b,p_control\nb,b,1,0.5,0.5\n", "The control is 'b'"),
        (f"id,{HEADER}\n,control,b,1\n,b,b,2\n", "IDs are all blank"),
        (f"id,{HEADER}\n1,control,b,1\n1,control,b,1\n2,b,b,2\n", "Each counts once"),
    ],
)
def test_what_was_assumed_is_said(save, text, note):
    read_trial(save(text), note=(notes := []).append)
    assert note in " ".join(notes)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"{HEADER}\n", "no participants"),
        (f"{HEADER}\na,a,1\nb,b,2\n", "--control"),
        (f"{HEADER}\ncontrol,control,1\n", "two arms"),
        (f"{HEADER}\ncontrol,b,1\nb,b,2\n,,3\n", "Line 4: The assigned arm is blank"),
        (f"{HEADER},p_a,p_b\na,a,1,0.5,0.4\n", "Line 2: .*sum to 1"),
        (f"{HEADER},p_a,p_b\na,a,1,0,1\n", "Line 2: .*probability 0"),
        (f"{HEADER},p_a\na,a,1,1\nb,b,1,0\n", "no column 'p_b'"),
        (f"sequence,participant_id,status,assigned_at,{HEADER}\n1,P1,missing,,a,a,-999\n", "missing-data code"),
    ],
)
def test_refusals(save, text, cause):
    with pytest.raises(InvalidInput, match=cause):
        read_trial(save(text))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_design_file_as_it_is_really_saved(save, encoding):
    typed = {"id": "t ", "arms": ["Contrôle", "Low"], "outcome": {"kind": " Binary"}, "burn_in": 20.0}
    design = Design(**read_json(save(json.dumps(typed, ensure_ascii=False).encode(encoding))))
    assert design == Design(id="t", arms=["Contrôle", "Low"], outcome={"kind": "binary"}, burn_in=20)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("", "empty"),
        ('{"a": 1,\n "a": 2}', "Line 2, column 2: The key 'a' is given twice"),
        ('{"a": NaN}', "not a finite number"),
        ('{"a": 1e999}', "not a finite number"),
        ('{"a": 0,5}', "decimal point"),
        ('{"a": [1,]}', "remove the comma"),
        ("{“a”: 1}", "straight double quotes"),
        ('{"a": 1 // one\n}', "comments"),
        ('{"a": 1', "ends too early"),
        ('{"a": "Иванов"}'.encode("cp1251"), "Line 1 is not UTF-8"),
    ],
)
def test_a_bad_json_file_is_refused_with_its_cause(save, data, cause):
    with pytest.raises(InvalidInput, match=cause):
        read_json(save(data))
