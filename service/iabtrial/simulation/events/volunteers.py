"""Volunteers with event times, and the calendar on which a replay reports them."""

import heapq
from collections.abc import Callable

from iabtrial.simulation.populations.event_times import EventPopulation
from iabtrial.simulation.volunteers import Synthetic


class EventVolunteers(Synthetic):
    """As in a design study, they enter at the recruitment rate, and each is reported once."""

    def __init__(self, population: EventPopulation, size: int, seed: int) -> None:
        super().__init__(population, size, seed)
        self.population = population
        self.entry = population.entry(size)
        self.courses = population.courses(size, seed)
        """One for each arm."""

    def respond(self, number: int, arm: int) -> tuple[str, float]:
        course = self.courses[arm]
        return self.arms[course.treatment[number]], float(course.time[number])

    def had_event(self, number: int, arm: int) -> bool:
        return bool(self.courses[arm].event[number])

    def reported_at(self, number: int, arm: int) -> float:
        return float(self.entry[number] + self.courses[arm].reported_after[number])


class Calendar:
    """Reports that are still to be made. Times are from the first entry."""

    def __init__(self) -> None:
        self._waiting: list[tuple[float, int, Callable[[], object]]] = []
        self.now = 0.0
        """The time of the latest report that was handed out."""

    def add(self, at: float, number: int, report: Callable[[], object]) -> None:
        heapq.heappush(self._waiting, (at, number, report))

    def before(self, moment: float) -> list[Callable[[], object]]:
        """Hands out, in order, those that come before this moment."""
        reports = []
        while self._waiting and self._waiting[0][0] < moment:
            self.now, _, report = heapq.heappop(self._waiting)
            reports.append(report)
        return reports
