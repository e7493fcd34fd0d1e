"""A participant's states, and the actions that lead from one to another."""

from typing import Literal

Status = Literal["pending", "complete", "missing", "withdrawn", "in_error"]
Action = Literal["recorded", "corrected", "marked_missing", "withdrawn", "marked_in_error", "reinstated"]
"""Each is also a kind of ledger entry."""

TRANSITIONS: dict[Action, dict[Status, tuple[Status, ...]]] = {
    "recorded": {
        "pending": ("pending", "complete"),
        "complete": ("complete",),
        "missing": ("missing",),
    },
    "corrected": {
        "pending": ("pending", "complete"),
        "complete": ("pending", "complete"),
        "missing": ("pending", "complete", "missing"),
        "withdrawn": ("withdrawn",),
    },
    "marked_missing": {
        "pending": ("missing",),
        "complete": ("missing",),
        "withdrawn": ("withdrawn",),
    },
    "withdrawn": {
        "pending": ("withdrawn",),
        "complete": ("withdrawn",),
        "missing": ("withdrawn",),
    },
    "marked_in_error": {
        "pending": ("in_error",),
        "complete": ("in_error",),
        "missing": ("in_error",),
        "withdrawn": ("in_error",),
    },
    "reinstated": {
        "withdrawn": ("pending", "complete", "missing"),
        "in_error": ("pending", "complete", "missing", "withdrawn"),
    },
}
"""For each action, the states that allow it and the states that it can lead to. Nothing else is possible."""

MARKS: tuple[Status, ...] = ("withdrawn", "in_error")
"""The statuses that staff mark a participant with. Reinstating them brings back the status that they had before."""


def allows(action: Action, status: str) -> bool:
    return status in TRANSITIONS[action]


def unmarked_status(treatment: str | None, outcome: float | None, *, missing: bool = False) -> Status:
    """The state of someone with no mark. `missing` says that an outcome which is absent will never be known."""
    if outcome is None and missing:
        return "missing"
    if treatment is None or outcome is None:
        return "pending"
    return "complete"
