"""Replicas run a site's stock out, and are killed as they do. The tests run it briefly, and the benchmark at length."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from iabtrial.client import Client
from iabtrial.errors import Conflict
from tests.support.blinded import ARMS, kit_list
from tests.support.processes import ADMIN_TOKEN, Server, iabtrial
from tests.support.redcap import wait_for


def run_stock_out(database_url, replicas, clients, per_arm, kills):
    """Two clients ask for each participant, and every fifth loses a kit. Gives the numbers assigned and dispensed."""
    servers = [Server(database_url) for _ in range(replicas)]
    with ExitStack() as stack:
        for server in servers:
            server.launch()
            stack.push(server)
        urls = [server.wait_until_ready().url for server in servers]
        connections = [stack.enter_context(Client(url, ADMIN_TOKEN, retry_seconds=180)) for url in urls]
        admin, kits = connections[0], kit_list(per_arm, sites=["North"])
        admin.create_trial({"id": "load", "arms": ARMS, "blinding": "double", "policy": "uniform"})
        admin.load_kits("load", kits)
        told, requests = {}, itertools.count()

        def work():
            while (request := next(requests)) < 4 * len(kits):
                client, who = connections[request % replicas], f"P{request // 2}"
                try:
                    kit = client.assign("load", who, site="North").kit
                    told.setdefault(who, set()).add(kit)
                    if request % 10 == 0:
                        told[who].add(client.dispense("load", who, "Lost", last_kit=kit, last_kit_was="lost").kit)
                except Conflict as refusal:
                    assert refusal.details["out_of_stock"]
                    return

        with ThreadPoolExecutor(clients) as pool:
            workers = [pool.submit(work) for _ in range(clients)]
            for number in range(kills):
                goal = (number + 1) * per_arm // (kills + 1)
                wait_for(lambda goal=goal: len(told) >= goal, 180)
                assert not all(worker.done() for worker in workers), "the stock ran out before a kill"
                servers[number % replicas].kill()
                servers[number % replicas].start()
            for worker in workers:
                worker.result()

        held = {each.participant_id: each.kits for each in admin.participants("load")}
        assert {who: set(codes) for who, codes in held.items()} == told
        dispensed = [code for codes in held.values() for code in codes]
        assert len(set(dispensed)) == len(dispensed)
        left = [kit for kit in admin.kits("load") if kit.status == "in_stock"]
        assert sorted([*dispensed, *(kit.code for kit in left)]) == sorted(kit["code"] for kit in kits)
        assert len({kit.arm for kit in left}) < len(ARMS), "no arm ran out"
        arm_of = {kit["code"]: kit["arm"] for kit in kits}
        drawn = {e.data["participant_id"]: {e.data["arm"]} for e in admin.audit("load", kind="assigned")}
        assert {who: {arm_of[code] for code in codes} for who, codes in held.items()} == drawn
        verified = iabtrial("verify", "load", database_url=database_url)
        assert verified.returncode == 0, verified.stderr
        return len(held), len(dispensed)
