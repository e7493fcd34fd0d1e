"""No container is built or run: each service's own command and environment run as a plain process on loopback."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from psycopg import sql

from iabtrial.client import Client
from tests.support.postgres import Postgres, free_port
from tests.support.processes import Server, environment

ROOT = Path(__file__).parents[2]
COMPOSE = (ROOT / "docker-compose.yml").read_text()
INSTRUCTIONS = dict(re.findall(r"^([A-Z]+) (.*)$", (ROOT / "Dockerfile").read_text(), re.MULTILINE))
SECRETS = {"POSTGRES_PASSWORD": "p@ss/w%rd", "IABTRIAL_ADMIN_TOKEN": "compose-admin-token-0123456789abcdef"}


def interpolated(text, variables):
    """Compose's ${NAME:?error} and ${NAME:-default}."""
    return re.sub(r"\$\{(\w+):([?-])(.*?)}", lambda m: variables[m[1]] if m[2] == "?" else m[3], text)


def test_the_file_follows_the_compose_schema():
    check = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", "docker-compose.yml"]
    subprocess.run(check, cwd=ROOT, check=True)


@pytest.mark.parametrize("secret", SECRETS)
def test_no_secret_has_a_default(secret):
    with pytest.raises(KeyError, match=secret):
        interpolated(COMPOSE, {name: value for name, value in SECRETS.items() if name != secret})


@pytest.mark.slow
def test_each_service_runs_with_its_own_command_and_environment(monkeypatch, tmp_path):
    assert INSTRUCTIONS["USER"] not in ("0", "root")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    with Postgres() as postgres:
        port = free_port()
        places = {"0.0.0.0": "127.0.0.1", "@database:": "@127.0.0.1:", "//service:": "//127.0.0.1:"}
        places |= {"5432": str(postgres.port), "8000": str(port)}

        def local(text):
            return re.sub("|".join(map(re.escape, places)), lambda match: places[match[0]], text)

        database, service, simulator = yaml.safe_load(interpolated(local(COMPOSE), SECRETS))["services"].values()
        user, name, password = database["environment"].values()
        postgres.execute(sql.SQL("CREATE ROLE {} LOGIN PASSWORD {}").format(sql.Identifier(user), password))
        postgres.execute(sql.SQL("CREATE DATABASE {} OWNER {}").format(sql.Identifier(name), sql.Identifier(user)))
        (postgres.root / "data/pg_hba.conf").write_text("host all all 127.0.0.1/32 scram-sha-256\n")
        postgres.run("pg_ctl", "-D", "data", "reload")
        postgres.run(*database["healthcheck"]["test"][1:])

        entrypoint = json.loads(INSTRUCTIONS["ENTRYPOINT"])
        health_check = json.loads(local(INSTRUCTIONS["HEALTHCHECK"].partition(" CMD ")[2]))
        assert service["command"][:5] == json.loads(local(INSTRUCTIONS["CMD"]))
        assert subprocess.run(health_check, capture_output=True).returncode == 1
        variables = {name: value or "" for name, value in service["environment"].items()}
        with Server(None, command=[*entrypoint, *service["command"]], cwd=tmp_path, port=port, variables=variables):
            subprocess.run(health_check, check=True)
            subprocess.run(
                [*entrypoint, *simulator["command"]], env=environment() | simulator["environment"], check=True
            )
            with Client(f"http://127.0.0.1:{port}", SECRETS["IABTRIAL_ADMIN_TOKEN"]) as client:
                assert [(trial.mode, trial.enrolled) for trial in client.trials()] == [("simulation", 300)]
    assert list(tmp_path.iterdir()) == []
