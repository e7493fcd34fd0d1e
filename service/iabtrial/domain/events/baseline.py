"""The entry that corrects a participant's ID, site, strata or covariates. Their allocation stands."""

from dataclasses import replace
from typing import Self

from iabtrial.domain.design.covariates import CovariateValue, checked_covariates
from iabtrial.domain.design.eligibility import require_id_form
from iabtrial.domain.events.base import Category, Fields, TrialEvent, require_same
from iabtrial.domain.events.enrolment import require_known_levels
from iabtrial.domain.participants.participant import Participant
from iabtrial.domain.trial.state import Trial
from iabtrial.errors import VerificationFailed


class BaselineValues(Fields):
    participant_id: str
    site: str | None
    strata: dict[str, str]
    covariates: dict[str, CovariateValue]
    revision: int

    @classmethod
    def of(cls, participant: Participant) -> Self:
        return cls(**participant.baseline._asdict(), revision=participant.revision)


class BaselineCorrected(TrialEvent):
    kind = "baseline_corrected"
    label = "ID or baseline corrected"
    categories = Category.ENROLMENT

    sequence: int
    participant_id: str
    """Their ID before this correction."""
    before: BaselineValues
    after: BaselineValues
    reason: str

    def change(self, trial: Trial, at: str) -> None:
        trial.require_unlocked()
        before = trial.roster.assigned(self.participant_id)
        require_same("participant", (self.sequence, self.participant_id), (before.sequence, before.participant_id))
        require_same("earlier values", self.before, BaselineValues.of(before))
        require_same("new revision", self.after.revision, before.revision + 1)
        if before.status == "in_error":
            raise VerificationFailed("the participant was assigned in error")
        earlier = self.before.model_dump() | {"looks": len(trial.progress.looks)}
        after = replace(before, **vars(self.after), superseded=[*before.superseded, earlier])
        if after.baseline == before.baseline:
            raise VerificationFailed("it corrects nothing")
        _require_fit(trial, before, after)

        if after.participant_id != before.participant_id:
            trial.roster.retire_id(before)
            trial.corrected_ids += 1
        trial.roster.put(after)


def _require_fit(trial: Trial, before: Participant, after: Participant) -> None:
    """Check the values that changed against the design. The others stand, even if an amendment now rules them out."""
    design = trial.design
    require_known_levels(design, after.site, after.strata)
    changed = dict(after.covariates.items() - before.covariates.items())
    require_same("covariates", changed, checked_covariates(design.covariate_specs, changed))
    if after.participant_id != before.participant_id:
        require_id_form(design.id_pattern, after.participant_id, "new_participant_id")
        if any(each.sequence != before.sequence for each in trial.roster.holders(after.participant_id)):
            raise VerificationFailed(f"the ID {after.participant_id!r} is or was another participant's")
