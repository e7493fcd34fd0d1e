"""Simulated `populations`, the `engine` that runs trials on them, design studies, and rehearsals over HTTP."""

from collections.abc import Callable

Progress = Callable[[str, int], Callable[[int], object]]
"""Starts a step with this description and amount of work, and returns the function to tell of each part done."""


def no_progress(step: str, total: int) -> Callable[[int], None]:
    return lambda done: None
