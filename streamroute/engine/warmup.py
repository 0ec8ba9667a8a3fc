"""Loads or compiles every kernel, so that no subscriber's query has to wait for that.

On a new machine, compiling them one after another would take minutes. So a second process compiles
the fleet's while this one does the routes', and then another does the rarer queries', which this one loads
at their first use. No thread does that for it: one that is inside LLVM at the exit can crash the process.
"""

import atexit
import functools
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from streamroute.engine.building import build_network
from streamroute.engine.engine import Engine
from streamroute.kernel import cache_folder
from streamroute.messages import RouteQuery, validate
from streamroute.routing import StepMetrics

_MODULE = "streamroute.engine.warmup"  # also while it runs as `__main__`
_SIDE = 48
_HERE = {"x": 1, "y": 50}
_THERE = {"node": f"{_SIDE - 1}-{_SIDE - 1}"}
_TRIP = {"from": _HERE, "to": _THERE}
_SQUARE = {"type": "Polygon", "coordinates": [[[-50, 150], [350, 150], [350, 350], [-50, 350]]]}
_STORM = {"variable": "wind_speed", "start": 0, "step_s": 1800, "points": [{"at": _THERE, "values": [30]}]}
_SPEED = {"id": "jam", "edges": [["5-5", "5-6"]], "speed_kmh": 9}
_GALE = {"variable": "wind_speed", "above": 20}
_ZONES = [
    {"set": "safe", "id": i, "circle": {"center": {"x": 900 * i, "y": 0}, "radius_m": 90}} for i in range(3)
]

# Each part's updates and queries, for a small grid.
_PARTS: dict[str, tuple[dict[Any, Any], list[dict[str, Any]]]] = {
    "routes": (
        {"weather": _STORM, "roads": _SPEED},
        [{"type": "route", **_TRIP, "weather": [_GALE]}],
    ),
    "fleet": (
        {"positions": {"id": "van", "destination": _THERE, **_HERE}},
        [
            {"type": "nearest", "to": _THERE},
            {"type": "position", "vehicle": "van"},
            {"type": "in_region", "geometry": _SQUARE},
            {"type": "matrix", "sources": [_HERE], "targets": [_THERE]},
        ],
    ),
    "others": (
        {
            "positions": {"id": "van", "destination": _THERE, **_HERE},
            "zones": _ZONES,
            "roads": _SPEED,
            "weather": _STORM,
        },
        [
            {
                "type": "route",
                **_TRIP,
                "vehicle_type": "van",
                "unknown": "allow",
                "slowdowns": [_GALE | {"factor": 0.5}],
            },
            {"type": "route", **_TRIP, "avoid_areas": _SQUARE, "algorithm": "pivots"},
            {"type": "departures", **_TRIP, "steps": True},
            {"type": "watch", "query": {"type": "route", **_TRIP}},
            {"type": "hazards"},
            {"type": "isochrone", "from": _HERE, "max_duration_s": 60, "weather": [_GALE]},
            {"type": "match", "fixes": [_HERE, {"x": 150, "y": 101}]},
            {"type": "intercept", "chaser": _THERE, "target": "van"},
            {"type": "alternatives", **_TRIP},
            {"type": "k_shortest", **_TRIP},
            {"type": "safest_path", **_TRIP, "zones": "safe", "avoid_areas": _SQUARE},
            {"type": "safest_path", **_TRIP, "zones": "safe", "space": "plane"},
        ],
    ),
}


@functools.cache
def warm_up() -> None:
    """Return once routes and the common fleet queries are ready."""
    if _mark().exists():
        _exercise(*_PARTS)
        return
    fleet = _compile_elsewhere("fleet")
    _exercise("routes")
    fleet.wait()
    _exercise("fleet")
    _compile_elsewhere()


def compile_kernels() -> Path:
    """Return the folder that holds them, once all are ready."""
    _exercise(*_PARTS)
    _mark().parent.mkdir(exist_ok=True)
    _mark().touch()
    return _mark().parents[1]


def _mark() -> Path:
    """It is there once all are compiled."""
    return Path(cache_folder(_MODULE), "compiled")


def _compile_elsewhere(*parts: str) -> subprocess.Popen[bytes]:
    """With no parts, all that are left."""
    quiet = subprocess.DEVNULL
    process = subprocess.Popen(
        [sys.executable, "-m", _MODULE, *parts], stdin=quiet, stdout=quiet, stderr=quiet
    )
    atexit.register(process.kill)
    return process


def _write_grid(folder: Path) -> None:
    cells = [(x, y) for x in range(_SIDE) for y in range(_SIDE)]
    nodes = [f"{x}-{y},{100 * x},{100 * y}" for x, y in cells]
    edges = [f"{x}-{y},{x + 1}-{y},{10 + x * y % 7},{x + y == 9}" for x, y in cells if x + 1 < _SIDE]
    edges += [f"{x}-{y},{x}-{y + 1},{10 + (x + y) % 5},no" for x, y in cells if y + 1 < _SIDE]
    (folder / "nodes.csv").write_text("\n".join(["id,x,y", *nodes]))
    (folder / "edges.csv").write_text("\n".join(["from,to,duration_s,oneway", *edges]))


class _Rehearsal(Engine):
    def route_stepwise(self) -> dict[str, Any]:
        """With the metrics that slow searches would first have to pay for."""
        query = {"id": "warm-up", "type": "route", **_TRIP, "weather": [_GALE], "wait": True}
        self.update("weather", _STORM | {"points": [{"at": _THERE, "values": [30, 30, 30]}]})
        constraints = self._world.take_constraints(validate(RouteQuery, query))
        for step in range(4):
            self._world.network.shared(StepMetrics).make(constraints, 1_800_000 * step)
        return self.query(query)


def _exercise(*parts: str) -> list[dict[str, Any]]:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
        _write_grid(Path(name))
        build_network(name, Path(name, "net"))
        engine = _Rehearsal(Path(name, "net"), clock=lambda: 0, timeout_s=60, learn_speeds=True)
        replies = []
        for updates, queries in map(_PARTS.__getitem__, parts):
            for kind, update in updates.items():
                engine.update(kind, update)
            engine.update("roads", {"id": _SPEED["id"], "delete": True})
            replies += [engine.query({"id": "warm-up", **query}) for query in queries]
        if "others" in parts:
            replies.append(engine.route_stepwise())
        return replies


if __name__ == "__main__":
    if sys.argv[1:]:
        _exercise(*sys.argv[1:])
    else:
        compile_kernels()
