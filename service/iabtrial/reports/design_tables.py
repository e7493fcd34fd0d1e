"""A design document as tables of text, for the terminal and the HTML report alike."""

from typing import Any

from iabtrial.reports.design_figures import IMBALANCE, Table, label, number, percent
from iabtrial.reports.design_plan import plan_settings, plan_tables
from iabtrial.simulation.regret import REGRETS


def _size(search: dict[str, Any]) -> str:
    return f"{search['participants']:,}" if search["participants"] else f"over {search['tried'][-1]['participants']:,}"


def tables(document: dict[str, Any]) -> list[Table]:
    first = document["results"][0]
    if "plan" in document["design"]:
        found = [*plan_tables(document), _regret(document), _shares(document), _concealment(document)]
    else:
        found = [_regret(document), _selection(document), _shares(document)]
        if "imbalance" in first:
            found.append(_table(document, "Balance", {"imbalance": "Imbalance"}, IMBALANCE))
    if "false_stop" in first:
        control = document["population"]["arms"][0]
        found += [_stopping(document), _coverage(document), _bias(document["results"], control)]
    if "sample_size" in first:
        found.append(_sizes(document))
    return found


def _subject(document: dict[str, Any]) -> str:
    return "Trial" if "plan" in document["design"] else "Policy"


def _table(document: dict[str, Any], title: str, columns: dict[str, str], note: str) -> Table:
    """A row for each result. `columns` gives each figure's heading, and those that the study lacks are left out."""
    results = document["results"]
    shown = {name: heading for name, heading in columns.items() if name in results[0]}
    counts = (*REGRETS, "stopped_at", "imbalance")
    rows = []
    for result in results:
        cells = [number(result[name]) if name in counts else percent(result[name]) for name in shown]
        rows.append([label(result), *cells])
    return Table(title, [_subject(document), *shown.values()], rows, note)


def _regret(document: dict[str, Any]) -> Table:
    columns = {name: heading.removesuffix(" regret").removesuffix(" treatment") for name, heading in REGRETS.items()}
    note = (
        "Outcome lost over those enrolled, in the outcome's units; lower is better. ITT compares with always "
        "assigning the best arm, static with everyone taking the best treatment, latent-class with each type "
        "taking its own best, and compliers' with the best treatment for those who take what they are assigned."
    )
    return _table(document, "Regret", columns, note)


def _shares(document: dict[str, Any]) -> Table:
    population = document["population"]
    return Table(
        "Share assigned to each arm",
        [_subject(document), *population["arms"]],
        [[label(result), *map(percent, result["arm_shares"].values())] for result in document["results"]],
        f"Best treatment: {', '.join(population['best'])}.",
    )


def _concealment(document: dict[str, Any]) -> Table:
    columns = {"coverage": "Plan's interval covers", "guessable": "Next arm guessed"}
    note = (
        "How often a treatment's interval holds its true value at every look, and how often staff who knew every "
        "count so far would guess the next arm."
    )
    return _table(document, "Intervals and concealment", columns, note)


def _selection(document: dict[str, Any]) -> Table:
    columns = {
        "correct_selection": "Best by 2SLS",
        "analysis_selection": "Best by analysis",
        "worse_arm_larger": "Worse arm larger",
        "guessable": "Next arm guessed",
    }
    note = (
        "How often the final estimate picks a best treatment, how often a worse treatment is assigned more "
        "participants than the best, and how often staff who knew all the data so far would guess the next arm."
    )
    return _table(document, "Selection and allocation", columns, note)


def _stopping(document: dict[str, Any]) -> Table:
    never_looks = any(warning["code"] == "no_look" for warning in document["warnings"])
    columns = {} if never_looks else {"power": "Power", "false_stop": "False stop"}
    columns["final_test_power"] = "Power of the final test"
    for rule in ("futility", "equivalence"):
        if _has_margin(document, rule):
            columns[f"{rule}_stop"] = rule.capitalize()
    columns["stopped_at"] = "Sample size"
    note = (
        "Power is the chance of stopping for the one best treatment, and a false stop is a stop for any other. "
        "The final test makes the same comparisons once, with every outcome and no earlier look. "
        "Sample size is the number assigned when a rule is first met, or all of them if none is."
    )
    return _table(document, "Stopping", columns, note)


def _coverage(document: dict[str, Any]) -> Table:
    columns = {
        "coverage": "One look",
        "anytime_coverage": "Anytime",
        "tsls_coverage": "Textbook 2SLS",
        "unbounded": "Unbounded",
    }
    note = (
        "Averaged over the contrasts with control. An anytime interval must cover at every look. "
        "The last column is the share of one-look intervals with no bounds, which always cover."
    )
    return _table(document, "Coverage of 95% intervals", columns, note)


def _sizes(document: dict[str, Any]) -> Table:
    results = document["results"]
    return Table(
        f"Planned size for {100 * results[0]['sample_size']['target_power']:g}% power",
        [_subject(document), "Participants", "Power there"],
        [[label(each), _size(each["sample_size"]), percent(each["sample_size"]["power"])] for each in results],
        "The size is as uncertain as the power it rests on. Confirm it with another seed and more replicates.",
    )


def _has_margin(document: dict[str, Any], rule: str) -> bool:
    return document["design"]["stopping"][f"{rule}_margin"] is not None


def _bias(results: list[dict[str, Any]], control: str) -> Table:
    rows = [
        [
            result["policy"],
            contrast["arm"],
            f"{contrast['truth']:.4g}",
            number(contrast["bias"]),
            "not estimable" if contrast["median_bias"] is None else f"{contrast['median_bias']:.2g}",
            number(contrast["bias_at_stop"]),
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
    found = {
        "Population": f"{population['name']}: {population['complier_share']:.0%} compliers, {direction} is better",
        "Trials": f"{document['replicates']:,} of {document['participants']:,} participants, seed {document['seed']}",
        "Allocation": f"burn-in {design['burn_in']:,}, floor {design['min_probability']:.3g}, "
        f"update every {design['update_every']:,}",
        "Outcomes": f"delay {document['delay']:,}, dropout {100 * document['dropout']:g}%, "
        f"drift {population['drift']:g}",
    }
    if "plan" in design:
        found |= plan_settings(document)
    return found
