"""The manual's lists agree with the code."""

from typing import get_args

from iabtrial.described import Until
from iabtrial.domain.design.fields import fixed_at
from iabtrial.domain.design.spec import Design
from iabtrial.domain.events import EVENTS
from iabtrial.domain.roles import Role
from iabtrial.outcomes import KINDS
from iabtrial.stats.policies.catalogue import POLICIES
from tests.docs.manual import names_in, table

MOMENTS = {
    "Creation": Until.CREATION,
    "Opening": Until.OPENING,
    "The first assignment": Until.ENROLMENT,
    "The first interim analysis": Until.FIRST_ANALYSIS,
}


def listed(page, first_heading, column=0):
    return {name for row in table(page, first_heading) for name in names_in(row[column])}


def test_every_kind_of_ledger_entry_is_listed():
    assert listed("audit-and-security.md", "Entries about", column=1) == EVENTS.keys()


def test_every_role_is_listed():
    assert listed("audit-and-security.md", "Role") == set(get_args(Role))


def test_every_design_field_is_listed():
    assert listed("running-a-trial.md", "Field") == Design.model_fields.keys()


def test_every_policy_is_listed():
    assert listed("policies.md", "Name") == {policy.name for policy in POLICIES}


def test_the_moment_at_which_each_design_field_is_fixed():
    in_manual = {MOMENTS[when]: set(names_in(fields)) for when, fields, _ in table("running-a-trial.md", "Fixed from")}
    in_code = {moment: {path for kind in KINDS for path in fixed_at(moment, kind)} for moment in Until}
    del in_code[Until.CLOSING]  # The manual says that all the others can be amended until then.
    assert in_manual == in_code
