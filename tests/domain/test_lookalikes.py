import sys
import unicodedata

import pytest
import regex

from iabtrial.domain.identifiers import lookalike_key
from iabtrial.text import fold

EVERY_CHARACTER = "".join(chr(point) for point in range(sys.maxunicode + 1) if not 0xD800 <= point < 0xE000)


@pytest.mark.parametrize(
    ("unicode_property", "form", "reads_as"),
    [
        ("Default_Ignorable_Code_Point", "P{}-001", "p-001"),
        ("Format", "P-001{}", "p-001"),
        ("Dash", "P{}001", "p-001"),
        ("White_Space", "P {}001", "p 001"),
    ],
)
def test_every_character_with_the_property_reads_as_the_plain_one(unicode_property, form, reads_as):
    characters = regex.findall(rf"\p{{{unicode_property}}}", EVERY_CHARACTER)
    assert len(characters) > 20
    assert {lookalike_key(form.format(each)) for each in characters} == {reads_as}


def test_digits_of_any_script_read_as_their_value():
    digits = [each for each in regex.findall(r"\d", EVERY_CHARACTER) if unicodedata.category(each) == "Nd"]
    assert [lookalike_key(each) for each in digits] == [str(int(each)) for each in digits]


def test_ids_that_were_already_one_participant_stay_so():
    changed_by_folding = [each for each in EVERY_CHARACTER if fold(each) != each and each.isprintable()]
    for character in changed_by_folding:
        text = f"A{character}1"
        assert lookalike_key(text) == lookalike_key(fold(text)), ascii(character)


def test_different_ids_stay_different():
    ids = ["P-001", "P001", "P-01", "P 001", "P_001", "P-OO1", "Ṕ-001", "1", "001", "1.0"]
    assert len(set(map(lookalike_key, ids))) == len(ids)
