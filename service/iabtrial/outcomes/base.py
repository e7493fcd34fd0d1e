"""The contract that every kind of outcome meets."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields
from functools import cache, partial
from typing import Any, ClassVar, Literal, NamedTuple, get_args

import numpy as np

from iabtrial.described import About, SeenBy, Topic
from iabtrial.errors import InvalidInput
from iabtrial.outcomes.measured import NOTHING, Measured, TimeUnit
from iabtrial.outcomes.summary import DisplayContext, EffectScale, KindFindings, SoFar, Summary, SummaryDisplay
from iabtrial.stats.data import Bools, Floats, TrialData
from iabtrial.stats.plan.schedule import Plan
from iabtrial.stats.plan.timing import ByOutcomes, InterimTiming

EntryControl = Literal["number", "unsigned_number", "choice", "yes_no", "date"]
PopulationSort = Literal["numbers", "yes_no", "event_times"]

about_setting = partial(About, topic=Topic.OUTCOME, seen_by=SeenBy.EVERYONE)
"""Describes a kind's setting. Site staff see them all, since they record the outcome."""


class Setting(NamedTuple):
    """A field of a design's `outcome` that a kind takes."""

    type: Any
    about: About
    is_required: bool


class EntryField(NamedTuple):
    """A field of the form in which staff enter an outcome. Its name is that of a field of `POST /outcome`."""

    name: str
    label: str
    help: str
    control: EntryControl
    choices: Mapping[str, str] = {}


@dataclass(frozen=True, kw_only=True)
class OutcomeKind(ABC):
    """One kind of outcome, with a design's settings for it.

    Its fields are those settings, each annotated by `about_setting`. Settings that do not fit raise ValueError. The
    methods with a body are right for any outcome that is one value, recorded once. Whatever bears on what that value
    means has no default, so that a new kind cannot pass for another.
    """

    name: ClassVar[str]
    """As a design gives it."""
    label: ClassVar[str]
    is_analysed_as_recorded: ClassVar[bool]
    """Whether `analysis_values` are the recorded values. Only then can running sums hold them, and so only then can
    a policy learn from each outcome, or a trial stop early without a group-sequential design."""
    simulated_by: ClassVar[tuple[PopulationSort, ...]]
    """The sorts of simulated population that can stand for it."""

    @classmethod
    @cache
    def settings(cls) -> dict[str, Setting]:
        found = {}
        for each in fields(cls):
            *_, about = get_args(each.type) or [None]
            if not isinstance(about, About):
                raise TypeError(f"{cls.__name__}.{each.name} does not describe itself. Annotate it with about_setting.")
            found[each.name] = Setting(each.type, about, is_required=each.default is MISSING)
        return found

    # Recording

    @abstractmethod
    def check_value(self, value: float) -> None:
        """Raise InvalidInput for a number that cannot be one of these outcomes."""

    def check(self, measured: Measured) -> None:
        """Raise InvalidInput for a report that is not one of these outcomes."""
        if measured.event is not None:
            raise InvalidInput("This trial's outcome is not a time to an event. Give it as outcome.", field="time")
        if measured.value is not None:
            self.check_value(measured.value)

    def is_final(self, measured: Measured) -> bool:
        """Whether nothing more of the outcome is due."""
        return measured.value is not None

    def when_missing(self, measured: Measured) -> Measured:
        """What stays on record once the outcome will never be known."""
        return NOTHING

    @property
    def days_until_due(self) -> int | None:
        """The days from assignment until the outcome is due, if the kind itself fixes them."""
        return None

    # Forms and files

    @abstractmethod
    def entry_fields(self, outcome_name: str | None) -> list[EntryField]:
        """The fields in which staff enter it."""

    @abstractmethod
    def in_words(self, value: float, event: bool | None) -> str:
        """A recorded outcome, as staff read it."""

    @property
    def time_unit(self) -> TimeUnit | None:
        """The unit of time, if what is recorded is follow-up: a time or a date, and whether it ended in an event."""
        return None

    @property
    def columns(self) -> dict[str, str]:
        """Its columns in an export, with their ODM types. They hold the parts of a `Measured`, in order."""
        return {"outcome": "double"}

    # Analysis

    @abstractmethod
    def analysis_values(self, data: TrialData) -> Floats:
        """(n,) the number that the estimator takes for each participant, or NaN for none."""

    @property
    @abstractmethod
    def analysis_range(self) -> tuple[float | None, float | None]:
        """The lowest and highest that `analysis_values` can be. None is no known limit."""

    @abstractmethod
    def effect_scale(self, unit: str | None) -> EffectScale:
        """What a difference in mean `analysis_values` is. `unit` is that of the recorded values, if it is known."""

    @property
    def is_proportion(self) -> bool:
        """Whether an effect is a difference between two proportions."""
        return self.effect_scale(None).is_proportion

    @abstractmethod
    def summarise(self, data: TrialData) -> Summary:
        """The figures that describe each arm's recorded outcomes."""

    @classmethod
    @abstractmethod
    def display(cls, summary: Summary, context: DisplayContext) -> SummaryDisplay:
        """The tables and any chart for a summary. It has no settings, since a client holds only the document."""

    def kind_in_file(self, data: TrialData) -> "OutcomeKind":
        """The kind that these data are taken to be, when they come with no design to say."""
        return self

    def partly_followed(self, data: TrialData) -> Bools:
        """(n,) who is in the estimates with only part of their follow-up."""
        return np.zeros(len(data.assigned), bool)

    def so_far(self, data: TrialData) -> SoFar | None:
        """What the harm alert also judges, if `analysis_values` can lag behind the events that have been reported."""
        return None

    def findings(self, data: TrialData, summary: Summary) -> KindFindings:
        """Any warnings and assumptions of its own."""
        return KindFindings()

    def guarded(self, plan: Plan) -> Plan:
        """The plan with any allowance that a test against a margin needs for this kind."""
        return plan

    @property
    def timing(self) -> InterimTiming:
        """When interim analyses are due, and whom each covers."""
        return ByOutcomes()

    # Simulation

    @abstractmethod
    def from_population(self, values: Floats) -> Floats:
        """What is recorded for simulated participants, from the outcomes that their population gives them.

        A design study takes the population's means as the truth, so they must be on the scale of `analysis_values`.
        """


def outcome_label(outcome_name: str | None) -> str:
    return f"Outcome: {outcome_name}" if outcome_name else "Outcome"


def out_of_range(value: float, allowed: str) -> InvalidInput:
    return InvalidInput(f"The outcome {value:.15g} is out of range: it must be {allowed}.", field="outcome")
