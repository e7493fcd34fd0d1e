"""The entry that assigns a participant."""

import math

from iabtrial.domain.design import Design
from iabtrial.domain.drawing import next_draw, use_draw
from iabtrial.domain.events.base import require_same
from iabtrial.domain.events.change import TrialEvent
from iabtrial.domain.events.stopping import FULL, StoppingRuleMet
from iabtrial.domain.participant import Participant
from iabtrial.domain.trial import Trial
from iabtrial.errors import VerificationFailed
from iabtrial.text import fold

TOLERANCE = 1e-9
"""Linear algebra differs in its last bits between machines."""


class Assigned(TrialEvent):
    kind = "assigned"

    sequence: int
    assignment_id: str
    participant_id: str
    site: str | None
    strata: dict[str, str]
    arm: str
    probabilities: list[float]
    target: list[float]

    def change(self, trial: Trial, at: str) -> None:
        trial.require_enrolling()
        self._require_new(trial)
        self._require_known_levels(trial.design)
        draw = next_draw(trial, self.site, self.strata)
        require_same("sequence number", self.sequence, trial.enrolled + 1)
        _require_close("probabilities", self.probabilities, draw.probabilities)
        _require_close("target", self.target, draw.target)
        require_same("arm", self.arm, trial.design.arms[draw.arm])

        use_draw(trial, self.site, self.strata, draw)
        trial.roster.put(Participant(trial_id=trial.id, assigned_at=at, **vars(self)))

    def sequel(self, trial: Trial) -> StoppingRuleMet | None:
        return StoppingRuleMet.of(trial, FULL) if trial.full else None

    def _require_new(self, trial: Trial) -> None:
        for earlier in trial.roster.lookalikes(self.participant_id):
            # Format 1 took IDs that only read the same for different people.
            if trial.format > 1 or fold(earlier.participant_id) == fold(self.participant_id):
                raise VerificationFailed(f"participant {self.participant_id!r} is assigned twice")

    def _require_known_levels(self, design: Design) -> None:
        if design.sites and self.site not in design.sites:
            raise VerificationFailed(f"the design has no site {self.site!r}")
        require_same("stratum factors", sorted(self.strata), sorted(design.strata))
        for factor, level in self.strata.items():
            if level not in design.strata[factor]:
                raise VerificationFailed(f"the design has no level {level!r} of {factor}")


def _require_close(what: str, recorded: list[float], redone: list[float]) -> None:
    if len(recorded) != len(redone) or math.dist(recorded, redone) > TOLERANCE:
        require_same(what, recorded, redone)


EVENTS = (Assigned,)
