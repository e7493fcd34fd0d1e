"""Which study, subject, unit and repeat an ODM value belongs to."""

import pytest

from iabtrial.errors import InvalidInput
from tests.files.helpers import read
from tests.files.test_odm import item, odm, subject, weighed

OPENCLINICA = 'xmlns:oc="http://www.openclinica.org/ns/odm_ext_v130/v3.1" oc:StudySubjectID='


def document(metadata="", **studies):
    data = "".join(
        f'<ClinicalData StudyOID="{oid}" MetaDataVersionOID="v">\n{content}</ClinicalData>'
        for oid, content in studies.items()
    )
    return f'<ODM xmlns="http://www.cdisc.org/ns/odm/v1.3" FileType="Snapshot">{metadata}{data}</ODM>'


def study(oid, content=""):
    return f'<Study OID="{oid}"><MetaDataVersion OID="v">{content}</MetaDataVersion></Study>'


def including(oid):
    return f'<Include StudyOID="{oid}" MetaDataVersionOID="v"/>'


def allowing(*units):
    references = "".join(f'<MeasurementUnitRef MeasurementUnitOID="{unit}"/>' for unit in units)
    check = '<RangeCheck><MeasurementUnitRef MeasurementUnitOID="stone"/></RangeCheck>'
    return f'<ItemDef OID="outcome">{references}{check}</ItemDef>'


def in_openclinica(key, name, value, more=""):
    return subject(key, item(value), attributes=f'{OPENCLINICA}"{name}" {more}')


def repeated(*keys):
    visits = [subject("1", item(value)) for value in range(len(keys))]
    return odm(
        "".join(each.replace('"E"', f'"E" StudyEventRepeatKey="{key}"') for each, key in zip(visits, keys, strict=True))
    )


def at_site(site, value):
    return subject("1", item(value), site).replace("<StudyEventData", f'<SiteRef LocationOID="{site}"/><StudyEventData')


def with_id(key, name):
    return subject(key, f'<ItemData ItemOID="participant_id" Value="{name}"/>{item(5)}')


LIVE_AND_TEST = document(Live=subject("1", item(5)), Test=subject("1", item(99)))
SITES = {"North": in_openclinica("SS_1", "1", 5), "South": in_openclinica("SS_2", "2", 6)}


def test_one_study_is_read_and_the_others_are_counted():
    assert read(LIVE_AND_TEST, study="live", notes=(notes := [])) == {"1": (None, 5)}
    assert notes == ["1 subject(s) of other studies or sites were left out."]


@pytest.mark.parametrize("metadata", ["", study("S") + study("North", including("S")) + study("South", including("S"))])
def test_openclinicas_sites_are_one_study(metadata):
    assert read(document(metadata, **SITES), notes=(notes := [])) == {"1": (None, 5), "2": (None, 6)}
    assert "sites of one OpenClinica study" in notes[0]
    assert read(document(metadata, **SITES), study="South") == {"2": (None, 6)}


def test_what_openclinica_marks_as_removed_is_left_out():
    data = odm(in_openclinica("SS_1", "1", 5, 'oc:Status="removed"') + in_openclinica("SS_1_2", "1", 6))
    assert read(data, notes=(notes := [])) == {"1": (None, 6)}
    assert "removes" in notes[0]


def test_a_value_entered_after_a_removal_stands():
    removal = '<SubjectData SubjectKey="1" TransactionType="Remove"/>'
    again = subject("1", item(7), attributes='TransactionType="Insert"')
    data = odm(subject("1", item(5)) + subject("1", item(6), "F") + removal + again, "Transactional")
    assert read(data) == {"1": (None, 7)}


def test_a_default_unit_agrees_with_a_stated_one_and_no_unit_is_noted():
    both = subject("1", item(70)) + weighed("2", "kg")
    notes = []
    assert read(document(study("S", allowing("kg")), S=both), notes=notes) == {"1": (None, 70), "2": (None, 70)}
    assert notes == []
    read(document(S=both), notes=notes)
    assert "no unit" in notes[0]


@pytest.mark.parametrize("keys", [("10", "9"), ("YEAR1[2]/CYCLE1[1]", "YEAR1[1]/CYCLE1[3]")])
def test_counted_repeats_have_an_order(keys):
    assert read(repeated(*keys), outcome_instance="last") == {"1": (None, 0)}
    assert read(repeated(*keys), outcome_instance="first") == {"1": (None, 1)}


def test_an_id_item_is_used_when_chosen():
    assert read(odm(with_id("1", "2")), participant_column="participant_id") == {"2": (None, 5)}
    assert read(odm(with_id("1", "2")), participant_column="SubjectKey") == {"1": (None, 5)}


MIXED = subject("1", item(70)) + weighed("2", "lb")
LAST = {"outcome_instance": "last"}


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (LIVE_AND_TEST, {}, "several studies: 'Live', 'Test'"),
        (LIVE_AND_TEST, {"study": "Other"}, "no study 'Other'"),
        (document(study("North") + study("South"), **SITES), {}, "several studies"),
        (document(**SITES).replace("North", "S(PROD)").replace("South", "S(TEST)"), {}, "several studies"),
        (odm(in_openclinica("SS_1", "1", 5) + in_openclinica("SS_2", "1", 5)), {}, "and so has the subject 'SS_1'"),
        (odm(at_site("A", 5) + at_site("B", 5)), {}, "may be two people"),
        (odm(with_id("1", "2")), {}, "several IDs: '1', '2'. Set the option"),
        (odm(with_id("1", "2") + with_id("1", "3")), {"participant_column": "participant_id"}, "several IDs"),
        (document(study("S", allowing("kg")), S=MIXED), {}, "in 'lb', but others are in 'kg'"),
        (document(study("L", allowing("kg")) + study("S", including("L")), S=MIXED), {}, "in 'lb'"),
        (document(study("S", allowing("kg", "lb")), S=MIXED), {}, "could be in any of 'kg', 'lb'"),
        (odm(weighed("1", "kg") + weighed("2", "lb") + subject("2", item(71)), "Transactional"), {}, "in 'lb'"),
        (repeated("9f3a", "2c81"), LAST, "no order"),
        (repeated("2026-01-01", "2025-12-31"), LAST, "no order"),
        (repeated("YEAR1[2]", "YEAR2[1]"), LAST, "no order"),
        (repeated("1", "2").replace('FormOID="F"', 'FormOID="Other"', 1), LAST, "no order"),
        (repeated("a2"), {"outcome_instance": 2}, "no count"),
        (odm(subject("1", '<ItemData ItemOID="outcome" Value="5" IsNull="Yes"/>')), {}, "yet says IsNull"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_nothing_is_read_on_a_guess(data, options, cause):
    with pytest.raises(InvalidInput, match=cause):
        read(data, **options)
