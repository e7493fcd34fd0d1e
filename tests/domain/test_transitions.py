import re
from pathlib import Path
from typing import get_args

from iabtrial.domain.participants import changes
from iabtrial.domain.participants.participant import Participant
from iabtrial.domain.participants.transitions import TRANSITIONS, Status, allows
from iabtrial.outcomes.continuous import Continuous
from iabtrial.outcomes.measured import NOTHING, Measured
from iabtrial.outcomes.time_to_event import TimeToEvent

MANUAL = Path(__file__).parents[2] / "docs" / "running-a-trial.md"


def test_the_manual_shows_the_table():
    header, _, *rows = re.search(r"\| Ledger entry \|.*?\n\n", MANUAL.read_text(), re.DOTALL)[0].strip().splitlines()
    states = re.findall(r"`(\w+)`", header)
    assert states == list(get_args(Status))
    shown = {}
    for row in rows:
        action, *cells = [cell.strip(" `") for cell in row.strip("|").split("|")]
        shown[action] = {state: tuple(cell.split(", ")) for state, cell in zip(states, cells, strict=True) if cell}
    assert shown == TRANSITIONS


KINDS = [
    (Continuous(), [Measured(1.0), Measured(2.0)]),
    (TimeToEvent(horizon=2), [Measured(time, event) for time in (0.0, 1.0, 2.0, 3.0) for event in (False, True)]),
]


def steps(kind, outcomes, before):
    """Everything that can be asked for a participant, and what it makes of them."""
    if allows("reinstated", before.status):
        yield "reinstated", changes.reinstated(kind, before)
    if before.status == "in_error":
        return
    yield "marked_in_error", changes.marked(before, "in_error")
    if before.status != "withdrawn":
        yield "withdrawn", changes.marked(before, "withdrawn")
    for treatment in (None, "a", "b"):
        for outcome, missing in (
            (NOTHING, False),
            (NOTHING, True),
            *((each, before.status == "missing") for each in outcomes),
        ):
            after = changes.with_values(kind, before, treatment, outcome, missing=missing)
            if missing:
                after = changes.with_missing_beneath(after)
            if state(after) != state(before):
                yield changes.data_action(before, after), after


def state(participant):
    return participant.treatment, participant.measured, participant.status, tuple(participant.covered)


def reachable(kind, outcomes):
    who = {"trial_id": "t", "sequence": 1, "assignment_id": "", "participant_id": "P", "assigned_at": ""}
    waiting = [Participant(**who, site=None, strata={}, arm="a", probabilities=[], target=[])]
    seen, made = set(), set()
    while waiting:
        before = waiting.pop()
        for action, after in steps(kind, outcomes, before):
            made.add((action, before.status, after.status))
            if state(after) not in seen:
                seen.add(state(after))
                waiting.append(after)
    return made


def test_the_table_holds_exactly_the_transitions_that_the_rules_can_make():
    made = set().union(*(reachable(*each) for each in KINDS))
    listed = {(action, old, new) for action, row in TRANSITIONS.items() for old in row for new in row[old]}
    assert made == listed
