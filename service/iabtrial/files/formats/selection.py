"""Choosing the rows and the study to read, with a note on what was left out."""

import re
from collections.abc import Iterable, Mapping

from iabtrial.errors import InvalidInput, mentioning
from iabtrial.files.tables.cells import code_key
from iabtrial.files.tables.columns import Columns
from iabtrial.files.tables.decoding import Note
from iabtrial.files.tables.mapping import SITE_OF_ID, WHERE, listed
from iabtrial.files.tables.rows import Table
from iabtrial.text import fold

_FOOTNOTE = re.compile(r"[*†‡§]|# |(notes?|sources?):|(\S+\s+){3}\S", re.IGNORECASE)


def select_rows(table: Table, columns: Columns, note: Note) -> None:
    mapping = columns.mapping
    for name, wanted in mapping.where.items():
        _keep_where(table, name, wanted, note)
    for role, event in (("treatment", mapping.treatment_event), ("outcome", mapping.outcome_event)):
        if event and table.lines:
            events = dict.fromkeys(table.column("visit"))
            if fold(event) not in map(fold, events):
                message = f"No row with data has the event {event!r}. Found: {listed(events)}."
                raise InvalidInput(message, field=f"{role}_event")
    if table.header:
        _drop_footnotes(table, note)
        _tell_sites_apart(table, note)
        for remark in columns.remarks(table.header):
            note(remark)


def _keep_where(table: Table, name: str, wanted: str, note: Note) -> None:
    if not table.lines:
        return
    if WHERE + name not in table.roles:
        raise InvalidInput(mentioning("The option {where} applies only to a file with columns."), field="where")
    column = table.column(WHERE + name)
    matches = {text: code_key(text) == code_key(wanted) for text in dict.fromkeys(column)}
    if not any(matches.values()):
        raise InvalidInput(f"No row has {wanted!r} in the column {name!r}. Found: {listed(matches)}.", field="where")
    table.keep([matches[text] for text in column])
    if len(table.lines) < len(column):
        table.is_selection = True
        note(f"{len(column) - len(table.lines):,} row(s) were left out, since their {name} is not {wanted!r}.")


def _tell_sites_apart(table: Table, note: Note) -> None:
    """Put the site before each ID, if several sites use the same one."""
    if SITE_OF_ID not in table.columns:
        return
    pairs = list(zip(table.column(SITE_OF_ID), table.column("participant"), strict=True))
    people = {(fold(site), fold(subject)) for site, subject in pairs if site and subject}
    if len({subject for _, subject in people}) == len(people):
        return
    if any(subject and not site for site, subject in pairs):
        raise InvalidInput("Several sites use the same SUBJID, and some rows have no SITEID. Fill it in.")
    note("Several sites use the same SUBJID, so a participant is known by SITEID and SUBJID together.")
    table.columns["participant"] = [subject and f"{site} / {subject}" for site, subject in pairs]


def _drop_footnotes(table: Table, note: Note) -> None:
    """Drop the rows below the last values that hold only a sentence, in the column of IDs."""
    others = [column for role, column in table.columns.items() if role != "participant"]
    footnotes = []
    for at in reversed(range(len(table.lines))):
        if any(column[at] for column in others):
            break
        if _FOOTNOTE.match(table.cell("participant", at)):
            footnotes.append(at)
    if footnotes:
        first = f"{table.unit} {table.lines[footnotes[-1]]}: {table.cell('participant', footnotes[-1])[:60]!r}"
        note(f"{len(footnotes):,} row(s) with text and no values were left out as footnotes, first {first}.")
        dropped = set(footnotes)
        table.keep([at not in dropped for at in range(len(table.lines))])


def choose_study(studies: Mapping[str, Iterable[str]], wanted: str | None) -> str | None:
    """The label of the study to read, from each study's label and other names. None if the file names no study."""
    if wanted is None:
        matches = list(studies)
    elif wanted in studies:
        matches = [wanted]
    else:
        matches = [label for label, names in studies.items() if fold(wanted) in map(fold, (label, *names))]
    if wanted is not None and not matches:
        raise InvalidInput(f"The file has no study {wanted!r}. Found: {listed(studies)}.", field="study")
    if len(matches) > 1:
        advice = mentioning("Set the option {study} to the one to read.")
        raise InvalidInput(f"The file holds several studies: {listed(matches)}. " + advice, field="study")
    return matches[0] if matches else None
