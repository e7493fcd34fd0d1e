"""Tables that invite a misreading: each is read rightly, or refused with its real cause."""

import csv
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

from iabtrial.analysis import analyze
from iabtrial.console import words
from iabtrial.errors import InvalidInput, TooLarge
from iabtrial.files.formats import delimited
from iabtrial.files.reading.trial_file import read_trial
from iabtrial.files.tables import rows
from iabtrial.files.tables.cells import far_values
from tests.files.helpers import read, stored, trial_with, workbook
from tests.shared import SHARED, needs_shared
from tests.support.service import refused

HEADER = "assigned,received,outcome"
ROWS = ["control,control,1", "drug,drug,4", "control,control,2", "drug,drug,6"]
"""The effect is 3.5."""
CODES = {"0": "control", "1": "drug"}


def table(header=HEADER, row="{row}", below=""):
    return "\n".join([header, *(row.format(row=each, n=n) for n, each in enumerate(ROWS, 1)), below])


@pytest.fixture
def save(tmp_path):
    def save(data):
        (tmp_path / "file").write_bytes(data.encode() if isinstance(data, str) else data)
        return tmp_path / "file"

    return save


def effect(data, **options):
    [contrast] = analyze(data, **options).contrasts
    return contrast.effect.estimate


def write_table(sep, quote, row_names, na, blank_last):
    """The text of R's write.table."""

    def text(value):
        return f'"{value}"' if quote else value

    names = ["participant_id", "age", "outcome", "notes"]
    lines = [sep.join(map(text, names))]
    for number, name in enumerate(row_names or [None] * 3):
        age, notes = (str(61 + number), na) if blank_last else (na, text("seen"))
        cells = [str(number + 2), age, str(number + 5), notes]
        lines.append(sep.join([text(name), *cells] if name else cells))
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize("sep", ["\t", " ", ",", ";"])
def test_r_row_names_never_move_a_value(sep):
    right = {"2": (None, 5), "3": (None, 6), "4": (None, 7)}
    for quote, na, blank_last in [(q, n, b) for q in (True, False) for n in ("NA", "") for b in (True, False)]:
        for row_names in (None, ["1", "2", "3"], ["7", "4", "9"], ["2", "3", "4"]):
            text = write_table(sep, quote, row_names, na, blank_last)
            try:
                assert read(text) == right, text
            except InvalidInput as error:
                assert "row names" in error.message, text
                is_default = quote and row_names == ["1", "2", "3"] and sep != ","
                assert row_names and not is_default, text


@pytest.mark.parametrize("rows", ["1,low,5,\n2,NA,6,", '"1","low",5,\n"2",NA,6,'])
def test_treatments_show_that_an_extra_cell_is_a_separator_at_the_end(rows):
    assert read(f'"id","received","outcome"\n{rows}') == {"1": ("low", 5), "2": (None, 6)}


@pytest.mark.parametrize("rows", ["1,2,low,\n2,3,high,", "1,2,0,\n2,3,1,"])
def test_treatments_that_could_have_moved_settle_nothing(rows):
    with pytest.raises(InvalidInput, match="row names"):
        read(f"id,received,outcome\n{rows}", treatment_codes={"2": "low", "3": "high"})


def test_one_subjid_at_two_sites_is_two_people(save, caplog):
    text = f"SITEID,SUBJID,{HEADER}\nA,1,control,control,1\nA,2,drug,drug,4\nB,1,control,control,1\nB,2,drug,drug,4\n"
    assert len(read_trial(save(text + "B,2,drug,drug,4")).assigned) == 4
    assert "SITEID and SUBJID together" in caplog.text
    with pytest.raises(InvalidInput, match="no SITEID"):
        read_trial(save(text + ",2,drug,drug,4"))


def test_a_row_that_is_short_between_spaces_is_refused():
    with pytest.raises(InvalidInput, match=r"Line 3: .*write NA"):
        read("id outcome age\nP1 5 60\nP2 61\n")


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (table(f'id,{HEADER},"Age\n(years)",sex', "{n},{row},60,F"), "'id' as the participant ID"),
        (table(f'"Age\r\n(years)",{HEADER}', "60,{row}"), "No column of participant IDs"),
        (table(",".join([*(f"a_long_name_for_column_{n}" for n in range(5000)), HEADER]), "," * 5000 + "{row}"), ""),
        (table(f"{HEADER},p_control,p_drug,p_age,p_value", "{row},0.5,0.5,44,0.001"), "'p_age', 'p_value' name(s) no"),
        (table(f"{HEADER},prob_drug", "{row},0.5"), "'prob_drug' was not read"),
        (table(f"STUDYID,USUBJID,SUBJID,{HEADER}", "S,S-{n},{n},{row}"), "'USUBJID' as the participant ID"),
        (table(f"STUDYID,SUBJID,{HEADER}", "S,{n},{row}"), "'SUBJID' as the participant ID"),
        (table(f"Screening no,Event Name,{HEADER}", "{n},Start,,,\n{n},End,{row}"), "'Screening no' as the"),
        (table(below="* Scores at week 12,,"), "'* Scores at week 12'"),
        (table(f"id,{HEADER}", "{n},{row}", "Source: the trial office"), "footnotes"),
        ("```csv\n" + table(below="```"), ""),
    ],
    ids=lambda value: value[:30],
)
def test_an_ordinary_table_is_read_and_each_guess_is_said(save, caplog, text, note):
    assert effect(save(text)) == pytest.approx(3.5)
    assert note in caplog.text


def test_a_stray_quote_in_a_title_hides_no_column():
    assert read('"Visit 2\n"id","outcome"\nP1,5\n') == {"P1": (None, 5)}


@pytest.mark.parametrize("below", ["```", "~~~", "* Measured at home,", "Sent by the site on Monday"])
def test_text_below_a_table_is_no_participant(below):
    assert read(f"```\nid,outcome\nP1,5\nP 2,\n{below}\n") == {"P1": (None, 5), "P 2": (None, None)}


@pytest.mark.parametrize(
    ("cell", "names", "options", "arms"),
    [
        ("{}", "p_0,p_1", {"treatment_codes": CODES}, ("control", "drug")),
        ("{}.0", "p_0,p_1", {"treatment_codes": CODES, "control": "1"}, ("drug", "control")),
        ("{}", "p_control,p_1", {"treatment_codes": CODES}, ("control", "drug")),
        ("{}.0", "p_0,p_1", {"control": "0"}, ("0", "1")),
        ("{}.0", "p_0,p_1", {"control": "0.0"}, ("0", "1")),
        ("{}", "p_0.0,p_1.0", {}, ("0", "1")),
    ],
)
def test_a_code_means_the_same_in_every_column_and_option(save, cell, names, options, arms):
    lines = [f"{cell.format(arm)},{arm},{arm},0.2,0.8" for arm in (0, 1, 1)]
    data = read_trial(save("\n".join([f"{HEADER},{names}", *lines])), **options)
    assert data.arms == arms
    assert data.probabilities[0, data.assigned[0]] == 0.2
    assert data.assigned.tolist() == data.received.tolist()


def test_a_closed_arm_may_be_given_by_its_code():
    columns = {"assigned": [0, 1, 2] * 9, "received": [0, 1, 2] * 9, "outcome": range(27)}
    codes = CODES | {"2": "high"}
    by_code, by_name = (analyze(columns, treatment_codes=codes, closed_arms=[arm]) for arm in ("2", "high"))
    assert by_code == by_name


def test_an_arm_that_nobody_has_yet_keeps_its_probabilities(save):
    text = table(f"{HEADER},p_control,p_drug,p_new,p_value", "{row},0.4,0.4,0.2,0.03")
    assert read_trial(save(text)).arms == ("control", "drug", "new")


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (table(f"{HEADER},p_0,p_1", "{row},0.2,0.8"), {}, "hold allocation probabilities, but name none"),
        (table(f"{HEADER},p_0,p_control,p_1", "{row},0.2,0.2,0.8"), {"treatment_codes": CODES}, "both hold"),
        (table(below="drug,drug,none"), {}, "'none' is not a number"),
        (table(f"SUBJID,AVISIT,{HEADER}", "{n},Week 4,{row}\n{n},Week 12,{row}1"), {}, "outcome_event"),
        (table(), {"where": {"PARAMCD": "X"}}, "no column 'PARAMCD'"),
        (table(), {"where": {"assigned": "X"}}, "No row has 'X'.*'control', 'drug'"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_doubtful_trial_is_refused_with_its_cause(save, text, options, cause):
    with pytest.raises(InvalidInput, match=cause):
        read_trial(save(text), **options)


def test_rows_are_chosen_by_any_column(save, caplog):
    visits = "{n},SCORE,Week 4,{row}1\n{n},SCORE,Week 12,{row}\n{n},BMI,Week 12,{row}2"
    path = save(table("USUBJID,PARAMCD,AVISIT,TRT01P,TRT01A,AVAL", visits))
    assert effect(path, where={"paramcd": "score", "AVISIT": "Week 12"}) == pytest.approx(3.5)
    assert "4 row(s) were left out, since their paramcd is not 'score'" in caplog.text
    assert effect(path, where={"PARAMCD": "SCORE"}, outcome_event="Week 12") == pytest.approx(3.5)
    with pytest.raises(InvalidInput, match="option where"):
        effect(path, outcome_event="Week 12")


@pytest.mark.parametrize(
    ("rest", "far"),
    [
        ([0, 1] * 20, [9]),
        ([0, 1] * 20, [8, 9, -7]),
        ([0] * 40, [9]),
        ([0] * 40 + [1], []),
        (range(50, 90), [625]),
        ([1, 2, 4, 6], [77]),
        (np.random.default_rng(0).normal(size=1000), []),
        (np.random.default_rng(0).lognormal(size=1000), []),
    ],
)
def test_far_values(rest, far):
    values = np.array([*far, *rest], dtype=float)
    assert values[far_values(values)].tolist() == far


def test_a_far_value_is_named_in_an_analysis_and_an_import(save, caplog, sqlite_service):
    values = [0, 1, 1, 0, 1, 9]
    lines = [f"P{n},{('control', 'low')[n % 2]},low,{value}" for n, value in enumerate(values)]
    text = "\n".join([f"participant_id,{HEADER}", *lines])
    read_trial(save(text))
    assert "'9', first in line 7" in caplog.text
    trial = trial_with(sqlite_service, [f"P{n}" for n in range(6)])
    assert "'9', first in line 7" in sqlite_service.client.import_file(trial, text.encode(), dry_run=True).notes[0]


def formatted(cells, **formats):
    def edit(book):
        for cell, code in formats.items():
            book.active[cell].number_format = code

    return workbook([["id", "outcome"], *cells], edit)


@pytest.mark.parametrize(
    ("number", "code", "shown"),
    [
        (1.1, "0.00", "1.10"),
        (1.1, "00.000", "01.100"),
        (7, '"P-"000', "P-007"),
        (1.125, "0.00", "1.125"),
        (1, "0.00", "1"),
    ],
)
def test_an_id_is_what_its_cell_shows_and_an_outcome_keeps_its_digits(number, code, shown):
    assert read(formatted([[number, 1.2345]], A2=code, B2=code)) == {shown: (None, 1.2345)}


@pytest.mark.parametrize("code", ["0%", "0.00%", "0.0%", "#,##0.0\\ %;[Red]-0%"])
def test_a_percentage_is_not_read_as_a_share(code):
    with pytest.raises(InvalidInput, match=r"Row 3: The outcome '62\.5%'"):
        read(formatted([[1, 62.5], [2, 0.625]], B3=code))


def test_a_percent_sign_that_is_only_a_label_changes_nothing():
    assert read(formatted([[1, 62.5]], B2='0.0"%"')) == {"1": (None, 62.5)}


def test_a_hidden_sheet_is_named_and_read_only_when_asked():
    def edit(book):
        book.active.sheet_state = "hidden"
        book.create_sheet("Summary").append(["Summary"])
        book.active = 1

    data = workbook([["id", "outcome"], ["P1", 5]], edit)
    with pytest.raises(InvalidInput, match="hidden sheet 'Sheet'"):
        read(data)
    assert read(data, sheet="Sheet") == {"P1": (None, 5)}


def test_hidden_rows_are_read_with_a_note():
    def edit(book):
        book.active.row_dimensions[3].hidden = book.active.row_dimensions[9].hidden = True
        book.create_sheet("Notes", 0).row_dimensions[2].hidden = True

    notes = []
    assert len(read(workbook([["id", "outcome"], ["P1", 5], ["P2", 6]], edit), notes=notes)) == 2
    assert "1 hidden or filtered row(s) were read like any other, the first at row 3" in " ".join(notes)


@pytest.mark.parametrize("cell", ["Z300000", "XFD1048576"])
def test_a_stray_cell_spoils_only_its_own_sheet(cell):
    def edit(book):
        notes = book.create_sheet("Notes", 0)
        notes["A1"] = notes[cell] = "x"

    data, notes = workbook([["id", "outcome"], ["P1", 5]], edit), []
    assert read(data, sheet="Sheet") == read(data, notes=notes) == {"P1": (None, 5)}
    assert "not 'Notes'" in notes[0]
    with pytest.raises(TooLarge, match="'Notes'"):
        read(data, sheet="Notes")


def test_frames():
    frame = pd.read_csv(io.StringIO(table()))
    other = pl.read_csv(table().encode())
    assert effect(frame) == effect(other) == effect(other.lazy()) == pytest.approx(3.5)
    with pytest.raises(InvalidInput, match="Several columns could hold the outcome"):
        analyze(pd.concat([frame, frame["outcome"] * 2], axis=1))
    for dtype in ("float64", "Int64"):
        with pytest.raises(InvalidInput, match="Entry 2: The participant ID is blank"):
            analyze(frame.assign(id=pd.array([1, None, 3, 4], dtype=dtype)))


@pytest.mark.parametrize("filler", ["x", ",", ',"\n"'])
def test_an_endless_line_is_refused(filler):
    with pytest.raises(TooLarge, match="Line 2 is longer"):
        read("id,outcome\n" + filler * 3_000_000)


def test_too_many_cells_or_columns(monkeypatch):
    with pytest.raises(TooLarge, match="20,000 columns"):
        read("id,outcome" + ",x" * 20_000 + ",outcome\nP1,5")
    monkeypatch.setattr(rows, "MAX_USED_CELLS", 10)
    with pytest.raises(TooLarge, match="10 cells"):
        read("id,outcome\n" + "P1,5\n" * 6)


def test_text_counts_by_the_memory_that_it_takes(monkeypatch):
    monkeypatch.setattr(delimited, "MAX_USED_TEXT", 30_000)
    text = "id,outcome\n" + "".join(f"?{n:0100},5\n" for n in range(200))
    assert len(read(text)) == 200
    with pytest.raises(TooLarge, match="the text of the columns"):
        read(text.replace("?", "😀"))


@pytest.mark.parametrize("typed", ["x" * 201, "a\x7fb", "a\tb", "a\u200bb"])
def test_a_bad_id_is_refused(typed):
    with pytest.raises(InvalidInput, match="Bad participant ID"):
        read(f"id,outcome\n{typed},5")


def test_a_refused_import_gives_its_first_problems_and_a_count(sqlite_service):
    trial = trial_with(sqlite_service, ["P1"])
    text = "id,outcome\n" + "".join(f"X{n},{'x' if n % 2 else 5}\n" for n in range(5000))
    problem = refused(sqlite_service.http.post(f"/trials/{trial}/import", content=text), 422, "4,980 more")
    assert [each["line"] for each in problem["problems"]] == list(range(2, 1002))
    assert problem["problem_count"] == 5000


@pytest.mark.parametrize(("typed", "meant"), [("1.0", "1"), ("2.50", "2.5"), ("7", "007"), ("01", "1")])
def test_an_id_that_was_taken_for_a_number_gets_a_suggestion(sqlite_service, typed, meant):
    trial = trial_with(sqlite_service, ["1", "2.5", "007"])
    with pytest.raises(InvalidInput, match=f"Did you mean '{meant}'"):
        sqlite_service.client.import_file(trial, f"id,outcome\n{typed},5".encode())


def test_a_suggestion_tells_nothing_of_another_site(sqlite_service):
    trial = sqlite_service.new_trial()
    sqlite_service.client.assign(trial, "1", site="south")
    north = sqlite_service.headers("coordinator", trial, "north")
    reply = sqlite_service.http.post(f"/trials/{trial}/import", content="id,outcome\n1.0,5", headers=north)
    assert "Did you mean" not in refused(reply, 422, "Unknown participant")["detail"]


def test_the_trials_own_words_are_read(sqlite_service):
    trial = trial_with(sqlite_service, ["P1"], outcome={"name": "Pain (0-10)"})
    text = f"Participant,Treatment received,Pain (0-10)\nP1,{words.treatment('off_protocol')},4"
    sqlite_service.client.import_file(trial, text.encode())
    assert stored(sqlite_service, trial) == {"P1": ("off_protocol", 4)}


def test_an_exported_header_is_inert_and_reads_back(sqlite_service, save):
    trial = trial_with(sqlite_service, ["P1"], arms=["control", "dose;=2"])
    export = sqlite_service.client.export(trial)
    assert "p_dose;'=2" in next(csv.reader(io.StringIO(export.decode())))
    assert read_trial(save(export)).arms == ("control", "dose;=2")


@needs_shared
@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("coded-probabilities.csv", {"treatment_codes": CODES}, -0.216),
        ("float-arms.csv", {"control": 0}, -0.216),
        ("adam-long.csv", {"where": {"PARAMCD": "SCORE", "AVISIT": "Week 12"}}, 3.5),
        ("subjid-visits.csv", {"outcome_event": "Week 12"}, 3.5),
        ("stray-cell.xlsx", {"sheet": "Data"}, 3.5),
        ("hidden-sheet.xlsx", {"sheet": "Data"}, 3.5),
        *((f"{name}.csv", {}, 3.5) for name in ("unrelated-p-column", "redcap-labels", "studyid-usubjid")),
        *((f"{name}.csv", {}, 3.5) for name in ("header-line-break", "footnote")),
    ],
)
def test_reported_files(name, options, expected):
    assert effect(SHARED / "faults" / "files" / name, **options) == pytest.approx(expected, abs=5e-4)
