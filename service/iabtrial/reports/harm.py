"""Harm as a reader first meets it: a headline that says what to do."""

from iabtrial.findings import quoted
from iabtrial.results.document import Harm


def headline(harm: Harm) -> str:
    """For a trial in which some treatment has crossed the harm boundary or raised the alert."""
    if harm.advice == "stop":
        return "Harm: stop the trial."
    if harm.advice == "close_arm":
        arms = "arm" if len(harm.to_close) == 1 else "arms"
        return f"Harm: close the {arms} {quoted(harm.to_close)}."
    return f"Harm: those assigned {quoted(harm.arms)} did worse."
