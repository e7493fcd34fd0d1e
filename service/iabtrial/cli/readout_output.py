"""Shows the readout of a trial's results in the terminal."""

import sys

from rich import box
from rich.console import Console
from rich.table import Table

from iabtrial.display import Line, TextTable
from iabtrial.reports import interim_analyses
from iabtrial.reports.readout import Section, readout, result_tables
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
    counts = [f"{label}: {count:,}." for label, count in told.status_counts.items() if count]
    console.print(f"\nEnrolled: {told.enrolled:,}.", *counts)
    for section in told.sections:
        if textbook or not section.on_request:
            _print_section(console, section)
    if not textbook:
        has_concluded = analysis.plan is not None and analysis.plan.final is not None
        folded = "other intervals and the textbook estimates" if has_concluded else "textbook estimates"
        console.print(f"\nAdd --textbook for the {folded}.")


def print_plan(console: Console, analysis: Analysis, plan: PlanResult) -> None:
    """Print only a group-sequential design's decision, its result and its analyses so far."""
    console.print(f"\n{interim_analyses.headline(analysis, plan)} {plan.message}", style="bold")
    if plan.looks:
        for table in result_tables(analysis, plan):
            console.print()
            print_table(console, table)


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
    for table in section.tables:
        console.print(f"\n{table.title}" if table.shows_title else "", style="bold")
        print_table(console, table)
        if table.note:
            console.print(f"\n{table.note}")
    for note in section.notes:
        console.print(note)


def print_table(console: Console, table: TextTable) -> None:
    widths = _widths(table, console.width)
    if widths is None:
        _print_stacked(console, table)
        return
    # A heading spans the table, which rich cannot do, so each run of lines is a table with the same columns.
    runs: list[list[Line]] = [[]]
    for line in table.lines:
        if line.cells:
            runs[-1].append(line)
        else:
            runs.append([line])
    for position, run in enumerate(runs):
        if run and not run[0].cells:
            console.print(run.pop(0).label)
        drawn = Table(box=box.SIMPLE_HEAD, show_header=position == 0, show_edge=False, pad_edge=False)
        drawn.padding = (0, 1, 0, 0)
        for column, (heading, width) in enumerate(zip(table.header, widths, strict=True)):
            is_words = column == 0 or column in table.prose
            drawn.add_column(heading, width=width, justify="left" if is_words else "right", overflow="fold")
        for line in run:
            drawn.add_row(_label(line, is_under_heading=position > 0), *line.cells)
        console.print(drawn)


def _label(line: Line, *, is_under_heading: bool) -> str:
    return _INDENT + line.label if line.style == "part" or is_under_heading else line.label


def _widths(table: TextTable, room: int) -> list[int] | None:
    """The columns' widths: no figure wraps, and spare room goes to the first. None if the table cannot fit."""
    lines = [line for line in table.lines if line.cells]
    widths = table.column_widths
    widths[0] += len(_INDENT)
    wanted = [max([len(_INDENT + line.label) for line in lines], default=0), *map(len, table.header[1:])]
    for column in range(1, len(widths)):
        longest = max((len(line.cells[column - 1]) for line in lines), default=0)
        wanted[column] = max(wanted[column], longest)
    spare = room - sum(widths) - _BETWEEN_COLUMNS * (len(widths) - 1)
    if spare < 0:
        return None
    wanted[0] = max(wanted[0], len(table.header[0]))
    for column, width in enumerate(wanted):
        extra = min(max(width - widths[column], 0), spare)
        widths[column] += extra
        spare -= extra
    return widths


def _print_stacked(console: Console, table: TextTable) -> None:
    for line in table.lines:
        console.print(line.label, style="bold")
        for heading, cell in zip(table.header[1:], line.cells, strict=False):
            if cell:
                console.print(f"{_INDENT}{heading}: {cell}")
