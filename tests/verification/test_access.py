"""Tokens, people and roles must be what the ledger gives, and the ledger's entries about them what was written."""

import json
from contextlib import closing, contextmanager
from datetime import datetime, timedelta

import pytest

from iabtrial.domain.events import kinds_in
from iabtrial.domain.events.base import Category
from iabtrial.errors import NotFound, VerificationFailed
from iabtrial.store.clock import timestamp
from iabtrial.store.ledger import SERVICE_CHAIN
from iabtrial.store.migrate import open_database
from iabtrial.store.tables.people import people, roles
from iabtrial.store.tables.trials import ledger, tokens
from iabtrial.verification.verify import verify_service, verify_trial
from tests.conftest import BACKENDS
from tests.support.access import set_scene
from tests.support.forging import forgeries, read_chain, rewritten, write_chain
from tests.support.processes import iabtrial

LATER = "2099-01-01T00:00:00.000000+00:00"


class Uncommitted:
    """A database whose reads see one open transaction, so that a test's tampering can be rolled back."""

    def __init__(self, database, connection):
        self.path = database.path
        self.connection = connection

    @contextmanager
    def read(self):
        yield self.connection

    write = read


@contextmanager
def trying(database):
    with database.write() as connection:
        yield Uncommitted(database, connection)
        connection.rollback()


@pytest.fixture(scope="module")
def scenes(new_database_url):
    made = {}
    for backend in BACKENDS:
        url = new_database_url(backend)
        database = open_database(url)
        made[backend] = database, set_scene(database), url
    yield made
    for database, _, _ in made.values():
        database.close()


@pytest.fixture
def database(scenes):
    return scenes["sqlite"][0]


def verifications(database):
    return lambda: verify_trial(database, "knee"), lambda: verify_service(database)


def token(name):
    return tokens.update().where(tokens.c.name == name)


def person(name):
    return people.update().where(people.c.name == name)


def new_token(role, trial_id):
    return tokens.insert().values(id="x", name="Mole", role=role, trial_id=trial_id, hash="x", created_at=LATER)


BOB = people.select().with_only_columns(people.c.id).where(people.c.name == "Bob").scalar_subquery()
MOLE = {"id": "x", "name": "Mole", "username": "mole", "username_key": "mole", "admin": True, "created_at": LATER}
TAMPERING = [
    (token("Nurse").values(role="monitor"), r"tokens row .*'Nurse'.*role is 'monitor', but the ledger gives 'coord"),
    (token("Nurse").values(site=None), "'Nurse'.*site is None, but the ledger gives 'North'"),
    (token("Nurse").values(trial_id="hip"), "'Nurse'.*trial_id is 'hip', but the ledger gives 'knee'"),
    (token("Nurse").values(name="Doctor"), "'Nurse'.*name is 'Doctor'"),
    (token("Nurse").values(created_at=LATER), "'Nurse'.*created_at"),
    (token("Nurse").values(revoked_at=LATER), "'Nurse'.*revoked_at"),
    (token("Root").values(hash="x"), "'Root'.*hash is not that of the secret"),
    (token("Other").values(trial_id="knee"), "'Other'.*(no entry for it|trial_id is 'knee')"),
    (token("Other").values(role="admin"), "'Other'.*(no entry for it|role is 'admin')"),
    (token("Leaver").values(revoked_at=None), "'Leaver'.*revoked_at is None"),
    (token("First administrator").values(revoked_at=None), "'First administrator'.*revoked_at is None"),
    (tokens.delete().where(tokens.c.name == "Leaver"), "'Leaver'.*it is missing"),
    (new_token("monitor", "knee"), "'Mole'.*no entry for it"),
    (new_token("admin", None), "'Mole'.*no entry for it"),
    (new_token("admin", "hip"), "'Mole'.*no entry for it"),
    (person("Ann").values(admin=True), "people row .*'ann'.*admin is True, but the ledger gives False"),
    (person("Ann").values(name="Anne"), "'ann'.*name is 'Anne'"),
    (person("Ann").values(username="anne"), "'ann'.*username is 'anne'"),
    (person("Ann").values(username_key="anne"), "'ann'.*username_key is 'anne'"),
    (person("Ann").values(created_at=LATER), "'ann'.*created_at"),
    (person("Ann").values(link_hash="x"), "'ann'.*has_link is True"),
    (person("Bob").values(link_expires_at=LATER), "'bob'.*link_expires_at"),
    (person("Bob").values(password_hash="x"), "'bob'.*has_password is True"),
    (person("Cy").values(disabled_at=None), "'cy'.*disabled_at is None"),
    (person("Cy").values(disabled_at=LATER), "'cy'.*disabled_at"),
    (people.delete().where(people.c.name == "Cy"), "'cy'.*it is missing"),
    (people.insert().values(MOLE), "'mole'.*no entry for it"),
    (roles.update().values(role="monitor"), "roles row of 'ann' in 'knee'.*role is 'monitor'"),
    (roles.update().values(site="South"), "'ann' in 'knee'.*site is 'South'"),
    (roles.update().values(trial_id="hip"), "'ann' in 'hip'.*no entry for it"),
    (roles.update().values(more_sites='["South"]'), "'ann' in 'knee'.*more_sites"),
    (person("Ann").values(email="mole@example.org"), "'ann'.*email"),
    (person("Ann").values(factor_secret="x"), "'ann'.*has_factor"),
    (person("Ann").values(factor_required=True), "'ann'.*factor_required"),
    (person("Ann").values(recovery_hashes='["x"]'), "'ann'.*recovery_codes"),
    (person("Ann").values(entrusted_to="knee"), "'ann'.*entrusted_to"),
    (roles.delete(), "'ann' in 'knee'.*it is missing"),
    (roles.insert().values(person_id=BOB, trial_id="knee", role="monitor"), "'bob' in 'knee'.*no entry for it"),
]


@pytest.mark.parametrize("backend", BACKENDS)
def test_access_changed_in_sql_fails_with_its_cause(scenes, backend):
    database = scenes[backend][0]
    for statement, cause in TAMPERING:
        with trying(database) as tampered:
            tampered.connection.execute(statement)
            for verify in verifications(tampered):
                with pytest.raises(VerificationFailed, match=cause):
                    verify()
    verified = verify_service(database)
    assert (verified.tokens, verified.people, verified.roles) == (6, 4, 1)
    assert verify_trial(database, "knee").service_head == verified.head


def test_a_token_that_reaches_only_another_trial_fails_that_trial(database):
    with trying(database) as tampered:
        tampered.connection.execute(new_token("monitor", "hip"))
        assert verify_trial(tampered, "knee").entries == 8
        for verify in (lambda: verify_trial(tampered, "hip"), lambda: verify_service(tampered)):
            with pytest.raises(VerificationFailed, match="'Mole'"):
                verify()


def believable(data):
    """Changes that leave an entry well formed, beside those of `forgeries`, which may not."""
    if "role" in data:
        for role in {"admin", "monitor", "coordinator"} - {data["role"]}:
            yield "changed", "role", data | {"role": role}
        for trial_id in {None, "knee", "hip"} - {data["trial_id"]}:
            yield "changed", "trial_id", data | {"trial_id": trial_id}
    if "expires_at" in data:
        later = datetime.fromisoformat(data["expires_at"]) + timedelta(seconds=1)
        yield "changed", "expires_at", data | {"expires_at": timestamp(later)}


@pytest.mark.parametrize("kind", kinds_in(Category.ACCESS | Category.ACCOUNT))
def test_a_forged_field_fails_even_with_the_hashes_made_good(database, kind):
    tried = 0
    missed = set()
    for chain in (SERVICE_CHAIN, "knee"):
        entries = read_chain(database, chain)
        for entry in entries:
            if entry["kind"] != kind:
                continue
            data = json.loads(entry["data"])
            for how, field, forged in [*forgeries(data), *believable(data)]:
                tried += 1
                with trying(database) as tampered:
                    write_chain(tampered, chain, rewritten(entries, entry["position"], forged))
                    try:
                        verify_trial(tampered, "knee")
                        verify_service(tampered)
                    except VerificationFailed:
                        continue
                    missed.add((how, field, data["name"]))
                    with pytest.raises(VerificationFailed, match="rewritten or shortened"):
                        verify_service(tampered, entries[-1]["hash"])
    assert tried >= 5
    # Nothing else records when a link that has since been used or ended would have expired.
    only_by_head = {"link_issued": {("changed", "expires_at", name) for name in ("Ann", "Cy", "Di")}}
    assert missed == only_by_head.get(kind, set())


def test_an_entry_that_the_service_could_not_have_written_fails(scenes):
    database, scene, _ = scenes["sqlite"]
    ann, bob, cy = ({"id": scene.people[name], "name": name, "username": name.lower()} for name in ("Ann", "Bob", "Cy"))
    admin = {"role": "admin", "trial_id": None, "site": None}
    monitor = {"role": "monitor", "trial_id": "knee", "site": None}
    coordinator = {"role": "coordinator", "trial_id": "knee", "site": "North"}
    root, leaver, other = ({"id": scene.tokens[name], "name": name} for name in ("Root", "Leaver", "Other"))
    for chain, kind, data, cause in [
        (SERVICE_CHAIN, "promoted", ann, "no entry can be of that kind"),
        (SERVICE_CHAIN, "exported", {"what": "archive"}, "belongs in a trial's chain"),
        (SERVICE_CHAIN, "token_issued", root | admin, "issued before"),
        (SERVICE_CHAIN, "token_issued", leaver | monitor, "records the trial 'knee'"),
        (SERVICE_CHAIN, "person_invited", ann, "invited before"),
        (SERVICE_CHAIN, "person_enabled", ann, "not disabled"),
        (SERVICE_CHAIN, "person_disabled", cy, "is disabled"),
        (SERVICE_CHAIN, "link_issued", cy | {"expires_at": LATER}, "is disabled"),
        (SERVICE_CHAIN, "signed_in", cy, "no password and no link"),
        (SERVICE_CHAIN, "password_set", cy, "no password and no link"),
        (SERVICE_CHAIN, "role_granted", cy | admin, "is disabled"),
        (SERVICE_CHAIN, "role_granted", bob | monitor, "already an admin"),
        (SERVICE_CHAIN, "role_granted", ann | coordinator, "already has that role"),
        (SERVICE_CHAIN, "role_granted", ann | monitor, "chain of 'knee' does not repeat it"),
        (SERVICE_CHAIN, "role_removed", ann | admin, "not an admin"),
        (SERVICE_CHAIN, "role_removed", ann | monitor, "does not have that role"),
        ("knee", "role_granted", ann | monitor, "the service's chain has no such entry"),
        ("knee", "signed_in", ann, "belongs in the service's chain"),
        ("knee", "token_issued", root | admin, "records the trial None"),
        ("knee", "token_issued", root | monitor, "two chains issue it"),
        ("knee", "token_revoked", leaver, "revoked before"),
        ("knee", "token_revoked", other, "no earlier entry issues"),
    ]:
        entries = read_chain(database, chain)
        with trying(database) as tampered:
            write_chain(tampered, chain, rewritten(entries, len(entries) + 1, data, kind=kind))
            for verify in verifications(tampered):
                with pytest.raises(VerificationFailed, match=cause):
                    verify()


def test_a_broken_service_chain_names_the_entry(database):
    entries = read_chain(database, SERVICE_CHAIN)
    fifth = (ledger.c.chain == SERVICE_CHAIN) & (ledger.c.position == 5)
    for statement, cause in [
        (ledger.update().where(fifth).values(actor="Nobody"), r"entry 5 \(person_invited\).*hash does not match"),
        (ledger.delete().where(fifth), "entry 5 .*it is missing"),
    ]:
        with trying(database) as tampered:
            write_chain(tampered, SERVICE_CHAIN, entries)
            tampered.connection.execute(statement)
            for verify in verifications(tampered):
                with pytest.raises(VerificationFailed, match=f"The service's ledger {cause}"):
                    verify()


def test_times_read_twice_as_format_1_read_them_still_match(database):
    cy = database.first(people.select().where(people.c.name == "Cy"))
    earlier = {}
    for name in ("created_at", "disabled_at"):
        earlier[name] = timestamp(datetime.fromisoformat(cy[name]) - timedelta(milliseconds=20))
    with trying(database) as older:
        older.connection.execute(person("Cy").values(earlier))
        assert verify_service(older).people == 4


def test_the_services_chain_is_not_a_trial(database):
    with pytest.raises(NotFound):
        verify_trial(database, SERVICE_CHAIN)


def test_a_database_with_no_entries_verifies(new_database_url):
    with closing(open_database(new_database_url("sqlite"))) as empty:
        assert verify_service(empty).entries == 0


def test_the_command_verifies_the_services_chain_against_a_noted_head(scenes):
    database, _, url = scenes["sqlite"]
    entries = read_chain(database, SERVICE_CHAIN)
    result = iabtrial("verify", "_service", "--head", entries[2]["hash"], database_url=url)
    assert result.stdout.splitlines() == [
        f"Verified the service's chain: {len(entries)} ledger entries.",
        "Tokens (6), people (4) and roles (1) match the ledger.",
        "The head hash that you gave is that of entry 3.",
        f"Head hash: {entries[-1]['hash']}",
    ]
