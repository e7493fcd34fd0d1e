from copy import deepcopy
from functools import reduce
from operator import getitem

import pytest

from tests.release.surface import breaks, current, recorded

SCHEMAS = ("openapi", "components", "schemas")
GONE = object()


def test_no_route_flag_or_name_is_removed_or_narrowed():
    assert breaks(recorded(), current()) == []


def test_every_addition_is_recorded():
    additions = [each for each in breaks(current(), recorded()) if "is gone" in each or " lost " in each]
    assert additions == [], "Run: python -m tests.release.surface"


@pytest.mark.parametrize(
    ("path", "value", "expected"),
    [
        (("openapi", "paths", "/outcome"), GONE, "POST /outcome is gone"),
        ((*SCHEMAS, "Assignment", "properties", "arm"), GONE, "201 lost arm"),
        ((*SCHEMAS, "Assignment", "properties", "arm", "type"), "integer", "arm can now be integer"),
        ((*SCHEMAS, "Enrolment", "required"), ["participant_id", "site"], "now needs site"),
        ((*SCHEMAS, "Design", "properties", "arms", "maxItems"), 10, "arms takes fewer values"),
        ((*SCHEMAS, "Design", "properties", "mode", "enum"), ["live"], "mode takes fewer values"),
        ((*SCHEMAS, "Design", "properties", "mode", "default"), "simulation", "mode has another default"),
        (("names", "iabtrial.client.Client.assign"), GONE, "Client.assign is gone"),
        (("names", "iabtrial.client.Client.assign", "trial_id"), [2, "required"], "moved trial_id"),
        (("names", "iabtrial design", "--report"), GONE, "iabtrial design lost --report"),
        (("names", "iabtrial serve", "--mode"), [None, "required"], "iabtrial serve now needs --mode"),
        (("names", "iabtrial serve", "--mode"), [None, "None"], None),
        ((*SCHEMAS, "Assignment", "properties", "kit"), {"type": "string"}, None),
        ((*SCHEMAS, "Design", "properties", "arms", "maxItems"), 1000, None),
    ],
)
def test_the_check_tells_a_break_from_an_addition(path, value, expected):
    old = recorded()
    new = deepcopy(old)
    parent = reduce(getitem, path[:-1], new)
    if value is GONE:
        del parent[path[-1]]
    else:
        parent[path[-1]] = value
    found = breaks(old, new)
    assert expected in " ".join(found) if expected else not found
