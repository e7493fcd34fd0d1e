"""Valid delimited files and workbooks to mutate, and the reading of a whole trial."""

from iabtrial.files.formats.reader import read_table
from iabtrial.files.reading.trial_file import trial_from_table
from iabtrial.files.tables.columns import Columns
from iabtrial.files.tables.mapping import FieldMapping
from tests.files.helpers import workbook
from tests.files.test_delimited import SAVED


def delimited():
    return [data.encode() if isinstance(data, str) else data for data in SAVED.values()]


def trials():
    return [
        b"sequence,id,status,assigned,received,outcome,p_a,p_b,p_c,p_age\n"
        b"2,P1,complete,a,a,1.5,0.5,0.5,0,60\n1,P2,missing,b,off protocol,,25%,50%,25%,61\n",
        b'"assigned"\t"received"\t"outcome"\t"Age\n(years)"\n"a"\t"a"\t1\t60\n"b"\t"b"\t4\t\n* A footnote\n',
        b"USUBJID;AVISIT;TRT01P;TRT01A;AVAL\n1;1;0.0;0;1,5\n1;2;0;;\n2;1;1;1;2\n3;1;1;0;3\n4;1;0;0;2\n5;1;1;1;90\n",
    ]


def read_whole_trial(data):
    mapping, notes = FieldMapping(), []
    table = read_table(data, Columns(mapping, whole_trial=True), notes.append)
    return trial_from_table(table, mapping, any_control=True, note=notes.append)


def workbooks():
    def edit(book):
        book.active["A3"].number_format = '"P-"000'
        book.active["C3"].number_format = "0.00"
        book.active["D3"].number_format = "0%"
        book.active["D4"].number_format = "yyyy-mm-dd"
        book.active.merge_cells("B3:B4")
        book.create_sheet("Notes").append(["Sent on Monday", "=1+1"])

    return [workbook([["Visit 2"], ["id", "received", "outcome", "x"], [7, "low", 1.5, 0.5], ["P2", None, 2, 9]], edit)]
