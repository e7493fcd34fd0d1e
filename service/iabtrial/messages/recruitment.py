"""Requests and replies about sites and recruitment. Nothing here is by arm."""

from pydantic import Field

from iabtrial.domain.participants.sites import SiteStatus
from iabtrial.messages.base import Reply, example
from iabtrial.values import Input, Name, Reason, Size


class SiteChange(Input):
    """A change to one site. What is left out stays as it is. A null `target` or `cap` removes it."""

    model_config = example(site="Leeds", target=80, cap=100, reason="Site agreement, version 2")

    site: Name
    status: SiteStatus | None = None
    target: Size | None = None
    cap: Size | None = None
    reason: Reason | None = Field(None, description="Needed unless the trial is a draft.")


class Counts(Reply):
    enrolled: int = Field(description="Everyone who was assigned: the sum of the next five.")
    pending: int
    complete: int
    missing: int
    withdrawn: int
    in_error: int = Field(description="They are in none of the counts that follow.")
    treatments: int = Field(description="Those with a recorded treatment.")
    outcomes: int = Field(description="Those with a recorded outcome.")
    upcoming: int | None = Field(description="The pending, by timing. Null unless the design has `outcome_due`.")
    due: int | None
    overdue: int | None
    target: int | None = Field(description="For the whole trial, `max_participants`.")


class SiteView(Counts):
    site: str | None = Field(description="Null for those who were enrolled with no site.")
    status: SiteStatus
    full: bool = Field(description="It is open, but has reached its cap.")
    cap: int | None


class PooledBaseline(Reply):
    """A stratum factor or covariate, over all arms. It has either `levels` or a `mean`."""

    name: str
    known: int
    absent: int
    levels: dict[str, int] | None = None
    mean: float | None = None
    sd: float | None = None


class Recruitment(Reply):
    as_of: str
    total: Counts
    sites: list[SiteView]
    by_month: dict[str, int] = Field(description="Those enrolled in each UTC month, less any assigned in error.")
    baseline: list[PooledBaseline]
