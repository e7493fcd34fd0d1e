"""What mail adds to the time that a coordinator waits for an assignment.

python -m benchmarks.mail
"""

import time
from contextlib import ExitStack
from tempfile import TemporaryDirectory

import numpy as np

from tests.support.console import PASSWORD, Visitor, invite
from tests.support.mail import PUBLIC, Mailbox
from tests.support.processes import Server
from tests.support.service import admin_http

ROUNDS, EACH = 10, 20


def coordinator(url):
    with admin_http(url) as http:
        http.post("/trials", json={"id": "knee", "arms": ["control", "drug"]}).raise_for_status()
        person = invite(http, "coordinator", "knee")
        http.put(f"/people/{person['id']}/email", json={"email": "nurse@example.org"}).raise_for_status()
    visitor = Visitor(url)
    visitor.fill(person["link"].removeprefix(PUBLIC), {"password": PASSWORD, "again": PASSWORD})
    return visitor


def seconds_to_confirm(visitor, participant_id):
    page = visitor.get("/console/trials/knee/confirm", participant_id=participant_id)
    started = time.perf_counter()
    reply = visitor.http.post(page.forms[-1]["action"], data=page.values, follow_redirects=False)
    assert reply.status_code == 303
    return time.perf_counter() - started


def main():
    with ExitStack() as stack:
        folder, mailbox = stack.enter_context(TemporaryDirectory()), stack.enter_context(Mailbox())
        cases = {"No mail": {}, "Server up": mailbox.settings, "Server down": Mailbox().settings}
        visitors = {}
        for number, (name, settings) in enumerate(cases.items()):
            visitors[name] = coordinator(stack.enter_context(Server(f"sqlite:///{folder}/{number}.db", **settings)).url)
        times = {name: [] for name in cases}
        for turn in range(ROUNDS):  # In turns, so that the machine's other work falls on all alike.
            for name, visitor in visitors.items():
                times[name] += [seconds_to_confirm(visitor, f"P{turn * EACH + each:04}") for each in range(EACH)]
        mailbox.wait("nurse@example.org", ROUNDS * EACH)
    print("| Case | Median, ms | Ratio | 95th percentile, ms | Ratio |\n|---|---|---|---|---|")
    base = np.percentile(times["No mail"], [50, 95])
    for name, seconds in times.items():
        found = np.percentile(seconds, [50, 95])
        cells = [f"{1000 * own:.1f} | {own / other:.2f}" for own, other in zip(found, base, strict=True)]
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
