"""A trial's participants, by ID."""

from collections.abc import Iterable

from iabtrial.domain.lookalikes import lookalike_key
from iabtrial.domain.participant import Participant
from iabtrial.domain.storage import Storage
from iabtrial.errors import VerificationFailed
from iabtrial.text import fold


class Roster:
    """Loads each participant when they are first asked for, and remembers what is to be saved."""

    def __init__(self, storage: Storage) -> None:
        self._storage = storage
        self._by_key: dict[str, tuple[Participant, ...]] = {}
        self.changed: dict[int, Participant] = {}
        """Everyone who was added or changed since the trial was loaded, by sequence number."""

    def preload(self, participant_ids: Iterable[str]) -> None:
        """Fetch many participants at once, ahead of `find`."""
        self._load({lookalike_key(each) for each in participant_ids} - self._by_key.keys())

    def lookalikes(self, participant_id: str) -> tuple[Participant, ...]:
        """Everyone whose ID reads as this one. Only a trial begun under format 1 can have more than one."""
        key = lookalike_key(participant_id)
        if key not in self._by_key:
            self._load({key})
        return self._by_key[key]

    def find(self, participant_id: str) -> Participant | None:
        """The participant with this ID or, failing that, the only one whose ID reads the same."""
        lookalikes = self.lookalikes(participant_id)
        if len(lookalikes) == 1:
            return lookalikes[0]
        for each in lookalikes:
            if fold(each.participant_id) == fold(participant_id):
                return each
        return None

    def assigned(self, participant_id: str) -> Participant:
        """The participant whom an event names."""
        found = self.find(participant_id)
        if found is None:
            raise VerificationFailed(f"participant {participant_id!r} was never assigned")
        return found

    def put(self, participant: Participant) -> None:
        """Add a participant, or replace them with their new values."""
        others = [each for each in self.lookalikes(participant.participant_id) if each.sequence != participant.sequence]
        self._by_key[lookalike_key(participant.participant_id)] = (*others, participant)
        self.changed[participant.sequence] = participant

    def _load(self, keys: set[str]) -> None:
        found = list(self._storage.participants(keys))
        self._by_key.update(dict.fromkeys(keys, ()))
        for each in found:
            self._by_key[lookalike_key(each.participant_id)] += (each,)
