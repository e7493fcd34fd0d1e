"""The open report: how a trial is going, with nothing by arm."""

from iabtrial.domain.roles import Actor
from iabtrial.reports.pages import render
from iabtrial.store.database import Database
from iabtrial.trials.listing import get_trial
from iabtrial.trials.recruitment import recruitment


def open_report(database: Database, actor: Actor, trial_id: str) -> str:
    """One self-contained, printable HTML page."""
    counts = recruitment(database, actor, trial_id)
    return render("open.html", trial=get_trial(database, actor, trial_id), recruitment=counts)
