"""What tests need from outside the checkout: other people's data, which is never copied into it, and programs."""

import os
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"
needs_shared = pytest.mark.usefixtures("shared_data")


def cannot_run(reason):
    """Skip the test for want of something, or fail it in CI, where a skip would go unnoticed."""
    if os.environ.get("CI"):
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED.is_dir():
        cannot_run("The outside data in ../shared is absent.")
