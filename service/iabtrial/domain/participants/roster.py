"""A trial's participants, by ID."""

from collections.abc import Collection, Iterable

from iabtrial.domain.identifiers import lookalike_key
from iabtrial.domain.participants.participant import Participant
from iabtrial.domain.participants.sites import CountsBySite, SiteCounts
from iabtrial.errors import VerificationFailed
from iabtrial.text import fold


class RosterStorage:
    """Where a roster finds stored participants. This one is empty."""

    def site_counts(self, site_key: str) -> SiteCounts:
        return {}

    def participants(self, keys: Collection[str]) -> Iterable[Participant]:
        """Everyone whose ID has one of these lookalike keys."""
        return ()

    def former_holders(self, key: str) -> Iterable[Participant]:
        """Everyone who had an ID with this lookalike key, until it was corrected."""
        return ()


class Roster:
    """Loads each participant when they are first asked for, and remembers what is to be saved."""

    def __init__(self, storage: RosterStorage, *, has_former_ids: bool = False) -> None:
        self._has_former_ids = has_former_ids
        self._storage = storage
        self._as_stored: dict[int, Participant] = {}
        self.site_counts = CountsBySite(storage.site_counts)
        self._by_key: dict[str, tuple[Participant, ...]] = {}
        self.changed: dict[int, Participant] = {}
        """Everyone who was added or changed since the trial was loaded, by sequence number."""
        self.retired: dict[str, set[int]] = {}
        """The key of each ID that was corrected since then, with the sequence numbers of those who had it."""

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
        for each in lookalikes:
            if fold(each.participant_id) == fold(participant_id):
                return each
        if len(lookalikes) != 1:
            return None
        # Under format 1, two people's IDs could read the same. When one is corrected, it does not pass to the other.
        is_shared = any(each.sequence != lookalikes[0].sequence for each in self.former_holders(participant_id))
        return None if is_shared else lookalikes[0]

    def former_holders(self, participant_id: str) -> list[Participant]:
        """Everyone who had an ID that reads as this one, until it was corrected."""
        key = lookalike_key(participant_id)
        stored = self._storage.former_holders(key) if self._has_former_ids else ()
        found = {each.sequence: self.changed.get(each.sequence, each) for each in stored}
        found |= {sequence: self.changed[sequence] for sequence in self.retired.get(key, ())}
        return list(found.values())

    def holders(self, participant_id: str) -> list[Participant]:
        """Everyone who has or had such an ID."""
        return [*self.lookalikes(participant_id), *self.former_holders(participant_id)]

    def retire_id(self, participant: Participant) -> None:
        """Take a participant's ID from them, ahead of putting them back under another."""
        key = lookalike_key(participant.participant_id)
        lookalikes = self.lookalikes(participant.participant_id)
        self._by_key[key] = tuple(each for each in lookalikes if each.sequence != participant.sequence)
        self.retired.setdefault(key, set()).add(participant.sequence)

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
        before = self.changed.get(participant.sequence) or self._as_stored.get(participant.sequence)
        self.site_counts.replace(before, participant)
        self.changed[participant.sequence] = participant

    def _load(self, keys: set[str]) -> None:
        found = list(self._storage.participants(keys))
        self._by_key.update(dict.fromkeys(keys, ()))
        for each in found:
            self._as_stored[each.sequence] = each
            self._by_key[lookalike_key(each.participant_id)] += (each,)
