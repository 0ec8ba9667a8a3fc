"""Routes a second and their tail, as a user of a running service feels them, while positions stream.

The service is one `serve --http` process on Porto, with Mosquitto. OSRM's own server is measured too if
its package is installed, or if OSRM_PACKAGE names that package's folder. Everything is on loopback.

Each client sends its next query when it has its reply. The clients use bare sockets, so that they leave
the cores to the servers, and share a process whose cost is given.
"""

import asyncio
import contextlib
import itertools
import multiprocessing
import os
import re
import struct
import tempfile
import time
from collections.abc import Awaitable, Callable, Iterator
from pathlib import Path

import numpy as np
import orjson

from benchmarks.common import SAMPLES, network_path, open_engine, processor_s, random_nodes, report, storms
from benchmarks.peers import osrm_server
from streamroute import Client
from tests.brokers import Mosquitto, reserved_port
from tests.services.processes import Service

SECONDS = 4
CLIENTS = 1, 8
TRIPS = 1_000
VEHICLES = 10_000
POSITIONS_A_SECOND = 1_000
LIST_ITEMS = 100
_WARM_UP_QUERIES = 100
_MOST_S = 300
_RULE = [{"variable": "wind_speed", "above": 40}]
_LENGTH = re.compile(rb"content-length: *(\d+)", re.IGNORECASE)
_ROUTE = re.compile(rb'"status":"ok"|"code":"Ok"')

Trip = list[list[float]]
"""The longitude and latitude of each end."""
Ask = Callable[[Trip], Awaitable[bytes]]
Connect = Callable[[], contextlib.AbstractAsyncContextManager[Ask]]


def _query(trip: Trip, **fields: object) -> bytes:
    origin, target = ({"lon": lon, "lat": lat} for lon, lat in trip)
    return orjson.dumps({"id": 1, "type": "route", "from": origin, "to": target, "weather": _RULE, **fields})


def _post_query(trip: Trip) -> bytes:
    body = _query(trip)
    return b"POST /queries HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body)


def _get_route(trip: Trip) -> bytes:
    places = ";".join(f"{lon},{lat}" for lon, lat in trip)
    path = f"/route/v1/driving/{places}?overview=full&geometries=geojson&generate_hints=false"
    return f"GET {path} HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n".encode()


def _over_http(port: int, request: Callable[[Trip], bytes]) -> Connect:
    @contextlib.asynccontextmanager
    async def connect():
        reader, writer = await asyncio.open_connection("127.0.0.1", port)

        async def ask(trip: Trip) -> bytes:
            nonlocal reader, writer
            try:
                writer.write(request(trip))
                head = await reader.readuntil(b"\r\n\r\n")
            except (asyncio.IncompleteReadError, ConnectionError):  # OSRM hangs up after 512 requests
                writer.close()
                reader, writer = await asyncio.open_connection("127.0.0.1", port)
                writer.write(request(trip))
                head = await reader.readuntil(b"\r\n\r\n")
            return await reader.readexactly(int(_LENGTH.search(head)[1]))

        try:
            yield ask
        finally:
            writer.close()

    return connect


def _over_mqtt(port: int) -> Connect:
    """MQTT 3.1.1, at QoS 1 both ways."""
    names = map("load-{}".format, itertools.count())

    def text(words: str) -> bytes:
        return struct.pack(">H", len(words)) + words.encode()

    def packet(kind: int, body: bytes) -> bytes:
        size = len(body)
        return bytes([kind, size] if size < 128 else [kind, size % 128 + 128, size // 128]) + body

    @contextlib.asynccontextmanager
    async def connect():
        name = next(names)
        reader, writer = await asyncio.open_connection("127.0.0.1", port)

        async def read() -> tuple[int, bytes]:
            kind, digit = await reader.readexactly(2)
            size = digit % 128
            shift = 7
            while digit >= 128:
                [digit] = await reader.readexactly(1)
                size += digit % 128 << shift
                shift += 7
            return kind >> 4, await reader.readexactly(size)

        async def ask(trip: Trip) -> bytes:
            writer.write(packet(0x32, text("streamroute/queries") + b"\0\1" + _query(trip, reply_to=name)))
            await read()  # the broker's acknowledgement
            kind, body = await read()
            assert kind == 3, "a reply was due"
            number_at = 2 + int.from_bytes(body[:2])
            writer.write(packet(0x40, body[number_at : number_at + 2]))
            return body[number_at + 2 :]

        with contextlib.closing(writer):
            writer.write(packet(0x10, text("MQTT") + b"\4\2\0\0" + text(name)))
            await read()
            writer.write(packet(0x82, b"\0\1" + text(f"streamroute/replies/{name}") + b"\1"))
            await read()
            yield ask

    return connect


async def _load(connect: Connect, clients: int, trips: list[Trip], pids: list[int]) -> str:
    """The cells of a row. A trip that has no route counts, but few may be such."""
    due = itertools.cycle(trips)
    times_ms = []
    routes = 0

    async def keep_asking(ask: Ask, until: float) -> None:
        nonlocal routes
        while (began := time.perf_counter()) < until:
            reply = await ask(next(due))
            times_ms.append(1000 * (time.perf_counter() - began))
            routes += bool(_ROUTE.search(reply[:100] + reply[-100:]))
            assert b'"lag_s"' not in reply[-100:], "the service fell behind its positions"

    async with contextlib.AsyncExitStack() as stack, asyncio.timeout(30):
        askers = [await stack.enter_async_context(connect()) for _ in range(clients)]
        for trip in trips[-_WARM_UP_QUERIES:]:
            await askers[0](trip)
        used_s = np.array([*map(processor_s, pids)])
        began = time.perf_counter()
        await asyncio.gather(*(keep_asking(ask, began + SECONDS) for ask in askers))
        rate = len(times_ms) / (time.perf_counter() - began)
        costs_ms = 1000 * (np.array([*map(processor_s, pids)]) - used_s) / len(times_ms)
    assert routes > 0.95 * len(times_ms), f"only {routes} of {len(times_ms)} replies had a route"
    median, tail = np.percentile(times_ms, (50, 99))
    server, *broker, generator = map("{:.2f}".format, costs_ms)
    costs = f"{server}, {broker[0] if broker else '-'}, {generator}"
    return f"{clients} | {rate:,.0f} | {median:.1f}; {tail:.1f} | {costs}"


async def _stream(url: str, homes: np.ndarray) -> None:
    """The vehicles report in turn, scattered by 10 m around their junctions."""
    random = np.random.default_rng(1)
    began = time.monotonic()
    async with Client(url) as client:
        for sent in range(0, _MOST_S * POSITIONS_A_SECOND, LIST_ITEMS):
            await asyncio.sleep(began + sent / POSITIONS_A_SECOND - time.monotonic())
            first = sent % VEHICLES
            places = homes[first : first + LIST_ITEMS] + random.normal(0, 1e-4, (LIST_ITEMS, 2))
            now = round(time.time(), 3)
            fixes = [
                {"id": f"van-{number}", "time": now, "lat": lat, "lon": lon}
                for number, (lon, lat) in enumerate(places.round(6).tolist(), first)
            ]
            await client.publish("positions", fixes)


@contextlib.contextmanager
def _streaming(url: str, homes: np.ndarray) -> Iterator[None]:
    sender = multiprocessing.get_context("fork").Process(target=lambda: asyncio.run(_stream(url, homes)))
    sender.start()
    try:
        yield
        assert sender.is_alive(), "the positions stopped"
    finally:
        sender.kill()
        sender.join()


async def _prepare(url: str, forecast: dict, homes: np.ndarray) -> None:
    fleet = [
        {"id": f"van-{number}", "lon": lon, "lat": lat} for number, (lon, lat) in enumerate(homes.tolist())
    ]
    async with Client(url) as client:
        await client.publish("weather", forecast | {"start": time.time() // 3600 * 3600})
        await client.publish("positions", fleet)
        await client.ask({"type": "status"})


def main() -> None:
    _, network = open_engine("porto")
    places = network.shapes.node_xy[random_nodes(network, VEHICLES)]
    trips = (places[: 2 * TRIPS] + np.random.default_rng(2).normal(0, 1e-4, (2 * TRIPS, 2))).round(6)

    def measure(way: str, connect: Connect, *pids: int) -> None:
        for clients in CLIENTS:
            load = _load(connect, clients, trips.reshape(-1, 2, 2).tolist(), [*pids, os.getpid()])
            report(way, asyncio.run(load))

    print("| way | clients | a second | ms | processor ms: server, broker, clients |\n|---|---|---|---|---|")
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker = Mosquitto(folder, [])
        broker.start()
        stack.callback(broker.kill)
        port = reserved_port()
        options = network_path("porto"), "--bus", broker.url, "--http", f"127.0.0.1:{port}"
        service = Service(folder / "service.log", options, {})
        stack.callback(service.process.wait)
        stack.callback(service.process.terminate)
        service.wait_until_ready()
        wind = storms(network, hours=6)
        # Below a car's own limit too, so that every row has the routes that OSRM has.
        wind["values"] = [[value / 2 for value in step] for step in wind["values"]]
        asyncio.run(_prepare(broker.url, wind, places))
        stack.enter_context(_streaming(broker.url, places))
        pids = service.process.pid, broker.pid
        measure("`route` on MQTT", _over_mqtt(broker.port), *pids)
        measure("`POST /queries`", _over_http(port, _post_query), *pids)
        measure("`GET /route/v1`", _over_http(port, _get_route), *pids)
    if osrm_server.package():
        with osrm_server.running(SAMPLES / "roads/porto.osm.pbf") as (port, pid):
            measure("`osrm-routed`", _over_http(port, _get_route), pid)


if __name__ == "__main__":
    main()
