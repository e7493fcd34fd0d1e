"""The entry that assigns a participant."""

import math

from pydantic import Field

from iabtrial.domain.design.covariates import CovariateValue, checked_covariates
from iabtrial.domain.design.eligibility import affirmed, require_id_form
from iabtrial.domain.design.spec import Design
from iabtrial.domain.events.analyses import FULL, StoppingRuleMet
from iabtrial.domain.events.base import Category, TrialEvent, require_same
from iabtrial.domain.participants.participant import Participant
from iabtrial.domain.trial.dispensing import first_kits, hand_out, participant_salt
from iabtrial.domain.trial.randomisation import next_draw, use_draw
from iabtrial.domain.trial.state import Trial
from iabtrial.errors import VerificationFailed
from iabtrial.text import fold

TOLERANCE = 1e-9
"""Linear algebra differs in its last bits between machines."""


class Assigned(TrialEvent):
    kind = "assigned"
    label = "Participant assigned"
    categories = Category.ENROLMENT

    sequence: int
    assignment_id: str
    participant_id: str
    site: str | None
    strata: dict[str, str]
    arm: str
    probabilities: list[float]
    target: list[float]
    covariates: dict[str, CovariateValue] = Field(default_factory=dict, min_length=1)
    eligibility: dict[str, bool] = Field(default_factory=dict, min_length=1)
    kits: list[str] = Field(default_factory=list, min_length=1)
    salt: str = Field(default="", min_length=1)

    def change(self, trial: Trial, at: str) -> None:
        trial.require_enrolling_at(self.site)
        self._require_new(trial)
        require_known_levels(trial.design, self.site, self.strata)
        require_same("covariates", self.covariates, checked_covariates(trial.design.covariate_specs, self.covariates))
        require_same("eligibility", self.eligibility, affirmed(trial.design.eligibility or {}, self.eligibility))
        require_id_form(trial.design.id_pattern, self.participant_id)
        draw = next_draw(trial, self.site, self.strata)
        require_same("sequence number", self.sequence, trial.enrolled + 1)
        _require_close("probabilities", self.probabilities, draw.probabilities)
        _require_close("target", self.target, draw.target)
        require_same("arm", self.arm, trial.design.arms[draw.arm])

        kit = None if trial.design.blinding is None else first_kits(trial, self.site, at)[self.arm]
        require_same("kits", self.kits, [] if kit is None else [kit.code])
        require_same("salt", self.salt, "" if kit is None else participant_salt(trial))

        if kit is not None:
            hand_out(trial, kit, self.sequence, at)
        use_draw(trial, self.site, self.strata, draw)
        trial.roster.put(Participant(trial_id=trial.id, assigned_at=at, **vars(self)))

    def sequel(self, trial: Trial) -> StoppingRuleMet | None:
        return StoppingRuleMet.of(trial, FULL) if trial.full else None

    def _require_new(self, trial: Trial) -> None:
        if trial.roster.former_holders(self.participant_id):
            raise VerificationFailed(f"the ID {self.participant_id!r} was corrected, and is never randomised again")
        for earlier in trial.roster.lookalikes(self.participant_id):
            # Format 1 took IDs that only read the same for different people.
            if trial.format > 1 or fold(earlier.participant_id) == fold(self.participant_id):
                raise VerificationFailed(f"participant {self.participant_id!r} is assigned twice")


def require_known_levels(design: Design, site: str | None, strata: dict[str, str]) -> None:
    if design.sites and site not in design.sites:
        raise VerificationFailed(f"the design has no site {site!r}")
    require_same("stratum factors", sorted(strata), sorted(design.strata))
    for factor, level in strata.items():
        if level not in design.strata[factor]:
            raise VerificationFailed(f"the design has no level {level!r} of {factor}")


def _require_close(what: str, recorded: list[float], redone: list[float]) -> None:
    if len(recorded) != len(redone) or math.dist(recorded, redone) > TOLERANCE:
        require_same(what, recorded, redone)
