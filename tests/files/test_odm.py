"""ODM's rules, in small files of our own. The vendors' files are in test_samples.py."""

import pytest

from iabtrial.errors import InvalidInput
from tests.files.helpers import read


def odm(content, kind="Snapshot"):
    return (
        f'<ODM xmlns="http://www.cdisc.org/ns/odm/v1.3" xmlns:v="urn:vendor" FileType="{kind}">\n'
        f'<ClinicalData StudyOID="S">\n{content}</ClinicalData></ODM>'
    )


def subject(key, items, event="E", attributes=""):
    return (
        f'<SubjectData SubjectKey="{key}" {attributes}><StudyEventData StudyEventOID="{event}"><FormData FormOID="F">'
        f'<ItemGroupData ItemGroupOID="G">{items}</ItemGroupData></FormData></StudyEventData></SubjectData>\n'
    )


def item(value, inside=""):
    return f'<ItemData ItemOID="outcome" Value="{value}">{inside}</ItemData>'


@pytest.mark.parametrize(
    ("items", "expected"),
    [
        (item("1.234"), 1.234),
        ('<ItemDataFloat ItemOID="outcome"> 2.5 </ItemDataFloat>', 2.5),
        ('<ItemDataDouble ItemOID="outcome">1.5D+2</ItemDataDouble>', 150),
        (item("5", f"<v:AuditLog>{item('4')}</v:AuditLog>"), 5),
    ],
)
def test_items(items, expected):
    assert read(odm(subject("P1", items))) == {"P1": (None, expected)}


@pytest.mark.parametrize(
    ("later", "expected"),
    [
        (subject("P1", item("6")), 6),
        (subject("P1", '<ItemData ItemOID="outcome" TransactionType="Upsert"/>'), 5),
        (subject("P1", item("6"), attributes='TransactionType="Context"'), 5),
        (subject("P1", item("")), None),
        (subject("P1", '<ItemData ItemOID="outcome" IsNull="Yes"/>'), None),
        (subject("P1", '<ItemData ItemOID="outcome" TransactionType="Remove"/>'), None),
        ('<SubjectData SubjectKey="P1" TransactionType="Remove"/>', None),
    ],
    ids=["update", "query", "context", "blank", "null", "item removed", "subject removed"],
)
def test_transactions_apply_in_order(later, expected):
    values = read(odm(subject("P1", item("5")) + later, "Transactional"), notes=(notes := []))
    assert values == {"P1": (None, expected)}
    assert bool(notes) == (expected is None)


def test_redcap_events_go_by_their_unique_names():
    data = odm(subject("1", item("5"), "Event.week_1_arm_1") + subject("1", item("6"), "Event.week_2_arm_1"))
    assert read(data, outcome_event="week_2_arm_1") == {"1": (None, 6)}


def test_a_declared_encoding_is_used():
    data = '<?xml version="1.0" encoding="Shift_JIS"?>' + odm(subject("日本語", item("5")))
    assert read(data.encode("shift_jis")) == {"日本語": (None, 5)}


def weighed(key, unit):
    return subject(key, item("70", f'<MeasurementUnitRef MeasurementUnitOID="{unit}"/>'))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (odm(subject("P1", item("5")) + subject("P1", item("6"))), "Line 4: .*two different outcomes"),
        (odm(weighed("P1", "kg") + weighed("P2", "lb") + weighed("P3", "kg")), "Line 4: The outcome is in 'lb'"),
        (odm(subject("P1", item("5")))[:-20], "Line 4, .*ends too early"),
        (odm("").replace("v1.3", "v2.0"), "ODM 2.0"),
        ('<ODM xmlns="http://www.cdisc.org/ns/odm/v1.3"/>', "no ODM ClinicalData"),
    ],
)
def test_refusals(data, cause):
    with pytest.raises(InvalidInput, match=cause):
        read(data)
