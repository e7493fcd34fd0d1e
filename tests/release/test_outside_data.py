"""In a clone with no ../shared, a test that needs it skips, and fails in CI."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.processes import environment

TESTS = Path(__file__).parents[1]
PROBE = """
from tests.shared import needs_shared, shared_data

@needs_shared
def test_probe():
    pass
"""


@pytest.mark.parametrize(
    ("has_data", "ci", "result"), [(True, "true", "1 passed"), (False, "", "1 skipped"), (False, "true", "1 error")]
)
def test_absent_data_is_never_passed_over_in_ci(tmp_path, has_data, ci, result):
    tests = tmp_path / "clone" / "tests"
    tests.mkdir(parents=True)
    for name in ("__init__.py", "shared.py"):
        shutil.copy(TESTS / name, tests)
    (tests / "test_probe.py").write_text(PROBE)
    if has_data:
        (tmp_path / "shared").mkdir()
    variables = environment() | {"CI": ci, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    run = subprocess.run(
        [sys.executable, "-m", "pytest"], cwd=tests.parent, env=variables, capture_output=True, text=True
    )
    assert result in run.stdout.splitlines()[-1]
