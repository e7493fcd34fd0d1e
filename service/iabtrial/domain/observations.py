"""A trial's participants as the arrays that its analysis reads. Looks, replay and results all get them here."""

import numpy as np

from iabtrial.domain.storage import Observation
from iabtrial.domain.trial import Trial
from iabtrial.stats.data import OFF_PROTOCOL, UNKNOWN, TrialData


def trial_data(trial: Trial) -> TrialData:
    """Everyone as they stand, with the changes that are not saved yet."""
    by_sequence = dict(enumerate(trial.storage.observations(), start=1))
    for sequence, each in trial.roster.changed.items():
        by_sequence[sequence] = Observation(each.arm, each.treatment, each.outcome, each.status, each.target)
    rows = list(by_sequence.values())

    arms = trial.design.arms
    index = {name: i for i, name in enumerate([*arms, OFF_PROTOCOL])} | {None: UNKNOWN}
    return TrialData(
        arms=tuple(arms),
        assigned=np.array([index[row.arm] for row in rows], np.int64),
        received=np.array([index[row.treatment] for row in rows], np.int64),
        outcome=np.array([row.outcome for row in rows], float),
        probabilities=np.array([row.target for row in rows], float).reshape(-1, len(arms)),
        status=np.array([row.status for row in rows], np.str_),
    )
