"""Reading the frozen files."""

import gzip
import json
from pathlib import Path

import sqlalchemy as sa


def frozen(folder, backend):
    return json.loads(gzip.decompress((folder / f"{backend}.json.gz").read_bytes()))


def assert_kept(old, new):
    """Later releases may add fields, and nothing else."""
    if isinstance(old, dict):
        for name, value in old.items():
            assert_kept(value, new[name])
    elif isinstance(old, list):
        for pair in zip(old, new, strict=True):
            assert_kept(*pair)
    else:
        assert new == old


def restore(folder, database_url, request):
    """Fill an empty database from the folder, and give what was frozen beside it."""
    url = sa.make_url(database_url)
    if url.drivername == "sqlite":
        Path(url.database).write_bytes(gzip.decompress((folder / "sqlite.db.gz").read_bytes()))
    else:
        script = gzip.decompress((folder / "postgresql.sql.gz").read_bytes())
        postgres = request.getfixturevalue("postgres")
        postgres.run("psql", "--no-psqlrc", "--set", "ON_ERROR_STOP=1", "--dbname", database_url, input=script)
    return frozen(folder, url.drivername)
