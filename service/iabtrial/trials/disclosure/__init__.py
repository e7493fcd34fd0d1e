"""The one gate for disclosure: it decides what an actor sees of a trial, and writes the ledger entry for it."""

from iabtrial.trials.disclosure.views import assignment_reply, participant_reply, trial_view

__all__ = ["assignment_reply", "participant_reply", "trial_view"]
