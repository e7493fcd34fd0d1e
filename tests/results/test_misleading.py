"""Data that an analysis could describe wrongly: early censoring, weights, counts, clusters and subgroups."""

import csv
import io
from collections import Counter

import numpy as np
import pytest
from pytest import approx

from iabtrial.analysis import analyze
from iabtrial.reports.readout import readout
from tests.results.test_planned import exported
from tests.support.planned import Planned


def codes(analysis):
    return [warning.code for warning in analysis.warnings]


def test_those_who_leave_follow_up_early_are_counted_warned_of_and_given_a_tipping_point(sqlite_service):
    client, outcome = sqlite_service.client, {"kind": "time_to_event", "horizon": 180}
    trial = sqlite_service.new_trial(["control", "drug"], outcome=outcome, max_participants=140, plan={"looks": [0.6]})
    arms = [client.assign(trial, f"P{number}").arm for number in range(100)]
    for number, arm in enumerate(arms):
        leaves, is_followed = arm == "drug" and number % 5 < 2, number >= 90
        has_event = not (leaves or is_followed) and number % 8 < (7 if arm == "control" else 1)
        time = 14 if leaves or is_followed else 30 + number if has_event else 180
        client.record(trial, f"P{number}", treatment=arm, time=time, event=has_event)
        if leaves:
            client.withdraw(trial, f"P{number}", "Left")

    analysis = client.analysis(trial)
    rows = list(csv.DictReader(io.StringIO(client.export(trial).decode())))
    statuses = Counter((row["assigned"], row["status"]) for row in rows)
    for arm in analysis.flow:
        assert (arm.pending, arm.withdrawn) == (statuses[arm.arm, "pending"], statuses[arm.arm, "withdrawn"])
        assert arm.with_outcome - arm.partly_followed == statuses[arm.arm, "complete"]
    withdrawn = statuses["drug", "withdrawn"]
    assert withdrawn > 10 and readout(analysis).status_counts["Missing or withdrawn"] == withdrawn
    assert f"Withdrew: {withdrawn}" in client.report(trial)
    assert analysis.plan.final.shown == ["drug"] and "missing_outcomes" in codes(analysis)

    [tipping] = analysis.stopping.conditions
    share = withdrawn / (withdrawn + statuses["drug", "complete"])
    assert (tipping.arm, tipping.figures["count"]) == ("drug", withdrawn)
    assert tipping.overturned_by * share == approx(analysis.plan.final.contrasts[0].interval[0], rel=1e-3)


def test_weighted_survival_figures_are_labelled_and_stand_beside_the_plain_ones():
    arms, chances = ["control", "drug"] * 24, [0.9] * 24 + [0.1] * 24
    event = [0] * 8 + [1] * 40
    columns = {"assigned": arms, "received": arms, "time": [5 if each else 10 for each in event], "event": event}
    analysis = analyze(columns | {"p_control": [1 - each for each in chances], "p_drug": chances}, horizon=10)
    [table] = [each for section in readout(analysis).sections for each in section.tables if "Events" in each.header]
    drug, weighted = table.lines[2:]
    assert (drug.label, *drug.cells[:2], drug.cells[3].split()[0]) == ("drug", "24", "20", "16.7%")
    assert (weighted.label, weighted.cells[3].split()[0]) == ("Weighted", "3.3%")
    assert "unweighted" not in analyze(columns, horizon=10).survival.arms[0].model_dump()


def test_a_count_that_has_only_been_0_and_1_is_of_the_designs_kind():
    arms = ["control", "drug"] * 10
    columns = {"assigned": arms, "received": ["control", "drug"] + ["control"] * 18, "outcome": [0, 1] * 10}
    declared = analyze(columns, design={"id": "falls", "arms": arms[:2]})
    assert (declared.outcome.kind, declared.scale.is_proportion, declared.scale.largest) == ("continuous", False, None)
    assert "out_of_range" in codes(declared) and "0 to 1" not in " ".join(each.message for each in declared.warnings)
    assert analyze(columns).outcome.kind == "binary"


@pytest.mark.parametrize(
    ("column", "is_warned"),
    [
        (lambda person, cluster, arm: f"p{cluster}", True),
        (lambda person, cluster, arm: cluster, True),
        (lambda person, cluster, arm: f"{arm} by another name", False),
        (lambda person, cluster, arm: person, False),
        (lambda person, cluster, arm: f"site {person % 7}", False),
        (lambda person, cluster, arm: "placebo" if arm == "control" else f"dose {person % 3}", False),
    ],
)
def test_a_column_of_clusters_that_decides_the_arm_is_warned_of(column, is_warned):
    luck = np.random.default_rng(0)
    clusters = luck.permutation(np.repeat(np.arange(30), 10)).tolist()
    arms = [("control", "new")[cluster % 2] for cluster in clusters]
    columns = {"assigned": arms, "received": arms, "outcome": luck.normal(size=300)}
    analysis = analyze(columns | {"practice": list(map(column, range(300), clusters, arms))})
    found = [each for each in analysis.warnings if each.code == "clusters_randomised"]
    assert [each.figures for each in found] == [{"column": "practice", "clusters": 30}] * is_warned


@pytest.mark.parametrize("with_design", [False, True])
def test_a_subgroup_of_a_planned_trials_export_gets_its_estimates_and_no_decision(
    sqlite_service, tmp_path, with_design
):
    trial = Planned(sqlite_service, {"control": 0, "drug": 0.1}, size=300, plan={"futility": False}).enrol(
        75, 75, 75, 75
    )
    rows = [row | {"koos": "lt30" if number % 3 else "30+"} for number, row in enumerate(exported(trial), start=1)]
    with (tmp_path / "export.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    design = trial.client.trial(trial.id).model_dump() if with_design else None
    analysis = analyze(tmp_path / "export.csv", where={"koos": "lt30"}, design=design)

    chosen = {name: [row[name] for row in rows if row["koos"] == "lt30"] for name in rows[0]}
    by_hand = analyze(chosen)
    assert (analysis.n, analysis.contrasts[0].effect.interval) == (200, approx(by_hand.contrasts[0].effect.interval))
    assert (analysis.plan, analysis.stopping.rules, codes(analysis)[0]) == (None, [], "subgroup")
