"""Simulated populations: who arrives, what they take when assigned an arm, how they fare, and what is true of them."""

import json
from pathlib import Path

from iabtrial.errors import InvalidInput
from iabtrial.simulation.populations.base import Population
from iabtrial.simulation.populations.event_times import EventPopulation
from iabtrial.simulation.populations.numbers import NumberPopulation
from iabtrial.text import fold

_BUILTIN = Path(__file__).with_name("builtin")
POPULATION_NAMES = tuple(sorted(path.stem for path in _BUILTIN.glob("*.json")))
EVENT_POPULATION_NAMES = tuple(sorted(path.stem for path in _BUILTIN.glob("event_times/*.json")))


def load_population(name_or_path: str | Path) -> Population:
    """A built-in population by name, or one from a JSON file."""
    name = str(name_or_path)
    for path in _BUILTIN.rglob("*.json"):
        if path.stem == fold(name):
            return _from_document(path.stem, json.loads(path.read_bytes()))
    if not Path(name).exists():
        raise InvalidInput(
            f"There is no population or file named {name!r}. Built-in populations: {', '.join(POPULATION_NAMES)}. "
            f"With a time to an event: {', '.join(EVENT_POPULATION_NAMES)}.",
            field="population",
        )
    from iabtrial.files.tables.decoding import read_json

    return _from_document(Path(name).name, read_json(Path(name)))


def _from_document(name: str, document: object) -> Population:
    if isinstance(document, dict) and ("event_free" in document or "follow_up" in document):
        return EventPopulation(name, document)
    return NumberPopulation(name, document)
