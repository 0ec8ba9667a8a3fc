"""Weather routes, forecast updates and memory on New York, and cached `avoid` sets on Porto."""

from collections import Counter

import numpy as np
import orjson

from benchmarks.common import GALE, compare, open_engine, random_trips, report, resident_mb, storms, timed
from benchmarks.dijkstra import Dijkstra
from streamroute.engine import ServiceEngine, compile_kernels
from streamroute.routing import MetricCache

TRIPS = 1000
TURN = 50


def updates(engine: ServiceEngine, wind: dict) -> None:
    def apply(message: bytes) -> None:
        assert engine.update("weather", message).applied
        engine._world.forecasts.take_changed_leaves()

    for variable in "wind_speed", "wind_gust", "temperature", "precipitation":
        apply(orjson.dumps(wind | {"variable": variable}))
    values = np.array(wind["values"])
    (lon, lat) = np.meshgrid(wind["grid"]["lon"], wind["grid"]["lat"])
    radius_m = float(engine._world.forecasts.layers("wind_speed", None)[0].sites.radius_m[0])

    def some_sites(seed: int) -> bytes:
        chosen = np.random.default_rng(seed).choice(lon.size, lon.size // 100, replace=False)
        sites = {"lon": lon.flat[chosen].tolist(), "lat": lat.flat[chosen].tolist()}
        return orjson.dumps(
            wind
            | {
                "grid": None,
                "sites": sites,
                "radius_m": radius_m,
                "values": (values[:, chosen] + seed + 1).round(1).tolist(),
            }
        )

    full = np.median(
        timed(apply, [orjson.dumps(wind | {"values": (values + i + 1).round(1).tolist()}) for i in range(9)])[
            0
        ]
    )
    part = np.median(timed(apply, map(some_sites, range(50)))[0])
    report(
        "update of a scattered 1% of the sites", f"{part:.2f} ms; all sites {full:.1f} ms; {part / full:.1%}"
    )


def first_pass(engine: ServiceEngine, trips: list[dict]) -> None:
    """While slow searches are still paying for the metrics of the forecast's steps."""
    times = timed(engine.answer, [orjson.dumps(trip | {"weather": GALE, "wait": True}) for trip in trips])[0]
    engine._world.network.shared(MetricCache).background.settle()
    report("the first trips under a new forecast, with waiting", spread(times))


def spread(times: np.ndarray) -> str:
    return f"{np.median(times):.2f} ms; {np.percentile(times, 99):.3g} ms"


def routes(engine: ServiceEngine, trips: list[dict]) -> None:
    plain = [engine.query(trip)["routes"][0]["duration_s"] for trip in trips]
    trips = [trip | {"weather": GALE} for trip in trips]
    dijkstra = Dijkstra(engine)
    ours, waiting, baseline, encoded, found = [], [], [], [], []
    for first in range(0, len(trips), TURN):
        some = trips[first : first + TURN]
        for times, results, work, inputs in (
            (ours, encoded, engine.answer, map(orjson.dumps, some)),
            (waiting, [], engine.answer, (orjson.dumps(trip | {"wait": True}) for trip in some)),
            (baseline, found, dijkstra, map(dijkstra.prepare, some)),
        ):
            taken, given = timed(work, inputs)
            times.extend(taken)
            results.extend(given)
    ours, baseline = np.array(ours), np.array(baseline)
    replies = list(map(orjson.loads, encoded))
    durations = [reply["routes"][0]["duration_s"] if reply["status"] == "ok" else None for reply in replies]
    for reply, mine, theirs in zip(replies, durations, found, strict=True):
        assert theirs is None or reply["status"] == "error" or not reply["optimal"] or mine <= theirs
    is_detour = np.array(
        [mine is not None and mine > free for mine, free in zip(durations, plain, strict=True)]
    )
    outcomes = Counter(reply["status"] if reply.get("optimal", True) else "unproved" for reply in replies)
    report("replies", f"{dict(outcomes)}, of which {is_detour.sum()} detours")
    report("all routes, median and 99th percentile", spread(ours))
    report("with waiting", spread(np.array(waiting)))
    compare("all routes, median", np.median(ours), "Dijkstra", np.median(baseline))
    compare("detours, median", np.median(ours[is_detour]), "Dijkstra", np.median(baseline[is_detour]))
    compare(
        "with waiting, 99th percentile", np.percentile(waiting, 99), "Dijkstra's median", np.median(baseline)
    )
    report("proved optimal or impossible", f"{(outcomes['ok'] + outcomes['no_route']) / len(trips):.1%}")
    missed = sum(
        mine is not None and (theirs is None or theirs > mine)
        for mine, theirs in zip(durations, found, strict=True)
    )
    report("routes that Dijkstra misses or gets slower", str(missed))


def avoiding() -> None:
    engine, network = open_engine("porto")
    trips = random_trips(network, TRIPS)
    plain, avoids = (
        np.median(timed(engine.answer, [orjson.dumps(trip | fields) for trip in trips])[0])
        for fields in ({}, {"avoid": ["motorway"]})
    )
    report(
        "Porto, avoiding motorways, median",
        f"{avoids:.3f} ms; plain {plain:.3f} ms; {avoids / plain:.2f}x as long",
    )


def main() -> None:
    compile_kernels()
    engine, network = open_engine("new-york")
    updates(engine, storms(network))
    for share in 0.02, 0.1:
        report("storms on", f"{share:.0%} of the junctions")
        engine.update("weather", storms(network, share))
        first_pass(engine, random_trips(network, TRIPS, seed=2))
        routes(engine, random_trips(network, TRIPS))
    report("peak resident memory, 48 hours of four variables", f"{resident_mb():.0f} MB")
    avoiding()


if __name__ == "__main__":
    main()
