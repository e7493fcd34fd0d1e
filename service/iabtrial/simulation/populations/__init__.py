"""Simulated populations."""

import json
from pathlib import Path

from iabtrial.errors import InvalidInput
from iabtrial.simulation.populations.base import Participants as Participants
from iabtrial.simulation.populations.base import Population as Population
from iabtrial.simulation.populations.event_times import EventPopulation
from iabtrial.text import fold

_BUILTIN = Path(__file__).with_name("builtin")
POPULATION_NAMES = tuple(sorted(path.stem for path in _BUILTIN.glob("*.json")))
EVENT_POPULATION_NAMES = tuple(sorted(path.stem for path in _BUILTIN.glob("event_times/*.json")))
"""Those whose outcome is a time to an event."""


def load_population(name_or_path: str | Path) -> Population:
    """A built-in population by name, or one from a JSON file."""
    name = str(name_or_path)
    if fold(name) in EVENT_POPULATION_NAMES:
        return EventPopulation(fold(name), json.loads((_BUILTIN / "event_times" / f"{fold(name)}.json").read_bytes()))
    if fold(name) in POPULATION_NAMES:
        return Population(fold(name), json.loads((_BUILTIN / f"{fold(name)}.json").read_bytes()))
    if not Path(name).exists():
        raise InvalidInput(
            f"There is no population or file named {name!r}. Built-in populations: {', '.join(POPULATION_NAMES)}. "
            f"With a time to an event: {', '.join(EVENT_POPULATION_NAMES)}.",
            field="population",
        )
    from iabtrial.files.tables.decoding import read_json

    document = read_json(Path(name))
    has_events = isinstance(document, dict) and ("event_free" in document or "follow_up" in document)
    return (EventPopulation if has_events else Population)(Path(name).name, document)
