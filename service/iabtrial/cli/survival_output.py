"""Shows the figures of a time to an event in the terminal."""

from rich import box
from rich.console import Console
from rich.table import Column, Table

from iabtrial.reports import survival
from iabtrial.results.document import Analysis


def print_survival(console: Console, analysis: Analysis) -> None:
    if analysis.survival is None:
        return
    for table in survival.tables(analysis, analysis.survival):
        first, *others = table.header
        columns = [Column(heading, justify="right", overflow="fold") for heading in others]
        grid = Table(Column(first, overflow="fold"), *columns, box=box.SIMPLE_HEAD, show_edge=False)
        for row in table.rows:
            grid.add_row(*row)
        console.print(f"\n{table.title}", style="bold")
        console.print(grid)
        if table.note:
            console.print(table.note)
    console.print(f"\n{survival.log_rank_in_words(analysis, analysis.survival)}")
    console.print(f"\n{survival.measure_in_words(analysis.survival)}")
