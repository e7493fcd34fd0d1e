"""A finding is a code with figures. Its sentence is made from them, and nothing is read back from a sentence."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from iabtrial.analysis import Analysis
from iabtrial.findings import Wording
from iabtrial.reports.readout import readout
from iabtrial.results.sentences import Cause, Warn
from tests.results.trials import analysed, changed, from_rows, generate


class Example(Wording):
    names = "{arms}"
    shares = "{arms:.0%}"
    outcomes = "{count:missing outcome(s)}"
    amount = "{gap:amount}{unit:suffix}"
    amount__wrapped = """A gap of
        {gap:amount}."""


@pytest.mark.parametrize(
    ("wording", "figures", "message"),
    [
        (Example.names, {"arms": ["a  b", "{0.__class__}"]}, "“a  b”, “{0.__class__}”"),
        (Example.shares, {"arms": {"count": np.float64(0.8), "assigned": 0.75}}, "80% in “count”, 75% in “assigned”"),
        (Example.names, {"arms": {"a": {"count": np.int64(3), "assigned": 1200}}}, "3 of 1,200 in “a”"),
        (Example.names, {"arms": {}}, "none"),
        (Example.outcomes, {"count": 1}, "1 missing outcome"),
        (Example.outcomes, {"count": 1200}, "1,200 missing outcomes"),
        (Example.amount, {"gap": 12345.6, "unit": "mmHg"}, "12,346 mmHg"),
        (Example.amount, {"gap": 0.00012345, "unit": None}, "0.000123"),
    ],
)
def test_a_sentence_is_made_from_the_figures_that_the_finding_keeps(wording, figures, message):
    finding = wording(**figures)
    assert (finding.code, finding.message) == (wording.name, message)
    assert json.loads(finding.model_dump_json())["figures"] == figures


def test_a_variant_has_the_code_of_the_finding():
    finding = Example.amount__wrapped(gap=2)
    assert (finding.code, finding.message) == ("amount", "A gap of 2.00.")


def test_a_program_can_read_a_warning_and_a_reason_without_their_sentences():
    rows = [(0, 0, 1), (1, 0, 2), (2, 0, 3)] * 9 + [(1, 0, np.nan)]
    document = analysed(from_rows(rows, m=3)).model_dump(mode="json")
    found = [(warning["code"], warning["figures"]) for warning in document["warnings"]]
    lost = {"control": (0, 9), "low": (1, 10), "high": (0, 9)}
    assert found == [
        ("not_estimable", {"arms": ["low"], "cause": "treatment_not_taken", "treatment": "low"}),
        ("not_estimable", {"arms": ["high"], "cause": "treatment_not_taken", "treatment": "high"}),
        ("missing_outcomes", {"arms": {arm: {"count": count, "assigned": n} for arm, (count, n) in lost.items()}}),
    ]
    low = document["contrasts"][0]
    assert low["effect"]["cause"] == {
        "code": "treatment_not_taken",
        "message": low["effect"]["reason"],
        "figures": {"treatment": "low"},
    }
    assert "cause" not in low["itt"]


@pytest.mark.parametrize("family", [Warn, Cause])
def test_the_manual_lists_every_code(family):
    manual = (Path(__file__).parents[2] / "docs" / "statistics.md").read_text(encoding="utf-8")
    codes = {name.partition("__")[0] for name in family.__members__}
    assert {code for code in codes if f"`{code}`" not in manual} == set()


def reworded(value):
    """The document with every sentence the same."""
    if isinstance(value, list):
        return [reworded(each) for each in value]
    if not isinstance(value, dict):
        return value
    return {key: "Said." if key in ("message", "reason") and each else reworded(each) for key, each in value.items()}


def test_what_the_readout_shows_does_not_depend_on_the_wording():
    data = generate(drift=3)
    analysis = analysed(changed(data, received=np.where(data.received == 2, 0, data.received)))
    assert {"drift", "not_estimable"} <= {warning.code for warning in analysis.warnings}
    other = Analysis.model_validate(reworded(analysis.model_dump(mode="json")))
    for ours, theirs in zip(readout(analysis).sections, readout(other).sections, strict=True):
        assert (ours.key, len(ours.points)) == (theirs.key, len(theirs.points))
        assert [table.lines for table in ours.tables] == [table.lines for table in theirs.tables]


def test_a_reason_that_a_warning_gives_is_not_repeated_under_a_table_but_any_other_is_there():
    def notes(data):
        sections = readout(analysed(data)).sections
        return " ".join(table.note for section in sections for table in section.tables)

    assert "Nobody with an outcome took" not in notes(from_rows([(0, 0, 1), (1, 0, 2)] * 9))
    assert notes(from_rows([(n % 2, n % 2, n % 3) for n in range(8)])).count("too few participants") == 1


def test_the_reply_of_a_service_without_the_new_fields_is_still_read():
    document = analysed(replace(generate((0, 1)), probabilities=None)).model_dump(mode="json")
    del document["outcome"]["scale"]
    for finding in document["diagnostics"]:
        del finding["figures"]
    assert readout(Analysis.model_validate(document)).enrolled == 600
