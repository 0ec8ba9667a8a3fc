"""Many zones on one another, and huge ones, on Porto: `python -m benchmarks.zones`.

Each case has a process of its own. Four routes are asked at once, while a fifth thread asks for `status`.
"""

import multiprocessing
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from benchmarks.common import NOW, open_engine, random_trips, report, resident_mb
from streamroute.messages import encode

_CENTRE = np.array([-8.61, 41.16])


def discs(radius_m: float, *, are_staggered: bool = False) -> list[dict[str, Any]]:
    centres = _CENTRE + np.random.default_rng(1).normal(0, 0.01, (1_000, 2))
    return [
        {"set": "s", "id": i, "circle": {"center": {"lon": lon, "lat": lat}, "radius_m": radius_m}}
        | ({"start": NOW + 10 * i, "end": NOW + 10 * i + 600} if are_staggered else {})
        for i, (lon, lat) in enumerate(centres.tolist())
    ]


def polygons(count: int, points: int) -> list[dict[str, Any]]:
    angles = np.linspace(0, 2 * np.pi, points)
    ring = 0.03 * np.column_stack([np.cos(angles), np.sin(angles)])
    centres = _CENTRE + np.random.default_rng(1).normal(0, 0.01, (count, 2))
    return [
        {"set": "s", "id": i, "geometry": {"type": "Polygon", "coordinates": [(centre + ring).round(8)]}}
        for i, centre in enumerate(centres)
    ]


CASES = {
    "1,000 circles of 3 km": lambda: discs(3_000),
    "1,000 circles of 10 km": lambda: discs(10_000),
    "1,000 circles of 3 km, each with its own times": lambda: discs(3_000, are_staggered=True),
    "1,000 polygons of 3 km": lambda: polygons(1_000, 24),
    "a polygon of 900,000 points": lambda: polygons(1, 900_000),
    "one of 1,100,000, which is refused": lambda: polygons(1, 1_100_000),
}


def measure(name: str) -> None:
    engine, network = open_engine("porto")
    trips = [trip | {"avoid_zones": ["s"], "timeout_s": 1} for trip in random_trips(network, 4, 0)]
    engine.update("zones", [zone | {"set": "warm"} for zone in discs(3_000)[:30] + polygons(1, 9)])
    for trip in trips:
        engine.query(trip | {"avoid_zones": ["warm"]})
    message = encode(CASES[name]())
    waits = []
    is_over = threading.Event()

    def keep_asking() -> None:
        while not is_over.is_set():
            started = time.perf_counter()
            engine.status()
            time.sleep(0.01)
            waits.append(time.perf_counter() - started - 0.01)

    with ThreadPoolExecutor(5) as pool:
        pool.submit(keep_asking)
        started = time.perf_counter()
        engine.update("zones", message)
        applied = time.perf_counter()
        replies = list(pool.map(engine.query, trips))
        answered = time.perf_counter()
        is_over.set()
    outcomes = ", ".join(sorted({reply.get("error", {}).get("code", reply["status"]) for reply in replies}))
    figures = f"{applied - started:.2f} s | {answered - applied:.2f} s: {outcomes} | {max(waits):.2f} s"
    report(name, f"{figures} | {resident_mb():.0f} MB")


if __name__ == "__main__":
    report("zones", "update | four routes | longest wait for `status` | memory")
    for case in CASES:
        process = multiprocessing.get_context("spawn").Process(target=measure, args=(case,))
        process.start()
        process.join()
