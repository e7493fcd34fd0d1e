"""Generated requests, valid and not, for every operation: none may crash the service or stray from the document."""

import subprocess
import sys
from pathlib import Path

import pytest

from iabtrial.verification.verify import verify_trial
from tests.support.processes import ADMIN_TOKEN
from tests.support.service import enrol, running_service

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance,ignored_auth"
CONFIG = """
[dictionaries.trials]
values = ["dose-finding"]
[parameters]
"path.trial_id" = { dictionary = "trials", probability = 0.9 }
"""


def outbound(document):
    """Operations that call an address from their body. A made-up one is not ours to call: tests/redcap covers them."""
    schemas = document["components"]["schemas"]
    with_address = [name for name, schema in schemas.items() if any("url" in p for p in schema.get("properties", ()))]
    for operations in document["paths"].values():
        for operation in operations.values():
            if any(f"/{name}'" in str(operation.get("requestBody")) for name in with_address):
                yield operation["operationId"]


@pytest.mark.slow
def test_generated_requests_never_break_the_service(database_url, tmp_path):
    (tmp_path / "schemathesis.toml").write_text(CONFIG)
    with running_service(database_url) as service:
        trial = service.new_trial(id="dose-finding")
        enrol(service, trial, 3)
        command = [Path(sys.executable).with_name("schemathesis"), "run", f"{service.url}/openapi.json"]
        command += ["--header", f"Authorization: Bearer {ADMIN_TOKEN}", "--checks", CHECKS, "--seed", "1"]
        command += ["--phases", "examples,fuzzing", "--max-examples", "8", "--generation-database", "none"]
        command += [f"--exclude-operation-id={name}" for name in outbound(service.http.get("/openapi.json").json())]
        result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
        assert result.returncode == 0, result.stdout[-6000:] + result.stderr
        assert verify_trial(service.database, trial).assignments >= 3
