import datetime
import io

import pandas as pd
import pytest

from iabtrial.errors import InvalidInput
from tests.files.helpers import read, workbook

HEADER = ["Participant ID", "Received", "Outcome"]


def test_cells_read_as_a_person_sees_them():
    def edit(book):
        book.active["B7"].number_format = "000"
        book.active.merge_cells("C7:C8")
        book.create_sheet("Notes", 0).append(["Sent on Monday"])
        hidden = book.create_sheet("Old")
        hidden.append(HEADER)
        hidden.sheet_state = "hidden"

    rows = [
        ["Visit 2"],
        [],
        HEADER,
        ["001", " LOW ", 1.234],
        [],
        [7, "high", 1],
        [8, None, "2,5"],
        [9, None, "#N/A"],
    ]
    data = workbook([[], *([None, *row] for row in rows)], edit)
    assert read(data) == {"001": ("low", 1.234), "007": ("high", 1), "8": ("high", 2.5), "9": (None, None)}
    assert read(workbook([["id", "outcome"], ["P1", True], ["P2", False]])) == {"P1": (None, 1), "P2": (None, 0)}


def test_a_workbook_from_pandas():
    frame = pd.DataFrame({"participant_id": [1, 2], "received": [1, None], "outcome": [None, 0.1 + 0.2]})
    frame.to_excel(file := io.BytesIO())
    assert read(file.getvalue(), treatment_codes={"1": "low"}) == {"1": ("low", None), "2": (None, pytest.approx(0.3))}


def test_cells_that_only_look_blank_or_numeric_are_listed_by_row():
    cells = ["#DIV/0!", "=1+1", datetime.date(2026, 5, 1), 4]
    with pytest.raises(InvalidInput) as error:
        read(workbook([[], HEADER, *([f"P{n}", "low", cell] for n, cell in enumerate(cells))]))
    first, second, third = error.value.message.splitlines()
    assert first.startswith("Row 3: The outcome '#DIV/0!'")
    assert second.startswith("Row 4: The outcome 'a formula with no saved result'")
    assert third.startswith("Row 5: The outcome '2026-05-01")


def test_two_sheets_with_the_columns_need_a_choice():
    def edit(book):
        second = book.create_sheet("Week 4")
        second.append(HEADER)
        second.append(["P1", "low", 4])

    data = workbook([HEADER, ["P1", "low", 1]], edit)
    with pytest.raises(InvalidInput, match="Several sheets have the columns: 'Sheet', 'Week 4'"):
        read(data)
    assert read(data, sheet="week 4") == {"P1": ("low", 4)}


@pytest.mark.parametrize("data", [workbook([HEADER])[:1000], b"\xd0\xcf\x11\xe0" + bytes(600)], ids=["xlsx", "xls"])
def test_a_damaged_workbook(data):
    with pytest.raises(InvalidInput, match="damaged"):
        read(data)
