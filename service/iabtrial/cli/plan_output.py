"""Shows a planned trial's decision and looks in the terminal."""

from rich import box
from rich.console import Console
from rich.table import Column, Table

from iabtrial.reports import looks
from iabtrial.results.document import PlanResult


def print_plan(console: Console, plan: PlanResult, control: str) -> None:
    console.print(f"\n{looks.headline(plan)} {plan.message}\n", style="bold")
    if not plan.looks:
        return
    results = _table(f"Minus {control}", "Data", "Outcomes", "Estimate", looks.interval_heading(plan), "z")
    for row in looks.results(plan):
        results.add_row(*row)
    console.print(results, "")

    treatments = [f"z for {each.arm}" for each in plan.looks[0].comparisons]
    history = _table("Look", "Outcomes", *treatments, "Boundary", "Decision")
    for look in plan.looks:
        z = [looks.z_text(each.z) for each in look.comparisons]
        history.add_row(str(look.number), f"{look.outcomes:,}", *z, looks.z_text(look.boundary), looks.decision(look))
    console.print(history)


def _table(first: str, *headings: str) -> Table:
    columns = [Column(heading, justify="right", overflow="fold") for heading in headings]
    return Table(first, *columns, box=box.SIMPLE_HEAD, show_edge=False)
