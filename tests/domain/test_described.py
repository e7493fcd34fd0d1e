"""Design fields and events describe themselves, and one that does not is an error."""

from typing import Annotated

import pytest
from pydantic import create_model

from iabtrial.described import About, SeenBy, Topic, Until
from iabtrial.domain import events
from iabtrial.domain.design import fields
from iabtrial.domain.design.plan import PlanSpec
from iabtrial.domain.design.spec import Design
from iabtrial.domain.events.base import Category, Event, kinds_under
from iabtrial.messages.trials import TrialView

ABOUT = About("Patience", topic=Topic.TRIAL, seen_by=SeenBy.EVERYONE, until=Until.CLOSING)


class Bare(Design):
    patience: int = 0
    """How long to wait."""


class Unhelpful(Design):
    patience: Annotated[int, ABOUT] = 0


BareWithin = create_model(
    "BareWithin", __base__=Design, plan=(create_model("P", __base__=PlanSpec, harm=(int, 0)), None)
)


@pytest.mark.parametrize(("model", "path"), [(Bare, "patience"), (Unhelpful, "patience"), (BareWithin, "plan.harm")])
def test_a_design_field_that_does_not_describe_itself_is_an_error(model, path):
    with pytest.raises(TypeError, match=f"field {path} does not describe itself"):
        list(fields.fields_of(model))


@pytest.mark.parametrize("left_out", ["topic", "seen_by", "until"])
def test_nothing_that_matters_has_a_default(left_out):
    said = {"topic": None, "seen_by": SeenBy.EVERYONE, "until": Until.CLOSING}
    del said[left_out]
    with pytest.raises(TypeError, match=left_out):
        About("Patience", **said)


def test_every_field_has_its_own_label_and_some_help():
    abouts = [field.about for field in fields.FIELDS.values()]
    assert len({about.label for about in abouts}) == len(abouts)
    assert all(about.label and about.help for about in abouts)
    assert {path.partition(".")[0] for path in fields.FIELDS} == set(Design.model_fields)


@pytest.mark.parametrize(("kind", "also"), [("continuous", set()), ("time_to_event", {"outcome.unit"})])
def test_what_is_fixed_when_is_as_it_was_released(kind, also):
    """Stored amendments are replayed by these rules, so making one stricter would fail an old trial."""
    at_enrolment = {"arms", "planned_size", "off_protocol", "stratify_by_site", "balance", "blinding"}
    at_enrolment |= {f"outcome.{name}" for name in ("kind", "higher_is_better", "horizon", "measure")}
    at_first_analysis = {"plan", "max_participants", "policy", "burn_in", "min_probability", "update_every"}
    assert set(fields.fixed_at(Until.CREATION, kind)) == {"id", "seed"}
    assert set(fields.fixed_at(Until.OPENING, kind)) == {"mode"}
    assert set(fields.fixed_at(Until.ENROLMENT, kind)) == at_enrolment | also
    assert set(fields.fixed_at(Until.FIRST_ANALYSIS, kind)) == at_first_analysis
    assert set(fields.for_the_unblinded()) == {"plan", "stopping"}


def test_site_staff_see_nothing_of_the_method_or_the_sample_size():
    design = Design(id="t", arms=["a", "b"], plan={}, max_participants=99, blinding="double", low_stock=2)
    stored = design.resolved()
    shown = fields.seen_by_everyone(stored)
    unused = {"outcome_due", "covariates", "eligibility", "id_pattern"}
    assert set(shown) == {"id", "title", "arms", "outcome", "sites", "strata", "mode", "blinding", *unused}
    assert shown["outcome"] == stored["outcome"]


def test_a_view_passes_on_a_design_field_that_it_does_not_list():
    stored = Design(id="t", arms=["a", "b"]).resolved()
    assert TrialView(**stored, patience=3, status="open", created_at="").model_dump()["patience"] == 3


@pytest.mark.parametrize("left_out", ["kind", "label", "categories"])
def test_an_event_that_does_not_describe_itself_is_an_error(left_out):
    class Base:
        """Stands in for Event, whose subclasses are all taken to be the service's own."""

    said = {"kind": "paused_for_tea", "label": "Paused for tea", "categories": Category.CONDUCT}
    whole = type("Whole", (Base,), said)
    assert list(kinds_under(Base)) == [whole]
    careless = type("Careless", (Base,), {name: value for name, value in said.items() if name != left_out})
    with pytest.raises(TypeError, match=f"{careless.__name__} does not describe itself"):
        list(kinds_under(Base))


def test_every_event_has_its_own_kind_and_label():
    found = list(kinds_under(Event))
    assert found == list(events.EVENTS.values())
    assert len({event.label for event in found}) == len(found)


def test_the_entries_in_a_category_have_the_fields_that_its_readers_take():
    for kind in events.kinds_in(Category.ENROLMENT | Category.CORRECTION | Category.CODE_BREAK):
        assert {"participant_id", "sequence"} <= events.EVENTS[kind].model_fields.keys(), kind
    for kind in events.kinds_in(Category.CONDUCT | Category.CORRECTION | Category.CODE_BREAK):
        assert "reason" in events.EVENTS[kind].model_fields, kind


@pytest.mark.parametrize("role", ["coordinator", "pharmacist"])
def test_site_staff_get_null_for_a_field_that_the_design_does_not_use(sqlite_service, role):
    trial = sqlite_service.new_trial(**({"blinding": "double"} if role == "pharmacist" else {}))
    reply = sqlite_service.http.get(f"/trials/{trial}", headers=sqlite_service.headers(role, trial)).json()
    assert [reply[name] for name in ("outcome_due", "covariates", "eligibility", "id_pattern")] == [None] * 4
    assert "blinding" in reply and "max_participants" not in reply


@pytest.mark.parametrize("group", sorted(fields.GROUPS))
def test_a_new_field_in_any_group_leaves_the_stored_form_of_a_design_that_does_not_use_it(group):
    given = {"id": "t", "arms": ["a", "b"], "max_participants": 99, "plan": {}, "outcome_due": {"days": 9}}
    given |= {"policy": {"name": "uniform"}, "balance": {"name": "pocock-simon"}}
    design = Design(**given)
    wider = create_model("Wider", __base__=type(getattr(design, group)), note=(Annotated[str | None, ABOUT], None))
    later = create_model("Later", __base__=Design, **{group: (wider, None)})
    assert later(**{group: {}} | given).resolved() == design.resolved()
