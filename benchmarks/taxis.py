"""Travel times against real taxis: the trips are replayed in order, and each is predicted before it starts.

python -m benchmarks.taxis [TRIPS.csv.gz]
"""

import csv
import gzip
import importlib.util
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import orjson
import shapely

from benchmarks.common import SAMPLES, network_path, report
from streamroute import Engine
from streamroute.earth import metres_per_degree
from streamroute.messages import parse_time

INTERVAL_S = 15
LEAST_S = 120
LEAST_M = 500
LENGTHS = 0.8, 1.25
"""A trip follows a route if its length is between these multiples of the route's."""
SCALE = metres_per_degree(41.16)


class Trip(NamedTuple):
    start: int
    taxi: str
    points: list[list[float]]

    @property
    def seconds(self) -> int:
        return INTERVAL_S * (len(self.points) - 1)

    @property
    def ends(self) -> dict:
        return {
            end: {"lon": lon, "lat": lat}
            for end, (lon, lat) in (("from", self.points[0]), ("to", self.points[-1]))
        }

    def follows(self, route_m: float) -> bool:
        driven_m = shapely.LineString(np.array(self.points) * SCALE).length
        return route_m >= LEAST_M and LENGTHS[0] <= driven_m / route_m <= LENGTHS[1]


class Prediction(NamedTuple):
    taken_s: float
    predicted_s: float
    is_in_range: bool = False


def read_trips(path: Path) -> list[Trip]:
    with gzip.open(path, "rt") as file:
        rows = [row for row in csv.DictReader(file) if row["MISSING_DATA"] == "False"]
    return sorted(Trip(int(row["TIMESTAMP"]), row["TAXI_ID"], orjson.loads(row["POLYLINE"])) for row in rows)


def replay(network: Path, trips: list[Trip], *, learn_speeds: bool, every: int = 1) -> list[Prediction]:
    """Of the trips that follow their predicted route. The engine has only the fixes from before each."""
    fixes = [
        {"id": trip.taxi, "time": trip.start + INTERVAL_S * step, "lon": lon, "lat": lat}
        for trip in trips
        for step, (lon, lat) in enumerate(trip.points)
    ]
    fixes.sort(key=lambda fix: fix["time"])
    times = np.array([fix["time"] for fix in fixes])
    now = trips[0].start
    engine = Engine(network, clock=lambda: now, learn_speeds=learn_speeds)
    predictions = []
    sent = 0
    for index, trip in enumerate(trips):
        now = trip.start
        due = int(times.searchsorted(now))
        engine.update("positions", fixes[sent:due])
        sent = due
        if index % every or trip.seconds < LEAST_S:
            continue
        reply = engine.query({"id": index, "type": "route", "vehicle_type": "car", **trip.ends})
        if reply["status"] == "ok" and trip.follows((route := reply["routes"][0])["distance_m"]):
            first, last = map(parse_time, route["arrive_range"])
            predictions.append(
                Prediction(trip.seconds, route["duration_s"], first <= now + trip.seconds <= last)
            )
    return predictions


def by_osrm(trips: list[Trip]) -> list[Prediction]:
    from benchmarks.peers import osrm_router

    router = osrm_router.open_router(SAMPLES / "roads/porto.osm.pbf")
    predictions = []
    for trip in trips:
        if trip.seconds >= LEAST_S and (reply := osrm_router.route(router, trip.ends)):
            route = reply["routes"][0]
            if trip.follows(route["distance"]):
                predictions.append(Prediction(trip.seconds, route["duration"]))
    return predictions


def median_error(predictions: list[Prediction]) -> float:
    return float(np.median([abs(each.predicted_s / each.taken_s - 1) for each in predictions]))


def share_in_range(predictions: list[Prediction]) -> float:
    return float(np.mean([each.is_in_range for each in predictions]))


def describe(predictions: list[Prediction]) -> str:
    ratio = np.median([each.taken_s / each.predicted_s for each in predictions])
    return f"{len(predictions)} trips; median error {median_error(predictions):.1%}; taken {ratio:.2f}x"


def main() -> None:
    trips = read_trips(Path(sys.argv[1]) if sys.argv[1:] else SAMPLES / "positions/porto-taxi-trips.csv.gz")
    for name, learns in ("learning", True), ("not learning", False):
        predictions = replay(network_path("porto"), trips, learn_speeds=learns)
        report(name, f"{describe(predictions)}; {share_in_range(predictions):.0%} within arrive_range")
    report("OSRM", describe(by_osrm(trips)) if importlib.util.find_spec("osrm") else "not installed")


if __name__ == "__main__":
    main()
