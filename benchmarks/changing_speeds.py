"""Routes at speeds that change, on Porto, beside Valhalla: `python -m benchmarks.changing_speeds`."""

import time
from datetime import UTC, datetime
from typing import Any

import numpy as np

from benchmarks.common import NOW, SAMPLES, compare, open_engine, random_nodes, report, storms, timed
from benchmarks.speeds import node_pairs, speed_messages
from streamroute.engine import ServiceEngine
from streamroute.engine.answers import parse_query
from streamroute.index import Network
from streamroute.messages import decode, encode
from streamroute.network import Spot
from streamroute.routing import MetricCache

TRIPS = 400
_SPREAD_S = 6 * 3600


def send_weeks(engine: ServiceEngine, network: Network) -> None:
    """Every road slows by its own share at the two rush hours, and each hour has noise of its own."""
    random = np.random.default_rng(3)
    hours = np.arange(168) % 24
    rush = np.exp(-(((hours - 8.5) / 1.5) ** 2)) + np.exp(-(((hours - 18) / 2) ** 2))
    free_kmh = 360 * network.roads.length / network.roads.link_duration.reshape(-1, 2).max(axis=1).clip(1)
    for roads in np.array_split(np.arange(network.road_count), network.road_count // 1_000):
        shares = (1 - random.uniform(0.1, 0.5, (len(roads), 1)) * rush) * random.normal(
            1, 0.03, (len(roads), 168)
        )
        weeks = (free_kmh[roads, None] * shares).clip(3, 130).round(1)
        entries = zip(roads.tolist(), node_pairs(network, roads), weeks, strict=True)
        items = [{"id": road, "edges": [pair], "week_kmh": week} for road, pair, week in entries]
        assert not engine.update("roads", encode(items)).rejected


def send_rain(engine: ServiceEngine, network: Network) -> None:
    """Showers drift across the city, and slow the traffic on about a third of it."""
    rain = storms(network, share=0.3)
    values = (np.array(rain["values"]) - 4) * 2.5 / 16
    assert not engine.update(
        "weather", rain | {"variable": "precipitation", "values": values.tolist()}
    ).rejected


def trips(network: Network, vehicle_type: str) -> list[dict[str, Any]]:
    places = [network.place(Spot(node)) for node in random_nodes(network, 2 * TRIPS).tolist()]
    departs = NOW + np.random.default_rng(1).integers(0, _SPREAD_S, TRIPS)
    return [
        {
            "id": i,
            "type": "route",
            "from": places[2 * i],
            "to": places[2 * i + 1],
            "depart": depart,
            "vehicle_type": vehicle_type,
        }
        for i, depart in enumerate(departs.tolist())
    ]


def settle(engine: ServiceEngine, query: dict[str, Any]) -> None:
    engine._world.profile(parse_query(query)[0]).network.shared(MetricCache).background.settle()


def valhalla_ms(queries: list[dict[str, Any]]) -> float:
    """With a departure time, which makes it search by time. It has no speeds but its own, and no weather."""
    from benchmarks.peers import valhalla_router

    router = valhalla_router.open_router(SAMPLES / "roads" / "porto.osm.pbf")
    requests = []
    for query in queries:
        is_truck = query["vehicle_type"] == "truck"
        text = (
            valhalla_router.truck_request([query["from"], query["to"]])
            if is_truck
            else valhalla_router.request(query, [])
        )
        leaves = datetime.fromtimestamp(query["depart"], UTC).strftime("%Y-%m-%dT%H:%M")
        request = decode(text) | {"exclude_polygons": [], "date_time": {"type": 1, "value": leaves}}
        requests.append(encode(request).decode())
    return float(np.median(timed(lambda text: valhalla_router.route(router, text), requests)[0]))


def measure_routes() -> None:
    engine, network = open_engine("porto")
    send_weeks(engine, network)
    send_rain(engine, network)
    for vehicle_type in "car", "truck":
        queries = trips(network, vehicle_type)
        texts = list(map(encode, queries))
        first = timed(engine.answer, texts, time.perf_counter)[0]
        for query in queries:
            engine.query(query)
            settle(engine, query)
        times, replies = timed(engine.answer, texts)
        assert sum(decode(reply)["status"] == "ok" for reply in replies) > 0.9 * TRIPS
        compare(f"a {vehicle_type}'s route", float(np.median(times)), "Valhalla", valhalla_ms(queries))
        report("its 99th percentile", f"{np.percentile(times, 99):.3g} ms")
        report("median while the periods' metrics are being made", f"{np.median(first):.3g} ms")


def measure_new_speeds() -> None:
    """From the message to the first route that uses it, on the wall clock."""
    engine, network = open_engine("porto")
    query = trips(network, "car")[0] | {"depart": NOW}
    times = []
    for message in speed_messages(network, "edges"):
        started = time.perf_counter()
        engine.update("roads", message)
        engine.query(query)
        times.append(1000 * (time.perf_counter() - started))
        settle(engine, query)
    report("10,000 new speeds, until a route has used them", f"{np.median(times):.0f} ms")


if __name__ == "__main__":
    measure_new_speeds()
    measure_routes()
