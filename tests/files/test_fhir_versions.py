"""Which version of a resource stands, and which visit and component is read."""

import json
from itertools import permutations

import pytest

from iabtrial.errors import InvalidInput
from tests.files.helpers import bundle, observation, read

DELETION = {"request": {"method": "DELETE", "url": "Observation/of-P1"}}
ABSENT = {"dataAbsentReason": {"coding": [{"code": "not-performed"}]}}


def entries(kind, *items, **elements):
    wrapped = [{"resource": item} if "resourceType" in item else item for item in items]
    return json.dumps({"resourceType": "Bundle", "type": kind, "entry": wrapped, **elements})


def stamped(resource, version, time=None):
    return resource | {"meta": {"versionId": version, **({"lastUpdated": time} if time else {})}}


def visit(value, time, status="final", **elements):
    return observation(
        "P1", value, status, id=f"at-{value}", **({"effectiveDateTime": time} if time else {}), **elements
    )


@pytest.mark.parametrize("kind", ["collection", "searchset", "history", "transaction", "batch-response"])
@pytest.mark.parametrize(
    ("newest", "expected"),
    [
        (observation("P1", 71), {"P1": (None, 71)}),
        (observation("P1", 70, "cancelled"), {}),
        (observation("P1", 71, "preliminary"), {}),
        (observation("P2", 70, id="of-P1"), {"P2": (None, 70)}),
    ],
    ids=["value", "cancelled", "reopened", "moved"],
)
def test_the_latest_time_stands_in_any_bundle_and_order(kind, newest, expected):
    old = stamped(observation("P1", 70, "amended"), "905", "2026-01-01T12:00:00+05:00")
    new = stamped(newest, "17", "2026-01-01T08:00:00Z")
    for order in permutations([old, new]):
        assert read(entries(kind, *order)) == expected


def test_a_version_with_another_code_supersedes_one_with_the_outcomes():
    recoded = observation("P1", 170, code={"text": "Height"})
    data = entries("history", recoded, observation("P1", 170), observation("P2", 70))
    assert read(data, outcome_column="29463-7") == {"P2": (None, 70)}


def test_a_history_lists_the_newest_first_and_holds_deletions():
    assert read(entries("history", stamped(observation("P1", 71), "1"), stamped(observation("P1", 70), "2"))) == {
        "P1": (None, 71)
    }
    assert read(entries("history", DELETION, observation("P1", 70)), notes=(notes := [])) == {}
    assert "1 deleted resource(s)" in notes[1]
    assert read(entries("history", observation("P1", 70), DELETION)) == {"P1": (None, 70)}


def test_a_research_subject_has_versions_too():
    subject = {"resourceType": "ResearchSubject", "id": "r", "identifier": [{"value": "P1"}]}
    assert read(entries("history", subject, subject | {"actualArm": "low"})) == {"P1": (None, None)}


def test_a_repeat_counts_once_and_an_amendment_follows_its_final():
    assert read(bundle(observation("P1", 70), stamped(observation("P1", 70), "2"))) == {"P1": (None, 70)}
    assert read(bundle(observation("P1", 71, "amended"), observation("P1", 70)), notes=(notes := [])) == {
        "P1": (None, 71)
    }
    assert "their statuses" in notes[1]


@pytest.mark.parametrize(("instance", "expected"), [("first", 70), (2, 68), ("last", 64)])
def test_visits_go_by_when_they_were_measured(instance, expected):
    visits = [
        visit(70, "2026-01-01T23:00:00+10:00"),
        visit(68, "2026-01-01T14:00:00Z"),
        visit(64, "2026-03-26T00:00:00Z"),
    ]
    for order in permutations(visits):
        assert read(bundle(*order), outcome_instance=instance) == {"P1": (None, expected)}


@pytest.mark.parametrize("last", [visit(64, "2026-03", "preliminary"), visit(None, "2026-03", **ABSENT)])
def test_an_earlier_visit_never_passes_for_a_last_one_with_no_result(last):
    values = read(bundle(visit(70, "2026-01-01"), last), outcome_instance="last")
    assert values.get("P1", (None, None)) == (None, None)


def panel(*values, **more):
    components = [{"code": {"text": "systolic"}, "valueInteger": value, **more} for value in values]
    return observation("P1", None, component=components)


def coded(system):
    return observation(system, 5, code={"coding": [{"system": system, "code": "1"}]})


LAST, SYSTOLIC = {"outcome_instance": "last"}, {"outcome_column": "systolic"}
MODIFIER = {"modifierExtension": [{"url": "urn:target"}]}
CONCEPT = {"valueCodeableConcept": {"coding": [{"code": "a"}, {"code": "b"}]}}


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (bundle(stamped(observation("P1", 70), "1"), stamped(observation("P1", 71), "2")), {}, "which is later"),
        (bundle(observation("P1", 70), observation("P1", 70, "cancelled")), {}, "which is later"),
        (bundle(observation("P1", 70), observation("P2", 71, "amended", id="of-P1")), {}, "which is later"),
        (entries("transaction", observation("P1", 70), DELETION), {}, "which is later"),
        (entries("batch", {"request": {"method": "DELETE", "url": "Observation?code=1"}}), {}, "apply this DELETE"),
        (entries("batch", {"request": {"method": "PATCH", "url": "Observation/a"}}), {}, "apply this PATCH"),
        (bundle(observation("P1", 70, id=None), observation("P1", 64, "amended", id=None)), {}, "two different"),
        (bundle(visit(70, "2026-01"), visit(64, "2026-02")), {}, "Set the option outcome_instance"),
        (bundle(visit(70, "2026-01"), visit(None, "2026-02", **ABSENT)), {}, "Entry 2: .*no value here"),
        (bundle(visit(70, "2026-01"), visit(64, None)), LAST, "Entry 2: .*no effectiveDateTime"),
        (bundle(visit(70, "2026-01"), visit(64, "2026-01-20")), LAST, "two different"),
        (bundle(panel(150, 120)), SYSTOLIC | LAST, "two different"),
        (bundle(panel(150, **MODIFIER)), SYSTOLIC, "modifierExtension"),
        (entries("batch", {"resource": observation("P1", 5), **MODIFIER}), {}, "modifierExtension"),
        (bundle(observation("P1", 5, implicitRules="urn:x")), {}, "implicitRules"),
        (bundle(observation("P1", 5, valueRange={"low": {"value": 1}})), {}, "exactly one"),
        (bundle(observation("P1", "1,234")), {}, "not a number as FHIR writes"),
        (bundle(observation("P1", None, **CONCEPT)), {"outcome_codes": {"a": 0, "b": 1}}, "different meanings"),
        (bundle(coded("urn:a"), coded("urn:b")), {"outcome_column": "1"}, r"'urn:a\|1', 'urn:b\|1'"),
        (bundle(observation("P1", 5), observation("P2", 5, meta={"security": [{"code": "HTEST"}]})), {}, "test data"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_nothing_is_read_on_a_guess_at_which_value_stands(data, options, cause):
    with pytest.raises(InvalidInput, match=cause):
        read(data, **options)


def test_a_modifier_on_what_is_not_read_does_no_harm():
    other = observation("P2", 170, code={"text": "Height"}, **MODIFIER)
    assert read(bundle(observation("P1", 5), other), outcome_column="29463-7") == {"P1": (None, 5)}


def page(participant, *relations, **elements):
    links = [{"relation": relation, "url": "Observation"} for relation in relations]
    return entries("searchset", observation(participant, 5), link=links, **elements)


@pytest.mark.parametrize(
    ("pages", "is_whole"),
    [
        ([page("P1", "next")], False),
        ([page("P1", "previous")], False),
        ([page("P1", total=2)], False),
        ([page("P1", "self", total=1)], True),
        ([page("P1", "next", total=2), page("P2", "previous", total=2)], True),
        ([page("P1", "next", total=2), page("P2", total=2)], True),
        ([page("P1", "next", total=3), page("P3", "previous", total=3)], False),
    ],
)
def test_missing_pages_are_noted(pages, is_whole):
    read("\n".join(pages), notes=(notes := []))
    assert any("not the whole result" in note for note in notes) != is_whole
