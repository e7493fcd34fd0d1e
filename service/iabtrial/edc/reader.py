"""The one reader behind `analyze`, `simulate` and import. The content shows the format; the file's name is ignored."""

from iabtrial.edc.delimited import read_delimited
from iabtrial.edc.files import Note, check_size, decode
from iabtrial.edc.mapping import Columns
from iabtrial.edc.rows import Table


def read_table(data: bytes, columns: Columns, note: Note) -> Table:
    check_size(len(data))
    return read_delimited(decode(data, columns.mapping.encoding, note), columns, note)
