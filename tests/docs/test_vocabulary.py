"""The manual, the templates, the help and the API's reference use the field's terms.

The patterns catch only wordings that can mean nothing else. They do not cover sentences that are made in Python.
"""

import re

import pytest
import typer

from iabtrial.cli import app
from tests.docs.manual import PAGES, ROOT, without_code_blocks

INSTEAD = {
    r"(a|an|each|every|first|last|final|interim|next|latest|later|earlier|planned|one)[ -]looks?|look \d": "analysis",
    r"(un)?planned trials?|(a|the|no) plan": "group-sequential design",
    r"(largest|maximum|mean) size": "maximum or expected sample size",
    r"(?<!type I )error rates?": "type I error rate",
    r"(plan|plan's|anytime) intervals?": "repeated confidence interval, or confidence sequence",
    r"treatments? (is|are|was|were) rejected": "efficacy is shown",
    r"winners?": "selected treatment",
    r"(before|at|after) the draw": "randomisation",
}
SEARCHED_FOR = ["sample size", "interim analysis", "confidence interval", "type I error", "group sequential", "CACE"]

# The page for developers explains the code, whose names follow the released fields.
FOR_USERS = [page for page in PAGES if page.name != "architecture.md"]
TEMPLATES = sorted(ROOT.glob("service/iabtrial/*/templates/*.html"))


def private_words(text):
    """Each wording to replace, with its replacement. Released names in backticks, and links' targets, may stay."""
    prose = " ".join(re.sub(r"`[^`]*`|\]\([^)]*\)", "…", text).split())
    return [
        f"{found[0]!r}: say {term}"
        for pattern, term in INSTEAD.items()
        for found in re.finditer(rf"(?<![\w.-])({pattern})\b", prose, re.IGNORECASE)
    ]


def descriptions(schema):
    if isinstance(schema, dict):
        for key, value in schema.items():
            if key == "description" and isinstance(value, str):
                yield value
            else:
                yield from descriptions(value)
    elif isinstance(schema, list):
        for each in schema:
            yield from descriptions(each)


def test_a_private_word_is_found_but_a_released_name_is_not():
    assert len(private_words("At each\nlook, the winner of a planned trial")) == 3
    assert private_words("Look up the `winner` and the [type I error rate](plans.md#the-plan).") == []


@pytest.mark.parametrize("term", SEARCHED_FOR)
def test_the_glossary_has_what_a_statistician_searches_for(term):
    assert term.lower() in (ROOT / "docs" / "glossary.md").read_text(encoding="utf-8").lower()


@pytest.mark.parametrize("page", FOR_USERS, ids=lambda page: page.name)
def test_the_manual(page):
    assert private_words(without_code_blocks(page)) == []


def test_the_templates():
    assert TEMPLATES
    found = {template.name: private_words(template.read_text(encoding="utf-8")) for template in TEMPLATES}
    assert {name: words for name, words in found.items() if words} == {}


def test_the_commands_help():
    commands = typer.main.get_command(app).commands.values()
    helps = [getattr(each, "help", None) or "" for command in commands for each in (command, *command.params)]
    assert private_words(" ".join(helps)) == []


def test_the_api_reference(sqlite_service):
    document = sqlite_service.http.get("/openapi.json").json()
    assert private_words(" ".join(descriptions(document))) == []
