"""Prints pip constraints that hold each of a user's dependencies at its lower bound in pyproject.toml."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
requirements = list(project["dependencies"])
for extra in sorted(extras.keys() - {"test", "benchmark"}):
    requirements += extras[extra]

for requirement in requirements:
    bounded = re.match(r"(?P<name>[\w.-]+)(\[.*\])?>=(?P<version>[\d.]+)", requirement)
    if bounded is None:
        raise SystemExit(f"Give {requirement!r} a lower bound in pyproject.toml.")
    print(f"{bounded['name']}=={bounded['version']}")
