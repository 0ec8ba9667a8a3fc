"""Drives routes on Porto at other paces than planned, under moving storms: `python -m benchmarks.margins`.

The scenes and the drive are those of `benchmarks.safety`, and share no code with the product.
"""

from collections import Counter
from itertools import count
from typing import NamedTuple

import numpy as np

from benchmarks.common import network_path, report
from benchmarks.soak.drive import Drive
from benchmarks.soak.roads import Roads
from benchmarks.soak.scenes import ROUNDS, Scene
from streamroute import Engine

MARGIN = {"early": 0.2, "late": 0.5}
PACES = 0.8, 0.9, 1, 1.1, 1.25, 1.4, 1.5
TRIPS = 1_000
_QUERIES_A_ROUND = 25
_SHARED_FIELDS = "from", "to", "depart", "nodes", "weather", "avoid_zones"


class Outcome(NamedTuple):
    counts: Counter[str]
    lost_s: list[float]
    """By each route that keeps the margin, against the fastest clear one."""
    fastest_s: list[float]


def drive_with_margins(roads: Roads, radius_m: float, trips: int) -> Outcome:
    outcome = Outcome(Counter(), [], [])
    for number in count():
        scene = Scene(roads, radius_m, [5, number])
        engine = Engine(roads.network, clock=lambda scene=scene: scene.now, timeout_s=1)
        drive = Drive(roads)
        for _ in range(ROUNDS):
            for kind, message in scene.next_round():
                if not engine.update(kind, message).rejected:
                    drive.hear(kind, message)
            for _ in range(_QUERIES_A_ROUND):
                asked = scene.query()
                query = {
                    "id": "q",
                    "type": "route",
                    "vehicle_type": "car",
                    "wait": True,
                    "unknown": "persist",
                }
                _compare(engine, drive, query | {field: asked[field] for field in _SHARED_FIELDS}, outcome)
                if outcome.counts["trips"] == trips:
                    return outcome
    raise AssertionError


def _compare(engine: Engine, drive: Drive, query: dict, outcome: Outcome) -> None:
    fastest = engine.query(query | {"margin": None})
    if fastest["status"] != "ok":
        return
    (tight,), (wary,) = fastest["routes"], engine.query(query | {"margin": MARGIN})["routes"]

    def meets(route: dict) -> bool:
        return any(drive.faults(query, route, [], pace) for pace in PACES)

    counts = outcome.counts
    counts["trips"] += 1
    counts["met without a margin"] += meets(tight)
    counts["kept"] += wary["margin_kept"]
    if wary["margin_kept"]:
        counts["met with it"] += meets(wary)
        outcome.lost_s.append(wary["duration_s"] - tight["duration_s"])
        outcome.fastest_s.append(tight["duration_s"])


def main() -> None:
    counts, lost_s, fastest_s = drive_with_margins(Roads(network_path("porto")), 3_000, TRIPS)
    for what, number in counts.items():
        report(what, f"{number:,}")
    lost = np.array(lost_s)
    report("time that the margin adds, over all trips", f"{lost.sum() / sum(fastest_s):.1%}")
    report("trips that it delays", f"{np.count_nonzero(lost > 0):,}")
    report(
        "their median and 90th percentile",
        "{:.0f} s; {:.0f} s".format(*np.percentile(lost[lost > 0], [50, 90])),
    )


if __name__ == "__main__":
    main()
