"""The ways in which REDCap can show one person under a second ID, each of which would mean a second draw."""

from iabtrial.domain.identifiers import lookalike_key
from iabtrial.redcap.queue import RecordState
from iabtrial.redcap.reading import Reading
from iabtrial.trials.transaction import TrialTransaction

_COPIES = ("--1", "--2")


def merged_id(record: str) -> str | None:
    """For one of double data entry's two copies, such as `7--1`, the ID of the record that they are merged into."""
    if not lookalike_key(record).endswith(_COPIES):
        return None
    plain = record.strip() if record.isascii() else lookalike_key(record)
    return plain[: -len("--1")]


def double_entry_bar(transaction: TrialTransaction, record: str) -> str | None:
    """Why double data entry keeps this record from a draw."""
    merged = merged_id(record)
    if merged is not None:
        return f"This is a copy made for double data entry. Merge the copies: only the record {merged!r} is assigned."
    for copy in with_copies(record)[1:]:
        if any(each.status != "in_error" for each in transaction.trial.roster.holders(copy)):
            return f"Its double data entry copy {copy!r} is already a participant. Nobody is assigned twice."
    return None


def with_copies(record: str) -> list[str]:
    return [record, *(record + ending for ending in _COPIES)]


def has_vanished(state: RecordState, reading: Reading | None) -> bool:
    """Whether the record may have been renamed while it had no arm, so that it now looks like a new one."""
    if state.delivery == "vanished":
        return True
    owed = state.delivery in ("owed", "refused")
    if reading is None or not reading.in_schedule:
        return owed
    # An import makes any record that it names. If it just missed a renaming, the old ID holds the arm and nothing else.
    is_shell = bool(reading.arm) and state.was_screened and not reading.is_screened
    return is_shell and (owed or state.delivery == "sent")
