"""Databases and URLs as hospitals have them."""

import uuid

import psycopg
import pytest
import sqlalchemy as sa

from iabtrial.errors import Conflict, InvalidInput, Unavailable
from iabtrial.store import migrate
from iabtrial.store.database import Database
from iabtrial.store.migrate import open_database
from iabtrial.store.urls import read_url
from tests.support.postgres import Postgres


def encoded(postgres, encoding):
    name = f"test_{uuid.uuid4().hex}"
    postgres.execute(f"CREATE DATABASE {name} ENCODING '{encoding}' TEMPLATE template0")
    return postgres.url(name)


@pytest.mark.parametrize("encoding", ["LATIN1", "SQL_ASCII"])
def test_a_new_database_must_be_utf8(postgres, encoding):
    with pytest.raises(Conflict, match=f"encoding is {encoding}.*UTF8"):
        open_database(encoded(postgres, encoding))


def test_a_latin1_database_in_use_opens_with_a_warning(postgres, monkeypatch, caplog):
    url = encoded(postgres, "LATIN1")
    with monkeypatch.context() as patch:
        patch.setattr(migrate, "_check_encoding", lambda *_, **__: None)
        open_database(url).close()
    open_database(url).close()
    assert "encoding is LATIN1" in caplog.text


@pytest.mark.parametrize("revisions", [["ae1027a6acf"], ["0001"], ["0042"], ["a", "b"]])
def test_another_programs_database_is_left_alone(database_url, revisions):
    database = Database(database_url)
    with database.write() as connection:
        connection.exec_driver_sql("CREATE TABLE alembic_version (version_num text)")
        for revision in revisions:
            connection.exec_driver_sql(f"INSERT INTO alembic_version VALUES ('{revision}')")
    with pytest.raises(Conflict, match="another program"):
        open_database(database_url)
    with database.read() as connection:
        assert sa.inspect(connection).get_table_names() == ["alembic_version"]
    database.close()


def test_of_several_hosts_the_one_that_takes_writes_is_used(postgres):
    with Postgres() as standby:
        name = postgres.new_database().rpartition("/")[2]
        standby.execute(f"CREATE DATABASE {name}")
        standby.execute(f"ALTER DATABASE {name} SET default_transaction_read_only = on")
        url = f"postgresql://postgres@127.0.0.1:{standby.port},127.0.0.1:{postgres.port}/{name}"
        open_database(url).close()
        standby.crash()
        open_database(url).close()
    with psycopg.connect(postgres.url(name)) as connection:
        assert connection.execute("SELECT count(*) FROM trials").fetchone() == (0,)


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        ("postgresql://u:p@ss@word@h:1/db", ("u", "p@ss@word", "h", {})),
        (
            "postgres://u@server:p%40/s,s@h/db?application_name=a@b",
            ("u@server", "p@/s,s", "h", {"application_name": "a@b"}),
        ),
        ("postgresql:///db?host=/run/x", (None, None, None, {"host": "/run/x"})),
        (
            "postgresql://u:p@a,[::1]:6/db?target_session_attrs=any",
            ("u", "p", None, {"host": "a,::1", "port": "5432,6", "target_session_attrs": "any"}),
        ),
    ],
)
def test_a_url_is_read_as_meant(text, parts):
    url = read_url(text)
    assert (url.username, url.password, url.host, dict(url.query), url.database) == (*parts, "db")


@pytest.mark.parametrize("password", ["head@tail", "head@ta/il", "head@ta?il=x", "head@ta:il", "head@tail@"])
def test_no_part_of_a_password_is_printed(postgres, password):
    url = postgres.url("absent").replace("postgres@", f"postgres:{password}@")
    try:
        assert read_url(url).host == "127.0.0.1"  # Before any connection is tried.
    except InvalidInput as refusal:
        message = refusal.message
        assert "%40" in message
    else:
        with pytest.raises(Unavailable, match="does not exist") as caught:
            open_database(url)
        message = caught.value.message.replace("failed", "")
    assert not [part for part in ("head", "tail", "ta/", "ta?", "ta:", "il=", "il@") if part in message]
