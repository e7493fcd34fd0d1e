"""The trial that `iabtrial serve --demo` replays against itself."""

import sys

from iabtrial.cli.replay_output import print_replay, progress_bar
from iabtrial.client import Client
from iabtrial.domain.roles import SERVICE
from iabtrial.errors import IabtrialError
from iabtrial.identity import links, people
from iabtrial.identity.demo import VISITOR_SUFFIX
from iabtrial.identity.tokens import issue_token
from iabtrial.messages.access import Grant, Invitation
from iabtrial.simulation.populations import load_population
from iabtrial.simulation.replay import Conditions, replay, simulation_design
from iabtrial.simulation.volunteers import Synthetic
from iabtrial.store.database import Database

PARTICIPANTS = 1600
"""About the size at which a plan has 80% power in the demo's population."""


def run_demo(database: Database, url: str, token: str | None) -> None:
    """Stored tokens cannot be read back, so without `token` the demo is given one of its own."""
    try:
        token = token or issue_token(database, SERVICE, Grant(name="Demo", role="admin")).token
        volunteers = Synthetic(load_population("refused"), PARTICIPANTS, seed=1)
        with Client(url, token) as client, progress_bar(PARTICIPANTS) as advance:
            document = {"id": _unused_id(client), "title": "Demo: a dose often refused", "plan": {}}
            trial = client.create_trial(simulation_design(volunteers, document, seed=1))
            result = replay(client, trial.id, volunteers, Conditions(delay=20, dropout=0.03, seed=1), advance)
        print_replay(result)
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
    """One that leads straight to this trial's results, and an ordinary one-time link for an admin."""
    username = trial_id + VISITOR_SUFFIX
    visitor = Invitation(name="Demo visitor", username=username, role="monitor", trial_id=trial_id)
    admin = Invitation(name="Demo admin", username="demo-admin", role="admin")
    results = people.invite_with_link(database, SERVICE, visitor, url).link
    admin_link = people.invite_with_link(database, SERVICE, admin, url).link
    return str(results).replace(links.LINK_PATH, links.DEMO_PATH), str(admin_link)
