"""Each site's enrolment rule, and its running counts for caps and the open report. No count is by arm."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal, NamedTuple

from iabtrial.domain.participants.participant import Participant
from iabtrial.text import fold

SiteStatus = Literal["open", "paused", "closed"]


class SiteRule(NamedTuple):
    status: SiteStatus = "open"
    target: int | None = None
    """How many it hopes to enrol. It limits nothing."""
    cap: int | None = None
    """The most that it may enrol. As with `max_participants`, those assigned in error count."""

    def state(self, enrolled: int) -> str:
        """The status, or `full` for an open site that has reached its cap."""
        is_full = self.cap is not None and enrolled >= self.cap
        return "full" if self.status == "open" and is_full else self.status


SiteCounts = dict[str, int]
"""One site's running counts. A key is its parts joined by a tab, which no name holds. A count of 0 is left out."""

SCALE = 2**100
"""Numbers are summed as whole multiples of 1 / SCALE, so that a correction takes a value out exactly."""


def key(*parts: str) -> str:
    return "\t".join(parts)


def site_key(site: str | None) -> str:
    return fold(site or "")


def counts_under(counts: SiteCounts, *parts: str) -> dict[str, int]:
    """The counts whose keys start with these parts, by the rest of the key."""
    start = key(*parts, "")
    return {name.removeprefix(start): count for name, count in counts.items() if name.startswith(start)}


def add_to(counts: SiteCounts, terms: Iterable[tuple[str, int]], sign: int = 1) -> None:
    for name, count in terms:
        total = counts.get(name, 0) + sign * count
        if total:
            counts[name] = total
        else:
            counts.pop(name, None)


def terms_of(participant: Any) -> Iterator[tuple[str, int]]:
    """What a participant, or their row, adds to their site's counts."""
    yield "enrolled", 1
    yield key("status", participant.status), 1
    if participant.status == "in_error":
        return
    yield key("month", participant.assigned_at[:7]), 1
    if participant.status == "pending":
        yield key("pending", participant.assigned_at[:10]), 1
    if participant.treatment is not None:
        yield "treatments", 1
    if participant.outcome is not None:
        yield "outcomes", 1
    for factor, level in participant.strata.items():
        yield key("stratum", factor, level), 1
    for name, value in participant.covariates.items():
        if isinstance(value, str):
            yield key("covariate", name, value), 1
            continue
        scaled = round(value * SCALE)
        yield key("number", name, "count"), 1
        yield key("number", name, "sum"), scaled
        yield key("number", name, "squares"), scaled**2


class CountsBySite:
    """Every site's counts, each loaded when it is first needed."""

    def __init__(self, load: Callable[[str], SiteCounts]) -> None:
        self._load = load
        self._loaded: dict[str, SiteCounts] = {}
        self.changed: dict[str, SiteCounts] = {}
        """By site key."""

    def enrolled(self, site: str | None) -> int:
        return self._counts(site_key(site)).get("enrolled", 0)

    def replace(self, before: Participant | None, after: Participant) -> None:
        if before is not None:
            self._count(before, -1)
        self._count(after, 1)

    def _count(self, participant: Participant, sign: int) -> None:
        site = site_key(participant.site)
        self.changed[site] = self._counts(site)
        add_to(self.changed[site], terms_of(participant), sign)

    def _counts(self, site: str) -> SiteCounts:
        if site not in self._loaded:
            self._loaded[site] = self._load(site)
        return self._loaded[site]
