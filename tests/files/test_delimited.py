"""Text files as people and programs save them."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from iabtrial.errors import InvalidInput
from tests.files.helpers import read

CLEAN = "participant_id,received,outcome\n001,control,1.5\n1,low,100000\nZoë,high,\n007,,-0.25\n"
VALUES = {"001": ("control", 1.5), "1": ("low", 100000), "Zoë": ("high", None), "007": (None, -0.25)}
R_ROWS = '"1","001","control",1.5\n"2","1","low",1e+05\n"3","Zoë","high",NA\n"4","007",NA,-0.25\n'
R_HEADER = '"participant.id","received","outcome"\n'

SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "excel unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "german excel": ("sep=;\n" + CLEAN.replace(",", ";").replace(".", ",").replace("100000", "100.000,00")),
    "excel number format": CLEAN.replace("100000", '"100,000.00"').replace("-", "−"),
    "excel text formulas": CLEAN.replace("001", '="001"').replace("007", '"=""007"""'),
    "excel used range": CLEAN.replace("\n", ",,\n") + ",,,,\n,,,,\n",
    "separator after each row": CLEAN.replace("\n", ",\n").replace("outcome,", "outcome"),
    "title and empty rows": 'The 6" ruler study, visit 2\n\n' + CLEAN.replace("\n", "\n\n  \n"),
    "spaces and case": CLEAN.replace(",", " , ").replace("participant_id", " Participant ID").replace("low", "LOW"),
    "joined files": CLEAN.replace("Zoë", "\ufeffparticipant_id,received,outcome\nZoë"),
    "pipes": CLEAN.replace(",", "|"),
    "r write.csv": '"",' + R_HEADER + R_ROWS,
    "r write.csv2": ('"",' + R_HEADER).replace(",", ";") + R_ROWS.replace(",", ";").replace(".", ","),
    "r write.table": (R_HEADER + R_ROWS).replace(",", " "),
    "r write.table with tabs and blanks": (R_HEADER + R_ROWS).replace(",", "\t").replace("NA", ""),
    "pandas": ",participant_id,received,outcome\n0,001,control,1.5\n1,1,low,100000.0\n2,Zoë,high,\n3,007,,-0.25\n",
    "stata": CLEAN.replace("high,", "high,.a").replace("-0.25", "-.25"),
    "spss": "\ufeffparticipant_id;received;outcome\n001;control;1,50\n1;low;100000,00\nZoë;high; \n007; ;-,25\n",
    "sas": "PARTICIPANT_ID,RECEIVED,OUTCOME\n001,control,1.5\n1,low,1E5\nZoë,high,.\n007, ,-0.25\n",
    "redcap labels": (
        '\ufeff"Record ID","Event Name",Received,Complete?,Outcome,Complete?\n'
        '001,"Baseline (Arm 1: Main)",control,Complete,,\n001,"Week 4 (Arm 1: Main)",,,1.5,Complete\n'
        '1,"Week 4 (Arm 1: Main)",low,Complete,100000,Complete\nZoë,"Baseline (Arm 1: Main)",high,Complete,,\n'
        '007,"Week 4 (Arm 1: Main)",,,-0.25,Unverified\n'
    ),
    "redcap with its own id field": (
        "screening_no,redcap_event_name,study_id,received,outcome\n"
        "001,a,x,control,1.5\n1,a,x,low,100000\nZoë,a,x,high,UNK\n007,a,x,NASK,-0.25\n"
    ),
    "castor": CLEAN.replace("participant_id", "Participant Id").replace("high,", "high,Missing (not done)"),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_it_is_really_saved_reads_like_a_clean_one(name):
    assert read(SAVED[name]) == VALUES


def outcomes(*cells, separator=",", **options):
    rows = [f'P{number}{separator}"{cell}"' for number, cell in enumerate(cells)]
    return [outcome for _, outcome in read("\n".join([f"id{separator}outcome", *rows]), **options).values()]


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1,5", "22.1"], {}, [1.5, 22.1]),
        (["1,234", "2,5"], {}, [1.234, 2.5]),
        (["1,234", "12,345.6"], {}, [1234, 12345.6]),
        (["1.234", "5"], {}, [1.234, 5]),
        (["1,234"], {"decimal": "."}, [1234]),
        (["1,234"], {"decimal": ","}, [1.234]),
        (["1 234,5", "1'234.5", "１２"], {}, [1234.5, 1234.5, 12]),
        (["Yes", "no", "TRUE", "F", "Checked", "Unchecked"], {}, [1, 0, 1, 0, 1, 0]),
        (["NA", "n/a", "NaN", "#N/A", "#NULL!", "NULL", ".", "._", "None", "-"], {}, [None] * 10),
        (["UNK", "-999", "-999.0", "-999.000", "3.5"], {"missing_codes": ["-999"]}, [None] * 4 + [3.5]),
        (["Alive", "DEAD", "2.0"], {"outcome_codes": {"alive": 0, "dead": 1, "2": 1}}, [0, 1, 1]),
        (["999", "870"], {}, [999, 870]),
        (["-999", "3"], {"outcome_codes": {"-999": -999}}, [-999, 3]),
    ],
)
def test_outcomes(cells, options, expected):
    assert outcomes(*cells, **options) == expected


@pytest.mark.parametrize(
    ("cells", "options", "cause"),
    [
        (["1,234", "5"], {}, "ambiguous: it could be 1.234 or 1234"),
        (["1.234", "2,5"], {}, "ambiguous"),
        (["1.234", "5"], {"separator": ";"}, "ambiguous"),
        (["-999", "3"], {}, "missing-data code"),
        (["-999.000", "3.125"], {}, "missing-data code"),
        (["999", "yes", "no"], {}, "missing-data code"),
        (["N", "62.5"], {}, "'N' is not a number"),
        (["None", "Mild"], {"outcome_codes": {"mild": 1}}, "'None' is not a number"),
        (["-", "+"], {"outcome_codes": {"+": 1}}, "'-' is not a number"),
        (["(3.5)"], {}, "minus sign"),
        (["1e308"], {}, "too large"),
        *(([cell], {}, "not a number") for cell in ("inf", "<5", "45%", "10²", "1_000", "1,23,4", "#DIV/0!", "5-Mar")),
    ],
)
def test_a_doubtful_outcome_is_refused_with_its_line_and_cause(cells, options, cause):
    with pytest.raises(InvalidInput, match=f"Line 2: .*{cause}"):
        outcomes(*cells, **options)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("", "empty"),
        ("name,score\nP1,5\n", "no column 'participant_id'. Found: 'name', 'score'"),
        ("id,outcome,Outcome\nP1,5,6\n", "Several columns could hold the outcome"),
        ("id,outcome\nP1,5\np1 ,6\n", "Line 3: .*two different outcomes: '6' here and '5' in line 2"),
        ("id,outcome\nP1,5,3\nP2,6,1\n", "Line 2: .*decimal comma"),
        ("id;outcome\n1;2;7\n2;1;8\n", "Line 2: .*Every column needs a name"),
        ('id,outcome\nP1,5\n"P2,6\nP3,7\n', "Line 3: a quote"),
        ('id,note,outcome\nP1,"two\nlines",5\nP2,,x\n', "Line 4: "),
        ("id,outcome\nP1,5\n,5\n", "Line 3: The participant ID is blank"),
        ("id,outcome\nP\u200b1,5\n", "U\\+200B"),
        ("id,received\nP1,lwo\n", "Unknown treatment 'lwo'. Valid choices: 'control', 'low', 'high'"),
        ("id,outcome\nИванов,5\n".encode("cp1251"), "Line 2: .*option encoding"),
        (b"$FL2@(#) IBM SPSS STATISTICS", "SPSS files cannot be read"),
        ('// Visit 2\n[{"id": "P1", "outcome": 5}]', "comments are not allowed"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_cause(data, cause):
    with pytest.raises(InvalidInput, match=cause):
        read(data)


def test_code_pages():
    assert read("id,outcome\nИванов,5\n".encode("cp1251"), encoding="cp1251") == {"Иванов": (None, 5)}
    assert read("id,name,outcome\nP1,Иванов,5\n".encode("cp1251")) == {"P1": (None, 5)}
    read(CLEAN.encode("cp1252"), notes=(notes := []))
    assert "Windows-1252" in notes[0]


def test_columns_and_codes_can_be_mapped():
    data = "Nr,Drug taken,treatment,Pain (0-10)\n7,1.0,high,4\n8,9,high,5\n"
    columns = {"participant_column": "nr", "treatment_column": "Drug taken", "outcome_column": "pain (0-10)"}
    assert read(data, **columns, treatment_codes={"1": "low", "9": "off_protocol"}) == {
        "7": ("low", 4),
        "8": ("off_protocol", 5),
    }


REPEATING = (
    "record_id,redcap_event_name,redcap_repeat_instrument,redcap_repeat_instance,outcome\n"
    "1,week_1,visit,2,12\n1,week_1,visit,1,11\n1,week_1,visit,10,13\n1,week_2,visit,1,21\n"
)


@pytest.mark.parametrize(("instance", "expected"), [("first", 11), ("last", 13), (2, 12), (1, 11), (3, None)])
def test_an_event_and_an_instance_choose_among_repeating_rows(instance, expected):
    assert read(REPEATING, outcome_event="Week_1", outcome_instance=instance) == {"1": (None, expected)}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"outcome_event": "week_1"}, "option outcome_instance"),
        ({"outcome_instance": "last"}, "option outcome_event"),
        ({"outcome_event": "week_3"}, "Found: 'week_1', 'week_2'"),
    ],
)
def test_repeating_rows_are_never_chosen_by_guessing(options, cause):
    with pytest.raises(InvalidInput, match=cause):
        read(REPEATING, **options)


@given(st.lists(st.floats(-1e6, 1e6).map(lambda x: round(x, 2) + 0.0).filter(lambda x: x % 1), min_size=1, max_size=5))
def test_numbers_read_the_same_in_every_locale(numbers):
    for group, decimal in (("", "."), ("", ","), (",", "."), (".", ","), ("\u202f", ","), ("’", ".")):
        cells = [f"{number:_.2f}".replace(".", decimal).replace("_", group) for number in numbers]
        assert outcomes(*cells, separator=";") == numbers
