"""A design document as tables of text, for the terminal and the HTML report alike."""

import math
from dataclasses import dataclass
from typing import Any

from iabtrial.simulation.regret import REGRETS


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]
    note: str


def _number(value: dict[str, Any], scale: float = 1, unit: str = "") -> str:
    """A mean with its standard error, to the precision that the error allows."""
    if value["mean"] is None:
        return "not estimable"
    mean, se = scale * value["mean"], scale * (value["se"] or 0)
    if se <= 1e-9 * abs(mean):
        return f"{mean:,.0f}{unit}" if abs(mean) >= 1000 else f"{mean:.4g}{unit}"
    places = max(0, -math.floor(math.log10(max(se, abs(mean) / 1000) / 2)))
    return f"{mean:z,.{places}f}{unit} ± {se:,.{places}f}"


def _percent(value: dict[str, Any]) -> str:
    error = "" if value["se"] is None else f" ± {100 * value['se']:.1f}"
    return f"{100 * value['mean']:.1f}%{error}"


def _size(search: dict[str, Any]) -> str:
    return f"{search['participants']:,}" if search["participants"] else f"over {search['tried'][-1]['participants']:,}"


def tables(document: dict[str, Any]) -> list[Table]:
    results, arms = document["results"], document["population"]["arms"]

    def table(title: str, columns: dict[str, str], note: str) -> Table:
        shown = {name: label for name, label in columns.items() if name in results[0]}
        counts = (*REGRETS, "stopped_at")
        rows = [[r["policy"], *((_number if name in counts else _percent)(r[name]) for name in shown)] for r in results]
        return Table(title, ["Policy", *shown.values()], rows, note)

    found = [
        table(
            "Regret",
            {name: label.removesuffix(" regret").removesuffix(" treatment") for name, label in REGRETS.items()},
            "Outcome lost over all participants, in the outcome's units; lower is better. ITT compares with always "
            "assigning the best arm, static with everyone taking the best treatment, latent-class with each type "
            "taking its own best, and compliers' with the best treatment for those who take what they are assigned.",
        ),
        table(
            "Selection and allocation",
            {
                "correct_selection": "Best by 2SLS",
                "analysis_selection": "Best by analysis",
                "worse_arm_larger": "Worse arm larger",
                "guessable": "Next arm guessed",
            },
            "How often the final estimate picks a best treatment, how often a worse treatment is assigned more "
            "participants than the best, and how often staff who knew all the data so far would guess the next arm.",
        ),
        Table(
            "Share assigned to each arm",
            ["Policy", *arms],
            [[r["policy"], *map(_percent, r["arm_shares"].values())] for r in results],
            f"Best treatment: {', '.join(document['population']['best'])}.",
        ),
    ]
    if "power" in results[0]:
        margins = [rule for rule in ("futility", "equivalence") if _has_margin(document, rule)]
        found += [
            table(
                "Stopping",
                {"power": "Power", "false_stop": "False stop"}
                | {f"{rule}_stop": rule.capitalize() for rule in margins}
                | {"stopped_at": "Sample size"},
                "Power is the chance of stopping for the one best treatment, and a false stop is a stop for any "
                "other. Sample size is the number assigned when a rule is first met, or all of them if none is.",
            ),
            table(
                "Coverage of 95% intervals",
                {
                    "coverage": "One look",
                    "anytime_coverage": "Anytime",
                    "tsls_coverage": "Textbook 2SLS",
                    "unbounded": "Unbounded",
                },
                "Averaged over the contrasts with control. An anytime interval must cover at every look. "
                "The last column is the share of one-look intervals with no bounds, which always cover.",
            ),
            _bias(results, arms[0]),
        ]
    if "sample_size" in results[0]:
        found.append(
            Table(
                f"Planned size for {100 * results[0]['sample_size']['target_power']:g}% power",
                ["Policy", "Participants", "Power there"],
                [[r["policy"], _size(r["sample_size"]), _percent(r["sample_size"]["power"])] for r in results],
                "The size is as uncertain as the power it rests on. Confirm it with another seed and more replicates.",
            )
        )
    return found


def _has_margin(document: dict[str, Any], rule: str) -> bool:
    return document["design"]["stopping"][f"{rule}_margin"] is not None


def _bias(results: list[dict[str, Any]], control: str) -> Table:
    rows = [
        [
            result["policy"],
            contrast["arm"],
            f"{contrast['truth']:.4g}",
            _number(contrast["bias"]),
            "not estimable" if contrast["median_bias"] is None else f"{contrast['median_bias']:.2g}",
            _number(contrast["bias_at_stop"]),
        ]
        for result in results
        for contrast in result["contrasts"]
    ]
    return Table(
        f"Bias of each effect against {control}",
        ["Policy", "Arm", "Truth", "Mean", "Median", "Mean at stop"],
        rows,
        "Estimate minus truth, over the trials that have an estimate. With a weak instrument a few wild estimates "
        "can swamp the mean, so read the median too.",
    )


def settings(document: dict[str, Any]) -> dict[str, str]:
    """What was simulated, by label."""
    design, population = document["design"], document["population"]
    direction = "higher" if design["outcome"]["higher_is_better"] else "lower"
    return {
        "Population": f"{population['name']}: {population['complier_share']:.0%} compliers, {direction} is better",
        "Trials": f"{document['replicates']:,} of {document['participants']:,} participants, seed {document['seed']}",
        "Allocation": f"burn-in {design['burn_in']:,}, floor {design['min_probability']:.3g}, "
        f"update every {design['update_every']:,}",
        "Outcomes": f"delay {document['delay']:,}, dropout {100 * document['dropout']:g}%, "
        f"drift {population['drift']:g}",
    }
