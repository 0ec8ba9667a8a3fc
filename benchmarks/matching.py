"""Map matching: simulated drives with a known truth, real taxi trips, and the rate of fixes."""

import csv
import gzip
import time
from itertools import pairwise

import numpy as np
import orjson

from benchmarks.common import NOW, SAMPLES, open_engine, random_nodes, report
from benchmarks.drives import RECEIVERS, Drive, as_received, true_drives
from streamroute.earth import metres_per_degree
from streamroute.engine import ServiceEngine
from streamroute.fleet.distances import between
from streamroute.fleet.legs import new_leg_router, route_leg
from streamroute.index.network import Network
from streamroute.index.snapping import Snapper
from streamroute.network.graph import SPOT, UNREACHABLE, Spot

NOISE_M = 10
INTERVAL_S = 15
IMPOSSIBLE_MPS = 55


def simulated_drives(network: Network, count: int) -> list[list[tuple[float, float, int]]]:
    """Fixes (lon, lat, true link) along fastest routes, each road driven at 60 to 110% of its speed."""
    random = np.random.default_rng(3)
    leg_router = new_leg_router(network)
    drives = []
    scale = metres_per_degree(41.2)
    for ends in random_nodes(network, 2 * count).reshape(-1, 2):
        leg_router.trip.stops[:] = [Spot(node) for node in ends]
        steps = leg_router.steps[1 : max(route_leg(leg_router) - 1, 1)]
        clock = np.cumsum([0, *steps["duration"] / 1000 / random.uniform(0.6, 1.1, len(steps))])
        drives.append([])
        for moment in np.arange(random.uniform(0, INTERVAL_S), clock[-1], INTERVAL_S):
            index, along = divmod(np.interp(moment, clock, np.arange(len(clock))), 1)
            link = int(steps["link"][int(index)])
            xy = network.xy(Spot(-1, link >> 1, 1 - along if link & 1 else along))
            drives[-1].append((*(xy + random.normal(0, NOISE_M, 2) / scale).tolist(), link))
    return drives


def fixes_at(drives: list, step: int) -> list[dict]:
    present = ((name, drive[step]) for name, drive in enumerate(drives) if step < len(drive))
    return [
        {"id": f"v{name}", "time": NOW + INTERVAL_S * step, "lon": fix[0], "lat": fix[1]}
        for name, fix in present
    ]


def match(drives: list) -> list[list]:
    """Each vehicle's record after each of its fixes."""
    engine, _ = open_engine("porto")
    fleet = engine._world.fleet
    matched = [[] for _ in drives]
    for step in range(max(map(len, drives))):
        engine.update("positions", fixes := fixes_at(drives, step))
        for fix in fixes:
            matched[int(fix["id"][1:])].append(fleet.vehicles[fleet.number(fix["id"])].copy())
    return matched


def accuracy(network: Network, count: int = 300) -> tuple[float, float, float]:
    """The share on the true link when matched; and when snapped, on the true road and on the true link."""
    drives = simulated_drives(network, count)
    snapper = Snapper(network)
    truth = np.array([link for drive in drives for *_, link in drive])
    matched = np.array([record["link"] for records in match(drives) for record in records])
    roads = np.array([snapper.nearest(lon, lat, 1000).road for drive in drives for lon, lat, _ in drive])
    is_two_way = network.roads.link_duration[truth ^ 1] >= 0
    on_road = roads == truth >> 1
    return (matched == truth).mean(), on_road.mean(), (on_road / (1 + is_two_way)).mean()


def streamed(engine: ServiceEngine, drives: list[Drive], step_s: int) -> list[list[int]]:
    """The link of each fix, as it was matched on arrival."""
    matched = []
    for number, drive in enumerate(drives):
        engine.update("positions", {"id": number, "delete": True})
        fixes = [fix | {"id": number} for fix in as_fixes(drive, step_s)]
        links = {
            track["time"]: track["match"]["link"] for track in engine.track(fixes)[1] if "match" in track
        }
        matched.append([links.get(fix["time"], -1) for fix in fixes])
    return matched


def as_fixes(drive: Drive, step_s: int) -> list[dict]:
    start = NOW - step_s * len(drive.xy)
    return [{"lon": x, "lat": y, "time": start + step_s * i} for i, (x, y) in enumerate(drive.xy.tolist())]


def shares_right(name: str, drives: list[Drive], receiver: str, step_s: int) -> np.ndarray:
    """A row for the stream and one for `match`: the shares on the true path, and on the very link."""
    engine, network = open_engine(name, vehicle_ttl_s=86_400)
    random = np.random.default_rng(5)
    drives = [as_received(drive, RECEIVERS[receiver], step_s, random) for drive in drives]
    tails = np.array(network.node_ids(network.roads.link_tail))

    def edges(links: np.ndarray) -> list[tuple[str, str]]:
        return list(zip(tails[links].tolist(), tails[links ^ 1].tolist(), strict=True))

    rows: list[list] = [[], []]
    for drive, links in zip(drives, streamed(engine, drives, step_s), strict=True):
        reply = engine.query({"id": "trace", "type": "match", "fixes": as_fixes(drive, step_s)})
        decoded = [fix and tuple(fix["edge"]) for fix in reply["fixes"]]
        path = set(edges(drive.path))
        for row, found in zip(rows, (edges(np.array(links)), decoded), strict=True):
            row += [(one in path, one == true) for one, true in zip(found, edges(drive.links), strict=True)]
    return np.mean(rows, axis=1)


def receivers(name: str) -> None:
    drives = true_drives(open_engine(name)[1], 60, seed=2)
    for receiver in RECEIVERS:
        for step_s in 1, INTERVAL_S:
            shares = shares_right(name, drives * (1 if step_s == 1 else 3), receiver, step_s)
            report(
                f"{name}, {receiver} receiver, every {step_s} s",
                "stream {:.1%} on the path, {:.1%} on the link; match {:.1%}, {:.1%}".format(*shares.ravel()),
            )


def taxis(network: Network) -> None:
    with gzip.open(SAMPLES / "positions/porto-taxi-trips.csv.gz", "rt") as file:
        trips = [orjson.loads(row["POLYLINE"])[:200] for row in csv.DictReader(file)]
    snapper = Snapper(network)
    oracle = open_engine("porto")[0]._world.fleet.distances.oracle("distance")
    snapped = [np.array([snapper.nearest(lon, lat, 1e6).spot for lon, lat in trip], SPOT) for trip in trips]
    matched = [np.array([record.item()[:3] for record in records], SPOT) for records in match(trips)]
    for name, tracks in ("matched", matched), ("snapped", snapped):
        steps = [
            pair
            for track in tracks
            for pair in pairwise(track)
            if all(max(s["node"], s["road"]) >= 0 for s in pair)
        ]
        # A standing taxi that slips back a few metres on a one-way road has not gone round the block.
        metres = [
            min(between(oracle, a, b), between(oracle, b, a) if a["road"] == b["road"] >= 0 else UNREACHABLE)
            / 10
            for a, b in steps
        ]
        report(
            f"taxi steps over {IMPOSSIBLE_MPS} m/s, {name}",
            f"{np.mean(np.array(metres) > IMPOSSIBLE_MPS * INTERVAL_S):.2%}",
        )


def rate(network: Network) -> None:
    drives = simulated_drives(network, 1000) * 10
    lists = [fixes_at(drives, step) for step in range(20)]
    payloads = [orjson.dumps(fixes[i : i + 1000]) for fixes in lists for i in range(0, len(fixes), 1000)]
    engines = [
        open_engine("porto", clock=lambda: NOW + 300, learn_speeds=learns)[0] for learns in (False, True)
    ]
    seconds = np.zeros(2)
    fixes = 0
    for engine in engines:
        engine.update("positions", payloads[0])
    for payload in payloads[1:]:
        for index, engine in enumerate(engines):
            start = time.process_time()
            applied = engine.update("positions", payload).applied
            seconds[index] += time.process_time() - start
        fixes += applied
    start = time.process_time()
    links = engines[1].status()["learned_speeds"]["links"]
    renewal_ms = 1000 * (time.process_time() - start)
    plain, learning = fixes / seconds
    report("fixes a second, from JSON lists to matched state", f"{plain:,.0f}")
    report("the same while learning speeds", f"{learning:,.0f}; {1 - learning / plain:.0%} fewer")
    report(f"renewing the tables of {links:,} driven links", f"{renewal_ms:.0f} ms")


def main() -> None:
    network = open_engine("porto")[1]
    report(
        "on the true road in the true direction",
        "{:.1%}; plain snapping {:.1%} on the road, {:.1%} with a guess at the direction".format(
            *accuracy(network)
        ),
    )
    receivers("porto")
    receivers("harrisburg.osm.pbf")
    taxis(network)
    rate(network)


if __name__ == "__main__":
    main()
