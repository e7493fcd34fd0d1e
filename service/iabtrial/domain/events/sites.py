"""The entry that changes a site's status, target or cap."""

from typing import Self

from pydantic import Field

from iabtrial.domain.events.base import Category, Fields, TrialEvent, require_same
from iabtrial.domain.participants.sites import SiteRule, SiteStatus
from iabtrial.domain.trial.state import Trial
from iabtrial.errors import Conflict, InvalidInput, VerificationFailed


class SiteValues(Fields):
    status: SiteStatus
    target: int | None = Field(ge=1)
    cap: int | None = Field(ge=1)

    @classmethod
    def of(cls, rule: SiteRule) -> Self:
        return cls(**rule._asdict())


class SiteChanged(TrialEvent):
    kind = "site_changed"
    label = "Site changed"
    categories = Category.CONDUCT

    site: str
    before: SiteValues
    after: SiteValues
    reason: str | None

    def change(self, trial: Trial, at: str) -> None:
        if trial.status in ("closed", "locked"):
            raise Conflict(f"The trial is {trial.status}, so its sites can no longer change.")
        if self.site not in trial.design.sites:
            raise VerificationFailed(f"the design has no site {self.site!r}")
        require_same("earlier values", self.before, SiteValues.of(trial.site_rule(self.site)))
        if self.after == self.before:
            raise VerificationFailed("it changes nothing")
        if self.reason is None and trial.status != "draft":
            raise InvalidInput("Give a reason. Only a draft's sites change without one.", field="reason")
        self._check_cap(trial.roster.site_counts.enrolled(self.site))
        trial.site_rules = trial.site_rules | {self.site: self.after.model_dump()}

    def _check_cap(self, enrolled: int) -> None:
        target, cap = self.after.target, self.after.cap
        if cap is None:
            return
        if target is not None and target > cap:
            raise InvalidInput(f"The target of {target:,} is above the cap of {cap:,}.", field="target")
        # A corrected site can take a site past its cap, and the cap that it has then stands.
        if cap != self.before.cap and cap < enrolled:
            raise Conflict(f"{self.site!r} has already enrolled {enrolled:,}, so its cap cannot be less.", field="cap")
