"""Twin services, each with one trial, that differ only in their participants' arms, treatments and outcomes.

Every outcome is a telltale number. Arms, counts, means and probabilities cannot be found in a reply by their looks,
but a reply that depends on any of them differs between the twins.
"""

import re
import sqlite3
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from unittest import mock

import httpx

from iabtrial.cli import hosting
from iabtrial.identity.tokens import ensure_admin
from iabtrial.server import create_app
from iabtrial.settings import Settings
from iabtrial.store.migrate import open_database
from tests.support.console import PASSWORD, Page
from tests.support.processes import ADMIN_TOKEN
from tests.support.redcap import Redcap, wait_for
from tests.support.service import SECRET_KEY, bearer

TRIAL = "twin"
ARMS = ("control", "low", "high")
SEEDS = (424201, 424203)
"""Their first two draws agree, and their third differs."""
MAX_PARTICIPANTS = 7717
"""A telltale of the design."""

PLANNED = {"plan": {"looks": [count / MAX_PARTICIPANTS for count in (4, 7)], "meetings": True}, "balance": "none"}
"""Two looks, which set other targets in each twin. With no balance, the first draws are as SEEDS says."""

SITES = ["North", "South"]
SOUTHERN, SAME, DIFFERENT, DISPUTED, PENDING = "S-1", "N-1", "N-2", "N-3", "N-9"
NORTH = [f"N-{number}" for number in range(1, 10)]
ALIKE = (SOUTHERN, SAME)
"""These have the same arm, treatment and outcome in both twins. PENDING has a treatment and no outcome."""


@dataclass(frozen=True)
class Viewer:
    role: str | None
    site: str | None = None
    trial: str | None = TRIAL
    opened: bool = False
    """An admin in the console who has opened the results."""
    code_break: bool = False


class Scene:
    def __init__(self, twin, path, app, http, project, design):
        self.design = design
        self.twin, self.app, self.http, self.project = twin, app, http, project
        self.outcomes = {}
        self.places = {"trial_id": TRIAL}
        """Values for the routes' parameters."""
        self._file = sqlite3.connect(path, isolation_level=None)
        self._file.execute("PRAGMA synchronous = OFF")

    def admin(self, method, path, **body):
        reply = self.http.request(method, path, json=body or None, headers=bearer(ADMIN_TOKEN))
        assert reply.is_success, reply.text
        return reply.json() if reply.content else None

    def enrol(self):
        design = {"arms": ARMS, "burn_in": 0, "max_participants": MAX_PARTICIPANTS} | self.design
        self.admin(
            "POST",
            "/trials",
            id=TRIAL,
            mode="simulation",
            seed=SEEDS[self.twin],
            sites=SITES,
            stratify_by_site=False,
            **design,
        )
        self.admin("POST", "/trials", id="another", arms=ARMS)
        self.arms = {}
        for number, who in enumerate([SOUTHERN, *NORTH]):
            site = "South" if who == SOUTHERN else "North"
            self.arms[who] = self.admin("POST", f"/trials/{TRIAL}/assign", participant_id=who, site=site)["arm"]
            shift = 0 if who in ALIKE else self.twin
            values = {"treatment": ARMS[(number + shift) % 3]}
            if who != PENDING:
                values["outcome"] = self.outcomes[who] = float(f"{500 + 11 * number + 200 * shift}.0625")
            self.admin("POST", "/outcome", trial_id=TRIAL, participant_id=who, **values)

    def redcap_settings(self):
        return self.project.settings(site={"field": "age_group", "codes": dict(zip("01", SITES, strict=True))})

    def dispute(self):
        """Connect a REDCap project that has another outcome for one participant."""
        self.project.save(DISPUTED, "result", score="5")
        path = f"/trials/{TRIAL}/redcap"
        self.places["secret"] = self.admin("PUT", path, **self.redcap_settings())["trigger_url"].rpartition("/")[2]
        wait_for(lambda: (status := self.admin("GET", path))["problems"] and not status["syncing"])
        [problem] = self.admin("GET", f"{path}/problems")["items"]
        self.places["conflict"] = problem["conflict"]

    def bystanders(self):
        """A token and people for the routes that manage access."""
        grant = {"name": "Bystander", "role": "monitor", "trial_id": TRIAL}
        self.places["token_id"] = self.admin("POST", "/tokens", **grant)["id"]
        person = self.admin("POST", "/people", username="bystander", **grant)
        self.places |= {"person_id": person["id"], "link": person["link"].rpartition("/")[2]}

    def token(self, viewer):
        """The viewer's headers for the API."""
        if viewer.role is None:
            return {}
        return bearer(self.admin("POST", "/tokens", name="Viewer", **_grant(viewer))["token"])

    def session(self, viewer):
        """The viewer's headers for the console, and their forms' token."""
        self.http.cookies.clear()
        start = "/console/sign-in"
        if viewer.role is not None:
            link = self.admin("POST", "/people", name="Viewer", username="viewer", **_grant(viewer))["link"]
            self._submit(link, password=PASSWORD, again=PASSWORD)
            start = "/console/account"
        if viewer.opened:
            self._submit(f"/console/trials/{TRIAL}/unblind", reason="For the committee")
        csrf = Page(self.http.get(start)).values["csrf"]
        return {"Cookie": "; ".join(f"{name}={value}" for name, value in self.http.cookies.items())}, csrf

    def _submit(self, url, **values):
        assert self.http.post(url, data=Page(self.http.get(url)).values | values).status_code == 303

    @contextmanager
    def undone(self):
        """Whatever the block does to the database is taken back."""
        with closing(sqlite3.connect(":memory:")) as saved:
            self._file.backup(saved)
            version = self._version()
            try:
                yield
            finally:
                if self._version() != version:
                    saved.backup(self._file)

    def _version(self):
        """It changes whenever the service commits."""
        return self._file.execute("PRAGMA data_version").fetchone()

    def ledger(self):
        """The kind, actor's name and data of each entry. Reading it here adds none."""
        query = "SELECT kind, actor, data FROM ledger WHERE chain = ? ORDER BY position"
        return self._file.execute(query, [TRIAL]).fetchall()

    def told(self, text):
        """Those whose outcome is in the text."""
        return {who for who, outcome in self.outcomes.items() if str(outcome) in text}

    def close(self):
        self._file.close()


def _grant(viewer):
    trial_id = None if viewer.role == "admin" else viewer.trial
    return {"role": viewer.role, "trial_id": trial_id, "site": viewer.site, "code_break": viewer.code_break}


@contextmanager
def _served(app, settings):
    with ExitStack() as stack:
        with mock.patch.object(hosting, "create_app", return_value=app):
            url = stack.enter_context(hosting.in_background(settings))
        yield url


@contextmanager
def scene(twin, directory, design, kind=Scene):
    path = directory / f"twin-{twin}.db"
    with closing(open_database(f"sqlite:///{path}")) as database:
        ensure_admin(database, ADMIN_TOKEN)
    settings = Settings(database_url=f"sqlite:///{path}", secret_key=SECRET_KEY)
    app = create_app(settings)
    with (
        Redcap() as project,
        _served(app, settings) as url,
        httpx.Client(base_url=url, timeout=60, verify=False) as http,  # No TLS here.
        closing(kind(twin, path, app, http, project, design)) as made,
    ):
        made.enrol()
        made.dispute()
        made.bystanders()
        app.state.redcap.stop()  # From here on, only requests change the database.
        yield made


_CHANCE = re.compile(
    "|".join(
        [
            r"\d{4}-\d\d-\d\dT[\d:.]+",  # Times
            r"\d\d \w{3} \d{4}, \d\d:\d\d",
            r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}",  # IDs
            r'(name="csrf" value=|"ledger_head":|"hash":|"token":)"[^"]*',  # Secrets, and hashes that cover times
            r"(/welcome/|/trigger/|iab_)[\w-]+",
            r"(conflict=|conflict%3D|127\.0\.0\.1:)\w+",
            *map(str, SEEDS),
        ]
    )
)


def comparable(reply):
    """The reply, without what differs between any two services."""
    return reply.status_code, _CHANCE.sub("", reply.headers.get("location", "") + reply.text)
