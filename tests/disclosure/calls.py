"""How to call each route and page, and the most that its reply may show. A new one must be added here."""

from dataclasses import dataclass, field

from tests.disclosure.scene import DIFFERENT, DISPUTED, NORTH, PENDING, TRIAL

NOTHING, OWN_REPLY, ONE, MANY, CONFLICTS, RESULTS = "nothing", "own reply", "one", "many", "conflicts", "results"


@dataclass
class Call:
    """In a path, query or body, `{participant_id}` and the names in `Scene.places` are filled in."""

    method: str
    path: str
    shows: str = NOTHING
    entry: str | None = None
    """The `what` of its ledger entry, for those whose reads are logged."""
    body: dict | None = None
    query: dict = field(default_factory=dict)
    file: str | None = None
    after: tuple = ()
    """Requests that an admin makes first, as (path, body)."""
    refused: bool = False
    """It is meant to get an error, even from an admin."""
    needs_plan: bool = False
    """It is refused unless the trial is group-sequential."""
    varies: bool = False
    """No two services give the same reply, so it is only searched for telltales."""

    def __str__(self):
        return f"{self.method} {self.path} {self.query or ''} {self.body or ''}"


def get(path, *shown, **options):
    return Call("GET", path, *shown, **options)


def post(path, *shown, **options):
    return Call("POST", path, *shown, **options)


T, C = "/trials/{trial_id}", "/console/trials/{trial_id}"
WHY = {"reason": "A test"}
WHO = {"participant_id": "{participant_id}"}
ACTION = WHO | WHY | {"revision": 1}
OUTCOME = WHO | {"trial_id": TRIAL}
PAUSED, CLOSED, WITHDRAWN = ((f"{T}/pause", WHY),), ((f"{T}/close", WHY),), ((f"{T}/withdraw", WHO | WHY),)
GRANT = {"name": "Newcomer", "role": "monitor", "trial_id": TRIAL}
REDCAP = "the project's settings"
DUMMIES = "participant_id,outcome\n" + "".join(f"{who},1\n" for who in NORTH)
ID = {"id": "{participant_id}"}
FINAL = WHY | {"final": "yes"}
DISPUTE = {"record": DISPUTED, "conflict": "{conflict}"}

API = [
    get("/openapi.json"),
    Call("HEAD", "/openapi.json"),
    get("/docs"),
    get("/docs/oauth2-redirect"),
    get("/healthz"),
    get("/metrics", varies=True),
    # Participants
    post(f"{T}/assign", OWN_REPLY, body={"participant_id": "New", "site": "North"}, varies=True),
    post(f"{T}/assign", OWN_REPLY, body=WHO | {"site": "North"}),
    post(f"{T}/assign", body=WHO | {"site": "South"}, refused=True),
    post(f"{T}/assign", body=WHO | {"site": "North"}, after=WITHDRAWN, refused=True),
    post("/outcome", OWN_REPLY, body=OUTCOME | ACTION | {"treatment": "off_protocol"}),
    post("/outcome", ONE, "participant", body=OUTCOME | {"treatment": "low"}),  # It changes nothing.
    post("/outcome", body=OUTCOME | {"outcome": 1}, refused=True),
    post("/outcome", body=OUTCOME | {"treatment": "off_protocol"}, refused=True),
    post("/outcome", body=OUTCOME | WHY | {"outcome": 1, "revision": 0}, refused=True),
    get(f"{T}/participants", MANY, "participants"),
    get(f"{T}/participants/{{participant_id:path}}", ONE, "participant"),
    post(f"{T}/correct-baseline", OWN_REPLY, body=ACTION | {"new_participant_id": "Renamed"}),
    post(f"{T}/correct-baseline", ONE, "participant", body=ACTION | {"site": "North"}),  # It changes nothing.
    get(f"{T}/worklist"),
    get(f"{T}/history/{{participant_id:path}}", ONE, "participant"),
    post(f"{T}/withdraw", OWN_REPLY, body=ACTION),
    post(f"{T}/withdraw", ONE, "participant", body=WHO | WHY, after=WITHDRAWN),
    post(f"{T}/mark-missing", OWN_REPLY, body=ACTION),
    post(f"{T}/mark-missing", body=WHO | WHY, refused=True),
    post(f"{T}/retract", OWN_REPLY, body=ACTION | {"field": "treatment"}),
    post(f"{T}/retract", body=WHO | WHY | {"field": "outcome"}, refused=True),
    post(f"{T}/mark-in-error", OWN_REPLY, body=ACTION),
    post(f"{T}/reinstate", OWN_REPLY, body=WHO | WHY, after=WITHDRAWN),
    post(f"{T}/reinstate", ONE, "participant", body=WHO | WHY),
    # Trials
    post("/trials", body={"id": "new", "arms": ["a", "b"]}),
    get("/trials"),
    get(T),
    Call("PATCH", T, body={"burn_in": 6}, refused=True),
    post(f"{T}/amendments", body=WHY | {"changes": {"title": "Renamed"}}),
    post(f"{T}/open", body=WHY),
    post(f"{T}/change-site", body=WHY | {"site": "North", "cap": 500}),
    get(f"{T}/recruitment"),
    get(f"{T}/open-report"),
    post(f"{T}/pause", body=WHY),
    post(f"{T}/resume", body=WHY, after=PAUSED),
    post(f"{T}/close", body=WHY),
    post(f"{T}/lock", body=WHY, after=CLOSED),
    post(f"{T}/close-arm", body=WHY | {"arm": "high"}),
    post(f"{T}/interim-analysis", body=WHY, needs_plan=True),
    # Results and files
    *(get(f"{T}/{what}", RESULTS, what) for what in ("estimates", "analysis", "report", "audit")),
    get(f"{T}/audit.csv", RESULTS, "audit_csv"),
    get(f"{T}/audit", RESULTS, "audit", query={"participant_id": DIFFERENT}),
    get(f"{T}/archive", RESULTS, "archive", after=CLOSED),
    *(get(f"{T}/export", RESULTS, what, query={"format": what}) for what in ("csv", "odm", "fhir")),
    post(f"{T}/import", MANY, "import_preview", file=DUMMIES, query=WHY | {"dry_run": "true"}),
    post(f"{T}/import", MANY, "import_preview", file=f"id,outcome\n{PENDING},1", query={"dry_run": "true"}),
    post(f"{T}/import", file=DUMMIES, refused=True),
    # REDCap
    post(f"{T}/redcap/check", body=REDCAP),
    Call("PUT", f"{T}/redcap", body=REDCAP),
    get(f"{T}/redcap"),
    get(f"{T}/redcap/problems", CONFLICTS, "redcap_problems"),
    post(f"{T}/redcap/settle", body=DISPUTE | WHY | {"keep": "here"}),
    post(f"{T}/redcap/sync"),
    post(f"{T}/redcap/trigger-url"),
    post(f"{T}/redcap/disconnect", body=WHY),
    post("/redcap/trigger/{secret}", file="project_id=18&record=1"),
    # Access
    post("/tokens", body=GRANT),
    get("/tokens", varies=True),
    Call("DELETE", "/tokens/{token_id}"),
    get("/audit"),
    post("/people", body=GRANT | {"username": "newcomer"}),
    get("/people"),
    post("/people/{person_id}/link"),
    Call("DELETE", "/people/{person_id}/roles", query={"trial_id": TRIAL}),
    Call("DELETE", "/people/{person_id}/sessions"),
    post("/people/{person_id}/disable"),
    post("/people/{person_id}/enable"),
    Call("PUT", "/people/{person_id}/email", body={"email": "bystander@example.org"}),
    Call("PUT", "/people/{person_id}/second-factor", body={"required": True}),
    Call("DELETE", "/people/{person_id}/second-factor"),
    get("/second-factor"),
    Call("PUT", "/second-factor", body={"required": True}),
    get("/mail"),
    post("/mail/retry"),
]

_CHANGES = {
    "correct": {"outcome": "1"},
    "correct-baseline": {"new_participant_id": "Renamed", "site": "North"},
    "retract": {"field": "outcome"},
    "mark-missing": {},
    "withdraw": {},
    "mark-in-error": {},
    "reinstate": {},
}
_STEPS = {"open": (), "pause": (), "resume": PAUSED, "close-arm": (), "close": (), "lock": CLOSED}

CONSOLE = [
    get("/"),
    get("/console/static/{name}"),
    get("/console/{rest:path}", refused=True),
    # Enrolling and recording
    get(f"{C}/enrol"),
    get(f"{C}/confirm", query={"participant_id": "New", "site": "North"}),
    get(f"{C}/confirm", query=WHO | {"site": "North"}),
    get(f"{C}/confirm", query=WHO | {"site": "South"}, refused=True),
    post(f"{C}/confirm", body=WHO | {"site": "North"}),
    get(f"{C}/assignment", ONE, "participant", query=ID),
    get(f"{C}/participants"),
    get(f"{C}/participants", query={"show": "all"}),
    get(f"{C}/participant", ONE, "participant", query=ID),
    post(f"{C}/participant", ONE, "participant", query=ID, body={"outcome": "1"}, refused=True),
    *(get(f"{C}/participant/{name}", ONE, "participant", query=ID) for name in _CHANGES),
    *(post(f"{C}/participant/{name}", query=ID, body=ACTION | values) for name, values in _CHANGES.items()),
    *(post(f"{C}/participant/{name}", ONE, "participant", query=ID, refused=True) for name in _CHANGES),
    get(f"{C}/upload"),
    post(f"{C}/upload", MANY, "import_preview", file=DUMMIES, body=WHY),
    post(f"{C}/upload", MANY, "import_preview", file=f"id,outcome\n{PENDING},1"),
    post(f"{C}/upload", file=DUMMIES, refused=True),
    # Running a trial
    get(C),
    get("/console/new-trial"),
    post("/console/new-trial", refused=True),
    get(f"{C}/manage"),
    get(f"{C}/recruitment"),
    get(f"{C}/open-report"),
    get(f"{C}/site", query={"site": "North"}),
    post(f"{C}/site", query={"site": "North"}, body=WHY | {"status": "paused"}),
    get(f"{C}/amend", varies=True),
    post(f"{C}/amend", refused=True),
    *(get(f"{C}/{name}", after=after) for name, after in _STEPS.items()),
    *(post(f"{C}/{name}", body=FINAL | {"arm": "high"}, after=after) for name, after in _STEPS.items()),
    get(f"{C}/interim-analysis"),
    post(f"{C}/interim-analysis", body=WHY, needs_plan=True),
    get(f"{C}/redcap"),
    post(f"{C}/redcap"),
    get(f"{C}/redcap/connect"),
    post(f"{C}/redcap/connect", body=REDCAP, varies=True),
    post(f"{C}/redcap/trigger", varies=True),
    get(f"{C}/redcap/disconnect"),
    post(f"{C}/redcap/disconnect", body=WHY),
    get(f"{C}/redcap/problems", CONFLICTS, "redcap_problems"),
    get(f"{C}/redcap/settle", CONFLICTS, "redcap_problems", query=DISPUTE),
    post(f"{C}/redcap/settle", query=DISPUTE, body=WHY | {"keep": "here"}),
    # Results
    get(f"{C}/unblind"),
    post(f"{C}/unblind", body=WHY),
    get(f"{C}/blind"),
    post(f"{C}/blind"),
    get(f"{C}/downloads"),
    *(get(f"{C}/{what}", RESULTS, what) for what in ("results", "report", "audit")),
    get(f"{C}/audit.csv", RESULTS, "audit_csv"),
    get(f"{C}/export", RESULTS, "csv"),
    get(f"{C}/archive", RESULTS, "archive", after=CLOSED),
    # Access
    get("/console/access-log"),
    get("/console/people"),
    get("/console/invite"),
    post("/console/invite", body=GRANT | {"username": "newcomer"}),
    get("/console/people/{person_id}"),
    post("/console/people/{person_id}", body={"action": "link"}),
    get("/console/tokens", varies=True),
    post("/console/tokens", body={"revoke": "{token_id}"}),
    get("/console/new-token"),
    post("/console/new-token", body=GRANT),
    get("/console/sign-in"),
    post("/console/sign-in", refused=True),
    post("/console/sign-out"),
    post("/console/second-factor/everyone", body={"action": "waive"}),
    *(call("/console/forgotten", refused=True) for call in (get, post)),
    *(call("/console/mail") for call in (get, post)),
    get("/console/welcome/{link}"),
    post("/console/welcome/{link}", refused=True),
    get("/console/demo/{link}"),
    get("/console/account"),
    post("/console/account", refused=True),
    *(call(f"/console/{name}") for call in (get, post) for name in ("code", "second-factor/new", "second-factor/off")),
    get("/console/sign-in-again"),
    post("/console/sign-in-again", refused=True),
    get("/console/sign-on", refused=True),
    get("/console/signed-on", refused=True),
    # A manager's pages
    get(f"{C}/marks", query=ID),
    post(f"{C}/marks", query=ID, body=WHY | {"change": "mark"}),
    get(f"{C}/people"),
    get(f"{C}/invite"),
    post(f"{C}/invite", body=GRANT | {"username": "newcomer"}),
    get(f"{C}/people/{{person_id}}"),
    post(f"{C}/people/{{person_id}}", body={"action": "link"}),
    get(f"{C}/tokens", varies=True),
    post(f"{C}/tokens", body={"revoke": "{token_id}"}),
    get(f"{C}/new-token"),
    post(f"{C}/new-token", body=GRANT),
]

# These need a double-blind trial, so only test_blinded.py calls them.
KITS, BROKEN_CODE = "kits", "broken code"
_SPARE = WHY | {"codes": ["K-0001"]}
_NEXT_KIT = WHO | WHY | {"last_kit": "{kit}", "last_kit_was": "lost"}
_KIT_FILE = "code,arm,site\nNEW-1,placebo,North\n"
BLINDED_API = [
    post(f"{T}/kits", body={"kits": [{"code": "NEW-1", "arm": "placebo", "site": "North"}]}),
    *(
        post(f"{T}/kits", body={"kits": [{"code": "K-0001", "arm": arm, "site": "North"}]}, refused=True)
        for arm in ("placebo", "zorbamab")
    ),
    post(f"{T}/kits/import", file=_KIT_FILE),
    post(f"{T}/kits/generate", KITS, "kits", body={"per_arm": 1}, varies=True),
    get(f"{T}/kits", KITS, "kits"),
    get(f"{T}/kits/export", KITS, "kits"),
    get(f"{T}/stock", KITS, "stock"),
    post(f"{T}/kits/receive", body=WHY | {"site": "North"}),
    post(f"{T}/kits/move", body=_SPARE | {"site": "South"}),
    post(f"{T}/kits/mark", body=_SPARE | {"status": "lost"}),
    post(f"{T}/dispense", body=_NEXT_KIT),
    post(f"{T}/code-break", BROKEN_CODE, body=WHO | WHY),
    post(f"{T}/import", MANY, "import_preview", file="id,received\nN-1,K-0001", query=WHY | {"dry_run": "true"}),
]
_KIT_STEPS = {
    "generate": {"per_arm": "1"},
    "receive": WHY | {"site": "North"},
    "move": WHY | {"codes": "K-0001", "site": "South"},
    "mark": WHY | {"codes": "K-0001", "status": "lost"},
}
BLINDED_CONSOLE = [
    get(f"{C}/kits", KITS, "stock"),
    get(f"{C}/kits/list", KITS, "kits"),
    get(f"{C}/kits/export", KITS, "kits"),
    get(f"{C}/kits/upload"),
    post(f"{C}/kits/upload", file=_KIT_FILE),
    *(get(f"{C}/kits/{name}") for name in _KIT_STEPS),
    *(post(f"{C}/kits/{name}", body=values) for name, values in _KIT_STEPS.items()),
    get(f"{C}/dispense", query=ID),
    post(f"{C}/dispense", body=_NEXT_KIT),
    get(f"{C}/code-break", query=ID),
    post(f"{C}/code-break", BROKEN_CODE, body=WHO | WHY),
    post(f"{C}/upload", MANY, "import_preview", file="id,received\nN-1,K-0001", body=WHY),
]
