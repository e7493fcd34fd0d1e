"""The trial that `iabtrial serve --demo` rehearses against itself."""

import sys

from iabtrial.cli.design import progress_bar
from iabtrial.cli.simulation_output import print_rehearsal
from iabtrial.client import Client
from iabtrial.domain.roles import SERVICE
from iabtrial.errors import IabtrialError
from iabtrial.identity import links, people
from iabtrial.identity.demo import VISITOR_SUFFIX
from iabtrial.identity.tokens import issue_token
from iabtrial.messages.access import Grant, Invitation
from iabtrial.simulation.populations import load_population
from iabtrial.simulation.rehearsal.run import Conditions, rehearsal_design, rehearse
from iabtrial.simulation.rehearsal.sources import FromPopulation
from iabtrial.store.database import Database

PARTICIPANTS = 1600
"""About the sample size at which a group-sequential design has 80% power in the demo's population."""


def run_demo(database: Database, url: str, token: str | None) -> None:
    """Rehearse the trial, and print how to see it. Stored tokens cannot be read, so without `token` one is issued."""
    try:
        token = token or issue_token(database, SERVICE, Grant(name="Demo", role="admin")).token
        source = FromPopulation(load_population("refused"), PARTICIPANTS, seed=1)
        with Client(url, token) as client, progress_bar() as progress:
            document = {"id": _unused_id(client), "title": "Demo: a dose often refused", "plan": {}}
            trial = client.create_trial(rehearsal_design(source, document, seed=1))
            result = rehearse(client, trial.id, source, Conditions(delay=20, dropout=0.03, seed=1), progress)
        print_rehearsal(result)
        results, admin = _links(database, url, trial.id)
        print(f"\nAddress:  {url}\nAPI docs: {url}/docs\nToken:    {token}")
        print(f"\nTo enrol or create a trial, set a password for demo-admin:\n  {admin}")
        print(f"See the demo trial, with no sign-in:\n  {results}\n")
        print("Still serving. Press Ctrl-C to stop.", flush=True)
    except IabtrialError as error:
        print(f"The demo failed: {error.message}", file=sys.stderr)
    finally:
        database.close()


def _unused_id(client: Client) -> str:
    used = {trial.id for trial in client.trials()}
    trial_id = "demo"
    number = 1
    while trial_id in used:
        number += 1
        trial_id = f"demo-{number}"
    return trial_id


def _links(database: Database, url: str, trial_id: str) -> tuple[str, str]:
    """A link that leads straight to this trial's results, and an ordinary one-time link for an admin."""
    username = trial_id + VISITOR_SUFFIX
    visitor = Invitation(name="Demo visitor", username=username, role="monitor", trial_id=trial_id)
    admin = Invitation(name="Demo admin", username="demo-admin", role="admin")
    results = people.invite_with_link(database, SERVICE, visitor, url).link
    admin_link = people.invite_with_link(database, SERVICE, admin, url).link
    return str(results).replace(links.LINK_PATH, links.DEMO_PATH), str(admin_link)
