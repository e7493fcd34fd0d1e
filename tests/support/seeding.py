"""A pytest plugin that seeds trials by the name of the test or fixture that creates them. See `sitecustomize`."""

import os
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from tests.support.seeded import sitecustomize


def _seed_file():
    return Path(os.environ[sitecustomize.SEED_FILE])


def pytest_configure(config):
    folder, patch = TemporaryDirectory(prefix="iabtrial-seed-"), pytest.MonkeyPatch()
    config.add_cleanup(folder.cleanup)
    config.add_cleanup(patch.undo)
    patch.setenv(sitecustomize.SEED_FILE, f"{folder.name}/seed")
    patch.setenv("PYTHONPATH", str(Path(sitecustomize.__file__).parent), prepend=os.pathsep)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    _seed_file().write_bytes(item.nodeid.encode())


@pytest.hookimpl(wrapper=True)
def pytest_fixture_setup(fixturedef, request):
    """A fixture that tests share has a seed of its own, since any of them may be the first to ask for it."""
    if request.scope == "function":
        return (yield)
    file = _seed_file()
    tests_seed = file.read_bytes()
    file.write_bytes(f"{fixturedef.func.__module__} {fixturedef.argname} {request.param_index}".encode())
    try:
        return (yield)
    finally:
        file.write_bytes(tests_seed)
