"""The service against bare aiomqtt, through Mosquitto: `python -m benchmarks.mqtt`.

Positions are queued in the broker while the consumer is paused, so the publisher sets no limit.
"""

import asyncio
import multiprocessing
import os
import signal
import socket
import statistics
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing.synchronize import Event
from pathlib import Path
from typing import Any

import aiomqtt
import numpy as np
import orjson

from benchmarks.common import NOW, open_engine, processor_s, random_nodes
from streamroute.bus.settings import bus_settings
from streamroute.network.graph import Spot
from streamroute_services.mqtt.service import running_router
from tests.brokers import Mosquitto

POSITIONS = 10_000
VEHICLES = 2_000
QUERIES = 300
ROUNDS = 5
_spawn = multiprocessing.get_context("spawn")


def connect(port: int) -> aiomqtt.Client:
    return aiomqtt.Client(
        "127.0.0.1",
        port,
        protocol=aiomqtt.ProtocolVersion.V5,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )


async def bare(port: int, ready: Event, taken: Any) -> None:
    async with connect(port) as client:
        await client.subscribe([("bare/positions", 1), ("bare/queries", 1)])
        ready.set()
        async for message in client.messages:
            if message.topic.value == "bare/queries":
                await client.publish("bare/replies/default", message.payload, 1)
            else:
                taken.value += 1


async def stored(port: int, ready: Event, taken: Any) -> None:
    settings = bus_settings(f"mqtt://127.0.0.1:{port}", prefix="stored")
    with tempfile.TemporaryDirectory() as folder:
        async with running_router(open_engine("porto")[0], settings, state=Path(folder)) as router:
            ready.set()
            while True:
                taken.value = router.health()["updates"]["applied"]
                await asyncio.sleep(0.01)


def consume(name: str, *arguments: Any) -> None:
    try:
        asyncio.run({"bare": bare, "stored": stored}[name](*arguments))
    except KeyboardInterrupt:
        return


@contextmanager
def consumer(name: str, port: int) -> Iterator[tuple[int, Any]]:
    """Gives its process id and its count of positions."""
    ready = _spawn.Event()
    taken = _spawn.RawValue("q", 0)
    process = _spawn.Process(target=consume, args=(name, port, ready, taken))
    process.start()
    assert process.pid
    try:
        if not ready.wait(300):
            raise SystemExit(f"the {name} consumer did not start")
        yield process.pid, taken
    finally:
        os.kill(process.pid, signal.SIGCONT)
        os.kill(process.pid, signal.SIGINT)
        process.join()


async def rates(client: aiomqtt.Client, name: str, pid: int, taken: Any, fixes: list[bytes]) -> np.ndarray:
    """For a second of the clock, and for a second of the consumer's processor time, which load sways less."""
    goal = taken.value + len(fixes)
    os.kill(pid, signal.SIGSTOP)
    for first in range(0, len(fixes), 10):
        await asyncio.gather(
            *(client.publish(f"{name}/positions", fix, 1) for fix in fixes[first : first + 10])
        )
    began = time.perf_counter()
    used = processor_s(pid)
    os.kill(pid, signal.SIGCONT)
    async with asyncio.timeout(300):
        while taken.value < goal:  # noqa: ASYNC110
            await asyncio.sleep(0.005)
    return len(fixes) / np.array([time.perf_counter() - began, processor_s(pid) - used])


async def round_trip_ms(client: aiomqtt.Client, name: str, query: bytes) -> float:
    times = []
    for _ in range(QUERIES):
        began = time.perf_counter()
        await client.publish(f"{name}/queries", query, 1)
        await anext(client.messages)
        times.append(1000 * (time.perf_counter() - began))
    return statistics.median(times)


async def measure(port: int) -> None:
    _, network = open_engine("porto")
    nodes = random_nodes(network, VEHICLES)
    places = np.array([network.xy(Spot(int(node))) for node in nodes])
    ends = network.node_ids(nodes[:2])
    query = orjson.dumps({"id": 1, "type": "route", "from": {"node": ends[0]}, "to": {"node": ends[1]}})
    chance = np.random.default_rng(1)
    with consumer("bare", port) as plain, consumer("stored", port) as service:
        async with connect(port) as client:
            await client.subscribe("+/replies/default", 1)
            for turn in range(ROUNDS + 1):
                fixes = [
                    orjson.dumps(
                        {"id": f"v{vehicle}", "time": NOW - 900 + 20 * turn + step, "lat": lat, "lon": lon}
                    )
                    for step in range(POSITIONS // VEHICLES if turn else 1)
                    for vehicle, (lon, lat) in enumerate(
                        (places + chance.normal(0, 1e-4, places.shape)).tolist()
                    )
                ]
                theirs = await rates(client, "bare", *plain, fixes)
                ours = await rates(client, "stored", *service, fixes)
                echo = await round_trip_ms(client, "bare", query)
                trip = await round_trip_ms(client, "stored", query)
                if turn:  # the first loads the kernels
                    for unit, a, b in zip(("second", "processor second"), theirs, ours, strict=True):
                        print(f"positions a {unit}: bare {a:,.0f}, stored {b:,.0f} ({b / a:.0%})")
                    print(f"median round trip: echo {echo:.2f} ms, route {trip:.2f} ms")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        broker = Mosquitto(Path(folder), [])
        broker.start()
        try:
            asyncio.run(measure(broker.port))
        finally:
            broker.kill()


if __name__ == "__main__":
    main()
