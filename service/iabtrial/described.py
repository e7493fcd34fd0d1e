"""How a design field describes itself. Forms, views, amendments and reports are all derived from this."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from enum import Enum, auto

WITH_PLAN = "planned=yes"
WITHOUT_PLAN = "planned=no"
"""Conditions for `About.only_if`: that the trial has a group-sequential design, and that it has none."""


class Until(Enum):
    """The last moment at which a field can be changed."""

    CREATION = auto()
    OPENING = auto()
    ENROLMENT = auto()
    """The first assignment. After it, what is already recorded would mean something else."""
    FIRST_ANALYSIS = auto()
    """The first interim analysis. The type I error rate rests on the field's being fixed before any result."""
    CLOSING = auto()


class SeenBy(Enum):
    EVERYONE = auto()
    TRIAL_OFFICE = auto()
    """Not site staff, who could use it to foresee allocations or to tell how far the trial has come."""


class Topic(Enum):
    """A section of the design form: its heading, and the question that opens it. One with no question is open."""

    TRIAL = "The trial", ""
    OUTCOME = "Outcome", "What is the outcome, and of what type?"
    OUTCOME_DUE = "Outcome", "Is the outcome due at a set time?"
    BLINDING = "Conduct", "Is the trial double-blind?"
    MODE = "Conduct", "Is it only a rehearsal?"
    SITES = "Enrolment", "Is there more than one site?"
    STRATA = "Enrolment", "Should the arms be balanced on age, sex or the like?"
    COVARIATES = "Enrolment", "Will you record facts that predict the outcome?"
    ELIGIBILITY = "Enrolment", "Should staff tick an eligibility checklist?"
    IDS = "Enrolment", "Do participant IDs have a fixed form?"
    GROUP_SEQUENTIAL = "Stopping", "Do you want to change the hypothesis or the interim analyses?"
    STOPPING_RULES = "Stopping", "Do you want to change the stopping rules?"
    PAUSING = "Stopping", "Should enrolment pause when stopping is advised?"
    ALLOCATION = "Allocation", "Do you want to choose how arms are allocated?"
    ANALYSIS = "Analysis", "Do you want to change the analysis?"

    def __init__(self, heading: str, question: str) -> None:
        self.heading = heading
        self.question = question


@dataclass(frozen=True, eq=False)
class About:
    """Annotates a design field, as in `title: Annotated[Name | None, About(...)] = None`."""

    label: str
    help: str = ""
    """For the form and the API's reference alike. A field of a pydantic model gives it as its docstring instead."""
    _: KW_ONLY
    topic: Topic | None
    """None keeps the field out of the form."""
    seen_by: SeenBy
    until: Until
    unblinded_only: bool = False
    """Once anyone is enrolled, only someone who may see the results can change it."""
    choices: Mapping[str, str] = field(default_factory=dict)
    """Its values in words."""
    required: bool = False
    """Whether the form insists on an answer."""
    only_if: str = ""
    """When it applies, as `name=a b`: while that other field has one of those values. `&` joins conditions."""
