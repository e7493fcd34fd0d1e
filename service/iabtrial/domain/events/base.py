"""What every kind of ledger entry shares."""

from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict

from iabtrial.errors import VerificationFailed


class Fields(BaseModel):
    """An event, or a part of one. It has exactly its fields, and no value is converted to fit."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)


class Event(Fields):
    """One kind of ledger entry. Only a field that older entries lack may have a default."""

    kind: ClassVar[str]

    def data(self) -> dict[str, Any]:
        """What the ledger holds. A field that was not given is left out, as it is in older entries."""
        return self.model_dump(exclude_unset=True)


def require_same(what: str, recorded: object, expected: object) -> None:
    """An event must say what the state that it is applied to gives."""
    if recorded != expected:
        raise VerificationFailed(f"it records the {what} {recorded!r}, but the replay gives {expected!r}")
