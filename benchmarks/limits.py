"""Each limit of docs/protocol.md in a process of its own, under a cap on memory and time.

Meanwhile another thread asks for `status` and a plain route, and sends a position. Times are by the wall
clock, since waiting is the subject. A first run also compiles kernels, so repeat it.
Give names to run only those cases.
"""

import argparse
import resource
import subprocess
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import orjson

from benchmarks.common import GALE, NOW, open_engine, random_nodes, random_trips, resident_mb, storms
from benchmarks.fleet import positions
from streamroute.messages import limits

TIMEOUT_S = 1
PAUSE_S = 0.02
CASES: dict[str, tuple[Callable[["Trial"], None], dict[str, Any]]] = {}


class Trial:
    def __init__(self, name: str, options: dict[str, Any]) -> None:
        self.name = name
        self.engine, self.network = open_engine("porto", **options)
        self.trip = random_trips(self.network, 1, 0)[0]
        self._others = [
            lambda: self.engine.query({"id": 1, "type": "status"})["status"] == "ok",
            lambda: self.engine.query(self.trip)["status"] != "error",
            lambda: self.engine.update("positions", {"id": "probe", **self.trip["from"]}).applied == 1,
        ]
        assert all(other() for other in self._others)

    def places(self, count: int, seed: int = 1) -> list[dict[str, float]]:
        xy = self.network.shapes.node_xy[random_nodes(self.network, count, seed)]
        return [{"lon": lon, "lat": lat} for lon, lat in xy.tolist()]

    def load(self, kind: str, message: Any) -> None:
        """Not measured."""
        assert self.engine.update(kind, message).applied

    def send(self, step: str, kind: str, *messages: Any) -> None:
        self.send_each(step, kind, [one if isinstance(one, bytes) else orjson.dumps(one) for one in messages])

    def send_each(self, step: str, kind: str, payloads: Iterable[bytes]) -> None:
        with self.measuring(step) as outcomes:
            for payload in payloads:
                result = self.engine.update(kind, payload)
                outcomes.update(applied=result.applied)
                outcomes.update(notice["error"]["code"] for notice in result.rejected)

    def ask(self, step: str, kind: str, **fields: Any) -> None:
        payload = orjson.dumps({"id": 1, "type": kind, "timeout_s": TIMEOUT_S, **fields})
        with self.measuring(step, fields.get("timeout_s", TIMEOUT_S)) as outcomes:
            reply = self.engine.answer(payload)
            is_error = b'"status":"error"' in reply[:40]
            outcomes[orjson.loads(reply)["error"]["code"] if is_error else "answered"] += 1

    def drive(self, step: str, kind: str = "route", **fields: Any) -> None:
        self.ask(step, kind, **{"from": self.trip["from"], "to": self.trip["to"]} | fields)

    @contextmanager
    def measuring(self, step: str, timeout_s: float | None = None) -> Iterator[Counter[str]]:
        outcomes = Counter[str]()
        waits = [0.0]
        is_done = threading.Event()

        def bother() -> None:
            # A wait counts from when the call was due, since this thread may not even get to run.
            due = started
            while True:
                for other in self._others:
                    outcomes.update({"OTHERS FAILED": not other()})
                    waits.append(time.monotonic() - due)
                    due = time.monotonic()
                due += PAUSE_S
                if is_done.wait(PAUSE_S):
                    waits.append(time.monotonic() - due)
                    return

        thread = threading.Thread(target=bother)
        started = time.monotonic()
        thread.start()
        try:
            yield outcomes
            seconds = time.monotonic() - started
        finally:
            is_done.set()
            thread.join()
        overrun = f"{max(seconds - timeout_s, 0):.2f}" if timeout_s else ""
        outcome = ", ".join(f"{count:,} {name}" for name, count in outcomes.items() if count)
        figures = f"{seconds:.2f} | {resident_mb():,.0f} | {overrun} | {max(waits):.2f}"
        print(f"| {self.name}: {step} | {figures} | {outcome} |", flush=True)


def case(**options: Any) -> Callable[[Callable[[Trial], None]], None]:
    """`options` are the engine's."""
    return lambda run: CASES.update({run.__name__: (run, options)})


def filled(start: bytes, item: bytes, end: bytes) -> bytes:
    """The longest message of this form."""
    return start + item * ((limits.MESSAGE_BYTES - len(start) - len(end)) // len(item)) + end


def grid(trial: Trial, side: int, steps: int, **fields: Any) -> dict[str, Any]:
    west, south, east, north = trial.network.tree.box[0].tolist()
    axes = {"lon": np.linspace(west, east, side).tolist(), "lat": np.linspace(south, north, side).tolist()}
    values = [[step % 9] * side**2 for step in range(steps)]
    return {"variable": "wind_speed", "start": NOW, "step_s": 300, "grid": axes, "values": values} | fields


def everywhere(trial: Trial) -> dict[str, Any]:
    west, south, east, north = trial.network.tree.box[0].tolist()
    ring = [[west, south], [east, south], [east, north], [west, north], [west, south]]
    return {"type": "Polygon", "coordinates": [ring]}


def fleet_queries(trial: Trial, start: float, end: float) -> None:
    to = trial.trip["to"]
    trial.ask("pairs", "pairs", max_distance_m=0, time=(start + end) / 2)
    trial.ask("in_region", "in_region", geometry=everywhere(trial), start=start, end=end)
    trial.ask("encounters", "encounters", vehicle="0", max_distance_m=1e9, start=start, end=end)
    trial.ask("shared_waypoints", "shared_waypoints")
    trial.ask("nearest", "nearest", to=to, k=limits.REPLY_ITEMS, time=(start + end) / 2)
    trial.ask("within", "within", to=to, max_duration_s=1e9)
    trial.ask("intercept", "intercept", chaser=to, target="0", depart=start)


@case()
def refusals(trial: Trial) -> None:
    trial.send("too long", "positions", b" " * (limits.MESSAGE_BYTES + 1))
    trial.send("nested", "positions", b"[" * limits.MESSAGE_BYTES)
    trial.send("too many numbers", "positions", filled(b"[", b"0,", b"0]"))
    trial.send("too many lists", "positions", filled(b"[", b"[],", b"0]"))
    lists = b"[" + b"[]," * (limits.CONTAINERS - 1) + b"0"
    trial.send("as many as allowed", "positions", lists + b"]")
    trial.send("broken at its end", "positions", lists)
    trial.send("a list of bad items", "positions", [{}] * limits.LIST_ITEMS)
    trial.send("a long text", "positions", filled(b'{"node":1,"id":"', b"a", b'"}'))
    trial.send("too many tags", "positions", filled(b'{"node":1,"id":1,"tags":[', b"1,", b"1]}"))


@case()
def faults(trial: Trial) -> None:
    head = b'{"variable":"v","start":0,"step_s":300,'
    trial.send("in every value", "weather", filled(head + b'"values":[[', b'"",', b"0]]}"))
    trial.send("in every point", "weather", head + b'"points":[' + b"{}," * (limits.SITES - 1) + b"{}]}")
    trial.ask("unknown fields", "status", **{f"{i:x}": 0 for i in range(2_900_000)})
    trial.drive("unknown fields of a place", to={f"{i:x}": 0 for i in range(2_900_000)})


@case()
def keywords(trial: Trial) -> None:
    random = np.random.default_rng(1)
    words = [random.bytes(limits.TEXT_LENGTH // 2).hex() for _ in range(limits.LIVE_KEYWORDS + 1)]
    ways = trial.places(2)
    line = {"type": "LineString", "coordinates": [[place["lon"], place["lat"]] for place in ways]}
    runs = [words[i : i + limits.KEYWORDS] for i in range(1, len(words), limits.KEYWORDS)]
    trial.send("all", "roads", [{"id": i, "geometry": line, "keywords": run} for i, run in enumerate(runs)])
    trial.drive("avoided", avoid=runs[0])
    trial.drive("misspelt", avoid=words[:1])


@case()
def vehicles(trial: Trial) -> None:
    trial.send("100,000", "positions", positions(trial.network, limits.LIST_ITEMS))
    fleet_queries(trial, NOW, NOW + 3600)


@case()
def many_vehicles(trial: Trial) -> None:
    some = positions(trial.network, limits.LIST_ITEMS)
    lists = [orjson.dumps([one | {"id": f"{run}-{one['id']}"} for one in some]) for run in range(5)]
    trial.send("500,000 with the probe, and one more", "positions", *lists)
    trial.ask("pairs", "pairs", max_distance_m=0)
    trial.ask("within", "within", to=trial.trip["to"], max_duration_s=1e9)


@case(history_fixes=limits.FIXES // limits.TRACKED_VEHICLES)
def tracked_vehicles(trial: Trial) -> None:
    some = positions(trial.network, limits.LIST_ITEMS)
    runs = range(limits.TRACKED_VEHICLES // limits.LIST_ITEMS)
    lists = [orjson.dumps([one | {"id": f"{run}-{one['id']}"} for one in some]) for run in runs]
    with trial.measuring("2 million with the probe, and one more") as outcomes:
        for tracks in lists:
            result = trial.engine.apply_tracks(tracks)
            outcomes.update(applied=result.applied, refused=len(result.rejected))


@case()
def tags(trial: Trial) -> None:
    fixes = positions(trial.network, 20_000)
    tagged = [one | {"tags": [f"{one['id']}-{i}" for i in range(limits.TAGS)]} for one in fixes]
    trial.send("64 of its own for each of 20,000", "positions", tagged)
    trial.ask("nearest", "nearest", to=trial.trip["to"], tags=tagged[0]["tags"])


@case()
def plans(trial: Trial) -> None:
    fixes = positions(trial.network, 300, planned=True)
    with_vias = [one | {"via": trial.places(limits.VIAS, one["id"])} for one in fixes]
    trial.send("300 with 50 vias", "positions", with_vias)
    fleet_queries(trial, NOW, NOW + 86_400)


@case(history_fixes=limits.HISTORY_FIXES, vehicle_ttl_s=limits.LATEST_TIME_S)
def history(trial: Trial) -> None:
    start = NOW - 1800 * limits.HISTORY_FIXES
    places = trial.places(limits.HISTORY_FIXES)
    fixes = [{"id": v, "time": start + 1800 * i, **at} for v in range(5) for i, at in enumerate(places)]
    trial.send("10,000 fixes across town for each of 5", "positions", fixes)
    fleet_queries(trial, start, NOW)


@case()
def searches(trial: Trial) -> None:
    trial.load("weather", storms(trial.network))
    rules = [{"variable": "wind_speed", "above": 20 + i} for i in range(limits.RULES)]
    slowdowns = [rule | {"factor": 0.5} for rule in rules]
    vias = trial.places(limits.VIAS)
    trial.drive("vias", via=vias, steps=True, nodes=True)
    trial.drive("vias and rules", via=vias, weather=rules, slowdowns=slowdowns, wait=True, profile=True)
    last = NOW + 60 * (limits.DEPARTURES - 1)
    trial.drive("departures", "departures", end=last, step_s=60, weather=GALE)
    trial.drive("departures with vias", "departures", end=last, step_s=60, weather=GALE, via=vias)
    trial.drive("alternatives", "alternatives", k=limits.ROUTES, max_stretch=1000, min_chain_fraction=0)
    trial.drive("k_shortest", "k_shortest", k=limits.ROUTES)
    trial.drive("farthest snap", to={"lat": 50, "lon": 0}, max_snap_m=limits.RADIUS_M)
    trial.ask("hazards", "hazards", weather=rules, limit=10 * limits.REPLY_ITEMS)


@case()
def matrix(trial: Trial) -> None:
    trial.load("weather", storms(trial.network))
    long = trial.places(limits.MATRIX_SIDE)
    short = long[: limits.MATRIX_CELLS // limits.MATRIX_SIDE]
    trial.ask("wide", "matrix", sources=short, targets=long)
    trial.ask("tall", "matrix", sources=long, targets=short)
    trial.ask("in storms", "matrix", sources=short, targets=long, weather=GALE)
    far = [{"lat": 50, "lon": place["lon"]} for place in long]
    trial.ask("far from roads", "matrix", sources=short, targets=far, max_snap_m=limits.RADIUS_M)
    trial.ask("too large", "matrix", sources=long, targets=long)


@case()
def sites(trial: Trial) -> None:
    trial.send("2 million", "weather", grid(trial, int(limits.SITES**0.5), 7))
    trial.drive("first route", weather=GALE)
    trial.send("past the limit", "weather", grid(trial, 1_000, 1))


@case()
def values(trial: Trial) -> None:
    """Sources of 48 hours, each as large as one may be, until one is refused. Then what copies them."""
    hours = 48
    side = int((limits.LAYER_CELLS / hours) ** 0.5)
    run = grid(trial, side, hours // 2, step_s=3600, issued=NOW)
    halves = [orjson.dumps(run | {"variable": "?", "start": NOW + 1800 * hours * i}) for i in range(2)]
    corner = {axis: ticks[:2] for axis, ticks in run["grid"].items()}
    small = run | {"variable": "0", "grid": corner, "values": [[30] * 4]}
    del run
    names = [str(i) for i in range(limits.ALL_LAYER_CELLS // limits.LAYER_CELLS)]
    rules = [{"variable": name, "above": 20} for name in names]

    def source(name: str) -> list[bytes]:
        return [half.replace(b"?", name.encode()) for half in halves]

    for name in names:
        trial.send(f"{hours * side**2:,} of variable {name}", "weather", *source(name))
    trial.send("past the limit", "weather", source("more")[0])
    trial.drive("first route", weather=rules)
    with trial.measuring("20 small writes, each during a search") as outcomes:
        for _ in range(20):
            lease = trial.engine._world.forecasts.layers("0", None)[0].hold()
            outcomes.update(applied=trial.engine.update("weather", small).applied)
            del lease
    trial.drive("the next route", weather=rules)
    trial.drive("persist", weather=rules, unknown="persist")
    trial.drive("persist, given time", weather=rules, unknown="persist", timeout_s=limits.TIMEOUT_S)
    trial.send("variable 1 renewed", "weather", *source("1"))
    with trial.measuring("a step ends") as outcomes:
        trial.engine._clock = lambda: NOW + 7200
        outcomes[trial.engine.query(trial.trip)["status"]] += 1
    trial.drive("the next route, given time", weather=rules, timeout_s=limits.TIMEOUT_S)


@case()
def radii(trial: Trial) -> None:
    points = [
        {"at": place, "values": [1], "radius_m": limits.RADIUS_M - i % limits.RADII}
        for i, place in enumerate(trial.places(10_000))
    ]
    trial.send("64", "weather", {"variable": "wind_speed", "start": NOW, "step_s": 3600, "points": points})
    trial.drive("first route", weather=GALE)


@case()
def members(trial: Trial) -> None:
    runs = [orjson.dumps(grid(trial, 46, 72, member=str(i))) for i in range(limits.MEMBERS + 1)]
    trial.send("128 of 152,352 values, and one more", "weather", *runs)
    trial.drive("first route", weather=GALE)


@case(forecast_hours=limits.FORECAST_HOURS)
def steps(trial: Trial) -> None:
    half = limits.FORECAST_SLOTS // 2
    trial.send("8,192", "weather", *(grid(trial, 3, half, start=NOW + 300 * half * i) for i in range(2)))
    trial.drive("first route", weather=GALE)


@case()
def sources(trial: Trial) -> None:
    runs = [grid(trial, 3, 72, step_s=3600, source=str(i)) for i in range(limits.FORECAST_LAYERS + 1)]
    trial.send("256 and one more", "weather", *runs)
    trial.drive("first route", weather=GALE)


@case()
def long_sources(trial: Trial) -> None:
    runs = [grid(trial, 3, 864, source=str(i)) for i in range(limits.FORECAST_LAYERS)]
    trial.send("256 of 864 steps", "weather", *runs)


@case()
def watches(trial: Trial) -> None:
    trial.load("positions", positions(trial.network, 1))
    query = {"type": "position", "vehicle": "0"}
    with trial.measuring("100,000") as outcomes:
        for i in range(limits.WATCHES):
            outcomes[trial.engine.query({"id": i, "type": "watch", "query": query})["status"]] += 1
        outcomes.update(events=len(trial.engine.events()))


def edges(trial: Trial, count: int) -> list[list[str]]:
    network = trial.network
    roads = np.resize(np.flatnonzero((network.roads.link_duration.reshape(-1, 2) > 0).all(axis=1)), count)
    ends = [network.node_ids(network.roads.link_tail[2 * roads + side]) for side in (0, 1)]
    return list(map(list, zip(*ends, strict=True)))


@case()
def closures(trial: Trial) -> None:
    pairs = edges(trial, limits.ROAD_CHANGES + 1)
    later = [
        {"id": i, "edges": [pair], "closed": True, "start": NOW + 86_400} for i, pair in enumerate(pairs)
    ]
    trial.send("100,000 and one more", "roads", later[1:], later[0])
    trial.send("100,000 edges in one", "roads", later[1] | {"edges": pairs[1:]})


def circles(trial: Trial, count: int, radius_m: float, sets: int = 1, run: int = 0) -> list[dict[str, Any]]:
    return [
        {"set": str(i % sets), "id": f"{run}-{i}", "circle": {"center": place, "radius_m": radius_m}}
        for i, place in enumerate(trial.places(count, run))
    ]


@case()
def overlapping_zones(trial: Trial) -> None:
    for radius_m in 3_000, 10_000:
        trial.send(f"1,000 of {radius_m:,} m", "zones", circles(trial, 1_000, radius_m))
        trial.drive("avoided", avoid_zones=["0"])


@case()
def zones(trial: Trial) -> None:
    runs = range(limits.ZONES // limits.LIST_ITEMS)
    lists = [orjson.dumps(circles(trial, limits.LIST_ITEMS, 5, limits.ZONE_SETS, run)) for run in runs]
    trial.send("a million in 10,000 sets", "zones", *lists)
    trial.drive("64 sets avoided", avoid_zones=list(map(str, range(limits.KEYWORDS))))
    trial.ask("drawn", "map", layer="zones", bounds=[0, 0, 1, 1])


@case()
def one_set(trial: Trial) -> None:
    runs = range(limits.ZONES // limits.LIST_ITEMS)
    lists = [orjson.dumps(circles(trial, limits.LIST_ITEMS, 5, 1, run)) for run in runs]
    trial.send("a million and one more", "zones", *lists, circles(trial, 1, 5, 1, len(runs)))
    trial.drive("avoided", avoid_zones=["0"])


@case()
def spans(trial: Trial) -> None:
    """Zones that never overlap in time cannot be merged."""
    count = limits.ZONE_SPANS // (trial.network.road_count + trial.network.node_count)
    zone = {"geometry": everywhere(trial)}
    for name, zones in ("a", count - 1), ("b", count - 1), ("c", count + 5):
        starts = [NOW + 86_400 + 120 * i for i in range(zones)]
        trial.load("zones", [zone | {"set": name, "id": at, "start": at, "end": at + 60} for at in starts])
    trial.drive("4 million", avoid_zones=["a"], timeout_s=limits.TIMEOUT_S)
    trial.drive("twice that", avoid_zones=["a", "b"], timeout_s=limits.TIMEOUT_S)
    trial.drive("past the limit", avoid_zones=["c"], timeout_s=limits.TIMEOUT_S)


@case()
def crossings(trial: Trial) -> None:
    centre = trial.network.shapes.node_xy.mean(axis=0)
    for share in 0.8, 2:
        # A star of n points that joins every tenth crosses itself 9 n times.
        points = int(share * limits.SELF_CROSSINGS) // 90 * 10 + 1
        angles = 2 * np.pi * 10 * np.arange(points) / points
        ring = (centre + 0.03 * np.column_stack([np.cos(angles), np.sin(angles)])).tolist()
        zone = {"set": "0", "id": 1, "geometry": {"type": "Polygon", "coordinates": [ring]}}
        trial.send(f"{9 * points:,}", "zones", zone)


@case()
def polygons(trial: Trial) -> None:
    centre = trial.network.shapes.node_xy.mean(axis=0)

    def disc(points: int) -> dict[str, Any]:
        angles = np.linspace(0, 2 * np.pi, points - 1, endpoint=False)
        ring = (centre + 0.03 * np.column_stack([np.cos(angles), np.sin(angles)])).round(10).tolist()
        return {"type": "Polygon", "coordinates": [[*ring, ring[0]]]}

    largest = disc(limits.GEOMETRY_POINTS)
    trial.send("a million points", "zones", {"set": "0", "id": 1, "geometry": largest})
    trial.drive("avoided", avoid_zones=["0"])
    trial.drive("in avoid_areas", avoid_areas=largest)
    trial.drive("one point more", avoid_areas=disc(limits.GEOMETRY_POINTS + 1))


@case()
def speeds(trial: Trial) -> None:
    pairs = edges(trial, limits.LIST_ITEMS)
    # Every second one has two roads, which also brings the stretches near their limit.
    updates = [
        {"id": f"RUN-{i}", "edges": [pair, pairs[i - 1]][: 1 + i % 2], "speed_kmh": 30}
        for i, pair in enumerate(pairs)
    ]
    message = orjson.dumps(updates)
    runs = range(limits.SPEED_UPDATES // len(pairs))
    trial.send_each("five million", "roads", (message.replace(b"RUN", b"%d" % run) for run in runs))


@case()
def long_trips(trial: Trial) -> None:
    circle = {"center": trial.trip["to"], "radius_m": 500}
    trial.load("zones", {"set": "0", "id": 1, "circle": circle, "end": NOW + 59 * 86_400})
    trial.drive("a wait of 59 days", avoid_zones=["0"], wait=True)
    trial.load("roads", {"id": 1, "geometry": everywhere(trial), "speed_kmh": 0.05})
    trial.drive("days of driving")


@case()
def weeks(trial: Trial) -> None:
    pairs = edges(trial, 4_960)
    week = [30] * 2_014
    updates = [
        {"id": f"RUN-{i}", "edges": [pair], "week_kmh": [20 + i / 1000, 111.5, *week]}
        for i, pair in enumerate(pairs)
    ]
    message = orjson.dumps(updates)
    runs = range(1, limits.WEEK_VALUES // (len(pairs) * 2_016) + 1)
    lists = (message.replace(b"RUN", b"%d" % run).replace(b"111.5", b"%d" % run) for run in runs)
    trial.send_each("500 million values", "roads", lists)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(CASES))
    parser.add_argument("--seconds", type=int, default=300, help="for each case")
    parser.add_argument("--gigabytes", type=int, default=6, help="of address space")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        resource.setrlimit(resource.RLIMIT_AS, (options.gigabytes * 2**30,) * 2)
        run, engine_options = CASES[options.child]
        run(Trial(options.child, engine_options))
        return
    print("| case | seconds | peak MB so far | overrun | others' longest wait | outcome |", flush=True)
    failures = 0
    for name in CASES:
        if name in options.names or not options.names:
            command = [sys.executable, "-m", "benchmarks.limits", f"--child={name}"]
            try:
                subprocess.run(
                    [*command, f"--gigabytes={options.gigabytes}"], timeout=options.seconds, check=True
                )
            except (subprocess.TimeoutExpired, subprocess.CalledProcessError) as error:
                print(f"| {name} | | | | | FAILED: {type(error).__name__} |", flush=True)
                failures += 1
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
