"""Positions a second through Kafka, on Porto: from a client, through a tracker, into a router's answers.

It starts a stand-in broker, unless STREAMROUTE_TEST_KAFKA names a cluster.
"""

import asyncio
import contextlib
import os
import secrets
import tempfile
import time
from pathlib import Path

import numpy as np
import orjson

from benchmarks.common import network_path, open_engine, processor_s, random_nodes, report
from streamroute import Client
from streamroute.network.graph import Spot
from tests.kafka.brokers import noida_process
from tests.services.processes import Service

VEHICLES = 10_000
ROUNDS = 20
LIST_ITEMS = 2_000


def _payloads(homes: np.ndarray, start_s: float) -> list[bytes]:
    """Unkeyed lists. Each vehicle reports once a second, scattered by 10 m around a junction."""
    random = np.random.default_rng(1)
    fixes = []
    for second in range(ROUNDS):
        places = (homes + random.normal(0, 1e-4, homes.shape)).round(6).tolist()
        fixes += [
            {"id": f"van-{number}", "time": start_s + second, "lat": lat, "lon": lon}
            for number, (lon, lat) in enumerate(places)
        ]
    fixes[-1]["id"] = "last"
    return [orjson.dumps(fixes[first : first + LIST_ITEMS]) for first in range(0, len(fixes), LIST_ITEMS)]


async def _measure(url: str, prefix: str, pids: dict[str, int], homes: np.ndarray) -> str:
    """A row of the table."""
    payloads = _payloads(homes, round(time.time()) - ROUNDS)
    async with Client(url, prefix=prefix) as client:
        trips = []
        for _ in range(50):
            started = time.perf_counter()
            await client.ask({"type": "status"})
            trips.append(time.perf_counter() - started)
        started = time.perf_counter()
        before_s = {name: processor_s(pid) for name, pid in pids.items()}
        for payload in payloads:
            await client.publish("positions", payload)
        # A query waits up to 2 s for earlier updates, so a quick answer shows that all have been applied.
        is_behind = True
        while is_behind:
            asked = time.perf_counter()
            reply = await client.ask({"type": "position", "vehicle": "last"})
            is_behind = reply["status"] != "ok" or time.perf_counter() - asked > 1.5
        count = VEHICLES * ROUNDS
        rate = count / (time.perf_counter() - started)
        costs = (
            f"{name} {1e6 * (processor_s(pid) - before_s[name]) / count:.1f}" for name, pid in pids.items()
        )
    return f"{rate:,.0f} | {', '.join(costs)} | {1000 * np.median(trips):.0f}"


def main() -> None:
    _, network = open_engine("porto")
    homes = np.array([network.xy(Spot(int(node))) for node in random_nodes(network, VEHICLES)])
    print("| roles | positions a second | processor time for each, µs | idle round trip, ms |")
    print("|---|---|---|---|")
    for roles in ["all"], ["tracker", "router"]:
        with contextlib.ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            prefix = secrets.token_hex(4)
            others = {"client": os.getpid()}
            if not (url := os.environ.get("STREAMROUTE_TEST_KAFKA")):
                url, others["broker"] = stack.enter_context(noida_process(folder / "noida"))
            pids = {}
            for role in roles:
                options = network_path("porto"), "--bus", url, "--prefix", prefix, "--role", role
                service = Service(folder / f"{role}.log", options, {})
                stack.callback(service.process.wait)
                stack.callback(service.process.terminate)
                service.wait_until_ready()
                pids[role] = service.process.pid
            report(" and ".join(roles), asyncio.run(_measure(url, prefix, pids | others, homes)))


if __name__ == "__main__":
    main()
