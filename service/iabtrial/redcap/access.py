"""Opening a project with its API token, which is stored encrypted under IABTRIAL_SECRET_KEY."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from pydantic import SecretStr

from iabtrial.domain.design.spec import Design
from iabtrial.domain.roles import Actor, Permission
from iabtrial.errors import Conflict, InvalidInput
from iabtrial.redcap.api import Api, RedcapError
from iabtrial.redcap.config import RedcapAccess
from iabtrial.redcap.groups import Group, list_groups, with_sites
from iabtrial.redcap.project import Project
from iabtrial.redcap.project_map import ProjectMap
from iabtrial.settings import Settings
from iabtrial.store import vault
from iabtrial.store.database import Database
from iabtrial.store.tables.redcap import connections
from iabtrial.trials.transaction import reading


def _require_key(key: SecretStr | None) -> SecretStr:
    return vault.require_key(key, "the REDCap token")


def seal(key: SecretStr | None, token: SecretStr, trial_id: str, url: str) -> str:
    """Encrypt a token for this trial and address only, so that editing the database cannot send it elsewhere."""
    return vault.seal(_require_key(key), token, [trial_id, url])


def unseal(key: SecretStr | None, stored: str, trial_id: str, url: str) -> SecretStr:
    token = vault.unseal(_require_key(key), stored, [trial_id, url])
    if token is None:
        raise Conflict(
            "The stored REDCap token does not decrypt: IABTRIAL_SECRET_KEY is not the key that it was saved with. "
            "Restore that key, or send the connection again with its token."
        )
    return token


@contextmanager
def open_project(
    database: Database, actor: Actor, trial_id: str, access: RedcapAccess, service: Settings
) -> Iterator[tuple[Api, SecretStr, ProjectMap | None]]:
    """The project's API, the token in use, and the stored map. REDCap's failures are raised as faults of the input."""
    with reading(database, actor, Permission.ADMINISTER, trial_id) as transaction:
        row = transaction.connection.execute(connections.select().where(connections.c.trial_id == trial_id)).first()
    _require_key(service.secret_key)
    token = access.token
    if token is None:
        if row is None or row.plan["settings"]["url"] != access.url:
            raise InvalidInput("Give the token. A stored one is used only at the address it came with.", field="token")
        token = unseal(service.secret_key, row.sealed_token, trial_id, access.url)
    stored = ProjectMap.model_validate(row.plan) if row else None
    try:
        with Api(access.url, token, service) as api:
            yield api, token, stored
    except RedcapError as error:
        raise InvalidInput(error.message, field=error.field) from None


class Outline(NamedTuple):
    """What an admin chooses from: the project's lists and the trial's design. It holds no record's data."""

    project: Project
    groups: list[Group] | None
    """The data access groups, each with its site or the one that its label suggests. None if they cannot be listed."""
    design: Design


def outline(database: Database, actor: Actor, trial_id: str, access: RedcapAccess, service: Settings) -> Outline:
    with reading(database, actor, Permission.ADMINISTER, trial_id) as transaction:
        design = transaction.trial.design
    with open_project(database, actor, trial_id, access, service) as (api, _, stored):
        project, groups = Project(api), list_groups(api)
    if groups and stored and stored.uses_groups:
        groups = stored.with_groups(groups, design.sites).groups
    elif groups:
        groups = with_sites(groups, None, {}, design.sites)
    return Outline(project, groups, design)
