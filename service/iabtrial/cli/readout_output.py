"""Shows the readout of a trial's results in the terminal."""

import sys

from rich import box
from rich.console import Console
from rich.table import Table

from iabtrial.display import Line, TextTable
from iabtrial.reports import looks
from iabtrial.reports.readout import Section, readout
from iabtrial.results.document import Analysis, PlanResult

_BETWEEN_COLUMNS = 2
_INDENT = "  "


def print_readout(analysis: Analysis, *, textbook: bool) -> None:
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    console = Console(markup=False, emoji=False, highlight=False)
    told = readout(analysis)
    for notice in told.notices:
        console.print(notice.headline, style="bold")
        console.print(notice.text)
    console.print("\n" + " ".join(f"{label}: {count:,}." for label, count in told.counts.items() if count))
    for section in told.sections:
        if textbook or not section.on_request:
            _print_section(console, section)
    if not textbook:
        console.print("\nAdd --textbook for the textbook estimates.")


def print_plan(console: Console, analysis: Analysis, plan: PlanResult) -> None:
    """Only a plan's decision, result and looks."""
    console.print(f"\n{looks.headline(plan)} {plan.message}", style="bold")
    if plan.looks:
        for grid in (looks.result_table(analysis, plan), looks.looks_table(plan, ())):
            console.print()
            _print_grid(console, grid)


def _print_section(console: Console, section: Section) -> None:
    console.print(f"\n{section.title}", style="bold")
    if section.lead:
        console.print(section.lead)
    if section.points:
        points = Table.grid(padding=(0, 1))
        points.add_column()
        points.add_column(overflow="fold")
        for point in section.points:
            points.add_row("-", point)
        console.print(points)
    for grid in section.tables:
        console.print(f"\n{grid.title}" if grid.shows_title else "", style="bold")
        _print_grid(console, grid)
        if grid.note:
            console.print(f"\n{grid.note}")
    for note in section.notes:
        console.print(note)


def _print_grid(console: Console, grid: TextTable) -> None:
    widths = _widths(grid, console.width)
    if widths is None:
        _print_stacked(console, grid)
        return
    # A heading spans the table, which rich cannot do, so each run of lines is a table with the same columns.
    runs: list[list[Line]] = [[]]
    for line in grid.lines:
        if line.cells:
            runs[-1].append(line)
        else:
            runs.append([line])
    for position, run in enumerate(runs):
        if run and not run[0].cells:
            console.print(run.pop(0).label)
        table = Table(box=box.SIMPLE_HEAD, show_header=position == 0, show_edge=False, pad_edge=False)
        table.padding = (0, 1, 0, 0)
        for column, (heading, width) in enumerate(zip(grid.header, widths, strict=True)):
            is_words = column == 0 or column in grid.prose
            table.add_column(heading, width=width, justify="left" if is_words else "right", overflow="fold")
        for line in run:
            table.add_row(_label(line, is_under_heading=position > 0), *line.cells)
        console.print(table)


def _label(line: Line, *, is_under_heading: bool) -> str:
    return _INDENT + line.label if line.style == "part" or is_under_heading else line.label


def _widths(grid: TextTable, room: int) -> list[int] | None:
    """Of the columns: no figure wraps, and spare room goes to the first. None if the table cannot fit."""
    lines = [line for line in grid.lines if line.cells]
    widths = grid.column_widths
    widths[0] += len(_INDENT)
    wanted = [max([len(_INDENT + line.label) for line in lines], default=0), *map(len, grid.header[1:])]
    for column in range(1, len(widths)):
        longest = max((len(line.cells[column - 1]) for line in lines), default=0)
        wanted[column] = max(wanted[column], longest)
    spare = room - sum(widths) - _BETWEEN_COLUMNS * (len(widths) - 1)
    if spare < 0:
        return None
    wanted[0] = max(wanted[0], len(grid.header[0]))
    for column, width in enumerate(wanted):
        extra = min(max(width - widths[column], 0), spare)
        widths[column] += extra
        spare -= extra
    return widths


def _print_stacked(console: Console, grid: TextTable) -> None:
    for line in grid.lines:
        console.print(line.label, style="bold")
        for heading, cell in zip(grid.header[1:], line.cells, strict=False):
            if cell:
                console.print(f"{_INDENT}{heading}: {cell}")
