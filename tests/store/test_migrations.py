"""A migration stands alone, so it makes the same rows whatever becomes of the rest of the code."""

import ast
import hashlib
import json
from contextlib import closing

import pytest
import sqlalchemy as sa
from alembic import command
from alembic.config import Config

from iabtrial.store.database import Database
from iabtrial.store.migrate import MIGRATIONS
from tests.conftest import BACKENDS
from tests.release.freeze import FORMATS
from tests.release.frozen import restore

# `digest` of each frozen database, after the release 8a46a8a had upgraded it to its own schema, 0012.
RELEASED_DIGESTS = {
    ("1", "sqlite"): "28ee5eb224b65b2360aa1a120611b961b421423c1562204ad9f21496e261cce3",
    ("1", "postgresql"): "fe536501a4d6ba8d25fc444e65ebe1e8a1f836958a73dea46361deee268528f5",
    ("1/lenient", "sqlite"): "99a676bd9deba4d0a2dd64f3d7a561236c89826eca62ffe3c8a0f1f700450bc2",
    ("1/lenient", "postgresql"): "fc5644be7d4a373baa7e434bd551cdaf33c35aa190b556a20732ce319792d907",
}


def upgrade(database, revision):
    config = Config()
    config.set_main_option("script_location", str(MIGRATIONS))
    with database.write() as connection:
        config.attributes["connection"] = connection
        command.upgrade(config, revision)


def digest(database):
    """A hash of every row of every table."""
    tables, rows = sa.MetaData(), []
    with database.read() as connection:
        tables.reflect(connection)
        for name, table in tables.tables.items():
            for row in connection.execute(table.select()).mappings():
                rows.append(json.dumps([name, dict(row)], sort_keys=True))
    return hashlib.sha256("\n".join(sorted(rows)).encode()).hexdigest()


def imported_packages(path):
    modules = []
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            modules += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            # Once installed, the migrations lie inside iabtrial.
            modules.append("iabtrial" if node.level else node.module)
    return {module.partition(".")[0] for module in modules}


def test_no_migration_imports_iabtrial():
    imports = {path.name: imported_packages(path) for path in MIGRATIONS.rglob("*.py")}
    assert {"env.py", "0001_trials.py"} <= imports.keys()
    assert [name for name, packages in imports.items() if "iabtrial" in packages] == []


@pytest.mark.parametrize("folder", ["1", "1/lenient"])
@pytest.mark.parametrize("backend", BACKENDS)
def test_an_upgrade_from_format_1_makes_the_rows_that_the_release_made(folder, backend, new_database_url, request):
    url = new_database_url(backend)
    restore(FORMATS / folder, url, request)
    with closing(Database(url)) as database:
        upgrade(database, "0012")
        assert digest(database) == RELEASED_DIGESTS[folder, backend]


def test_format_3_drops_the_sums_of_times_to_an_event_and_no_others(database_url, request):
    restore(FORMATS / "2", database_url, request)

    def all_sums():
        with database.read() as connection:
            return set(connection.exec_driver_sql("SELECT trial_id, kind, cell, totals FROM sums"))

    with closing(Database(database_url)) as database:
        before = all_sums()
        upgrade(database, "0013")
        of_times = {row for row in before if row.trial_id in ("survival", "event-free")}
        assert of_times
        assert all_sums() == before - of_times
