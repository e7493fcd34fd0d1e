"""Errors carry their fields and codes as data, so each reader gets its own names and nobody searches their words."""

import ast
import pickle
from pathlib import Path

import pytest

import iabtrial
from iabtrial.console.controls import NUMBER, WHOLE
from iabtrial.console.forms import Field, Form
from iabtrial.domain.design.spec import Design
from iabtrial.errors import InvalidInput, mentioned, mentioning, renamed
from iabtrial.values import parse

FIELDS = [
    Field("id", "Trial ID"),
    Field("title", "Title"),
    Field("max_participants", "Maximum sample size", kind=WHOLE),
    Field("outcome.name", "Outcome"),
    Field("outcome.min", "Lowest", kind=NUMBER),
    Field("outcome.max", "Highest", kind=NUMBER),
    Field("plan.alpha", "Alpha", kind=NUMBER),
]


def test_a_message_names_its_fields_as_the_reader_knows_them_and_leaves_typed_text_alone():
    message = "The value '{sheet} missing_codes' is odd. " + mentioning("Set {sheet} or {other}", other="a.b") + "."
    assert message == "The value '{sheet} missing_codes' is odd. Set sheet or a.b."
    assert renamed(message, str.upper) == "The value '{sheet} missing_codes' is odd. Set SHEET or A.B."
    copy = pickle.loads(pickle.dumps(message))
    assert (copy, mentioned(copy)) == (message, ("sheet", "a.b"))


@pytest.mark.parametrize(
    ("typed", "errors"),
    [
        ({"outcome.min": "5", "outcome.max": "1"}, {"outcome.min": "“Lowest” must be less than “Highest”."}),
        ({"plan.alpha": "0.5"}, {"plan.alpha": "This must be at most 0.25."}),
        ({"max_participants": "0"}, {"max_participants": "This must be at least 1."}),
        ({"title": "x" * 201}, {"title": "This must have at most 200 characters."}),
        ({"title": "a\tb"}, {"title": "This must not contain the invisible character U+0009."}),
        ({"id": "a b"}, {"id": "Use up to 64 letters, digits, dots, dashes or underscores, with no spaces."}),
    ],
)
def test_a_form_shows_each_fault_beside_its_field_in_its_own_words(typed, errors):
    form = Form(FIELDS, {"id": "trial"} | typed)
    with form.attempt():
        parse(Design, form.read() | {"arms": ["a", "b"]})
    assert form.errors == errors


def test_a_program_gets_the_json_names():
    with pytest.raises(InvalidInput) as caught:
        parse(Design, {"id": "trial", "arms": ["a", "b"], "outcome": {"min": 5, "max": 1}})
    assert caught.value.field == "outcome"
    assert caught.value.details == {"errors": [{"field": "outcome", "message": "min must be less than max."}]}


def test_a_form_does_not_relabel_what_its_user_typed():
    form = Form(FIELDS, {})
    with form.attempt():
        raise InvalidInput("Unknown site: max_participants.")
    assert form.errors == {"": "Unknown site: max_participants."}


def test_every_template_is_literal_text():
    """Text from a user that got into a template could pass for the name of a field."""
    templates = []
    for path in Path(iabtrial.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "mentioning":
                templates.append((path.name, node.lineno, node.args[0]))
    assert templates
    assert [(name, line) for name, line, template in templates if not isinstance(template, ast.Constant)] == []
