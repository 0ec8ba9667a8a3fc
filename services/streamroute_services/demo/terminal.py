"""Shows the demo: a live map on a terminal, and a plain line for each frame anywhere else."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime

import numpy as np
from rich.console import Console, Group
from rich.live import Live
from rich.panel import Panel
from rich.text import Text

from streamroute.messages import parse_time
from streamroute_services.demo.canvas import Canvas, Viewport
from streamroute_services.demo.scenario import Scenario
from streamroute_services.demo.simulation import DemoFrame
from streamroute_services.demo.storm import GUST_LIMIT_MPS

_SMALLEST_TERMINAL = 60, 16
_LARGEST_MAP = 120, 44
_BORDER_COLUMNS = 2
_OTHER_ROWS = 8
_STORM_FRINGE_MPS = 0.7 * GUST_LIMIT_MPS
_ROAD = "grey35"
_USUAL = "deep_sky_blue1"
_FASTEST = "bold green1"
_DETOUR = "bold yellow1"
_VEHICLE = "grey70"
_NEAR_VEHICLE = "bold magenta1"
_END = "bold bright_white"
_STORM = "dark_red"
_FRINGE = "grey19"


@contextmanager
def open_view(console: Console, scenario: Scenario, credit: str) -> Iterator[Callable[[DemoFrame], None]]:
    """Give the function that shows a frame."""
    has_room = console.width >= _SMALLEST_TERMINAL[0] and console.height >= _SMALLEST_TERMINAL[1]
    if console.is_interactive and has_room and not console.options.ascii_only:
        picture = MapPicture(scenario, credit, console.width, console.height)
        with Live(console=console, auto_refresh=False) as live:
            yield lambda frame: live.update(picture.of(frame), refresh=True)
    else:
        yield lambda frame: console.out(
            f"{_clock(frame.time_s)}  {describe_route(frame)} | {describe_learning(scenario, frame)}"
            f" | nearest to B: {describe_nearest(frame)}"
        )


class MapPicture:
    def __init__(self, scenario: Scenario, credit: str, width: int, height: int) -> None:
        self._scenario = scenario
        self._credit = credit
        usual = scenario.ground.line_of(scenario.trip.clear_route)
        around_storm = scenario.storm.target + 2 * scenario.storm.radius_m * np.array([[-1, -1], [1, 1]])
        self._viewport = Viewport(
            np.concatenate([usual, around_storm]),
            min(width - _BORDER_COLUMNS, _LARGEST_MAP[0]),
            min(height - _OTHER_ROWS, _LARGEST_MAP[1]),
        )
        self._roads = self._viewport.trace(*scenario.ground.road_segments())

    def of(self, frame: DemoFrame) -> Group:
        style = _FASTEST if is_usual_route(frame) else _DETOUR
        title = f"{_clock(frame.time_s)} UTC · simulated storm and fleet"
        legend = Text.assemble(
            ("━ route  ", style),
            ("━ usual route  ", _USUAL),
            ("  ", f"on {_STORM}"),
            f" gusts above {GUST_LIMIT_MPS} m/s  ",
            ("● van  ", _VEHICLE),
            ("● nearest", _NEAR_VEHICLE),
        )
        lines = [
            legend,
            Text.assemble(("A to B:        ", "bold"), (describe_route(frame), style)),
            Text.assemble(("With no storm: ", "bold"), describe_learning(self._scenario, frame)),
            Text.assemble(("Nearest to B:  ", "bold"), describe_nearest(frame)),
        ]
        for line in lines:
            line.no_wrap = True
            line.overflow = "ellipsis"
        picture = self._map(frame, style)
        return Group(
            Panel(picture, title=title, subtitle=Text(self._credit), padding=0, expand=False), *lines
        )

    def _map(self, frame: DemoFrame, route_style: str) -> Text:
        scenario = self._scenario
        ground = self._scenario.ground
        canvas = Canvas(self._viewport)
        gusts = scenario.storm.gusts(self._viewport.cell_middles(), frame.time_s)
        canvas.shade(gusts > _STORM_FRINGE_MPS, _FRINGE)
        canvas.shade(gusts > GUST_LIMIT_MPS, _STORM)
        canvas.draw(self._roads, _ROAD)
        canvas.draw(self._viewport.trace_line(ground.line_of(frame.calm_route)), _USUAL)
        if frame.route["status"] == "ok":
            canvas.draw(self._viewport.trace_line(ground.line_of(frame.route["routes"][0])), route_style)
        nearest = {vehicle["id"] for vehicle in frame.nearest.get("vehicles", [])}
        for position in sorted(frame.positions, key=lambda position: position["id"] in nearest):
            point = ground.metres([position[axis] for axis in ground.axes])
            canvas.mark(point, "●", _NEAR_VEHICLE if position["id"] in nearest else _VEHICLE)
        canvas.mark(ground.nodes[scenario.trip.origin], "A", _END)
        canvas.mark(ground.nodes[scenario.trip.destination], "B", _END)
        return canvas.text()


def is_usual_route(frame: DemoFrame) -> bool:
    """Whether the storm changes neither the way nor the time."""
    routes = frame.route.get("routes")
    return bool(routes and not routes[0]["waits"] and routes[0]["geometry"] == frame.calm_route["geometry"])


def describe_route(frame: DemoFrame) -> str:
    if frame.route["status"] == "no_route":
        return "no route: the storm closes every way"
    if frame.route["status"] != "ok":
        return f"no answer: {frame.route['error']['message']}"
    route = frame.route["routes"][0]
    summary = f"{_duration(route['duration_s'])}, {route['distance_m'] / 1000:.1f} km"
    if is_usual_route(frame):
        return f"{summary}, the usual route"
    plan = []
    for wait in route["waits"][:1]:
        until = _clock(math.ceil((parse_time(wait["start"]) + wait["duration_s"]) / 60) * 60)
        plan.append(f"leave at {until}" if wait["start"] == route["depart"] else f"stop until {until}")
    if route["geometry"] != frame.calm_route["geometry"]:
        plan.append("detour round the storm")
    delay_s = max(route["duration_s"] - frame.calm_route["duration_s"], 0)
    return f"{summary}, {', '.join(plan)} (+{_duration(delay_s)})"


def describe_learning(scenario: Scenario, frame: DemoFrame) -> str:
    times = scenario.trip_times(frame.calm_route)
    return (
        f"learned {_duration(times.learned_s)}, driven {_duration(times.driven_s)} "
        f"({times.error:.0%} off), map {_duration(times.mapped_s)}"
    )


def describe_nearest(frame: DemoFrame) -> str:
    if frame.nearest["status"] == "error":
        return f"no answer: {frame.nearest['error']['message']}"
    vehicles = frame.nearest.get("vehicles", [])
    return (
        ", ".join(f"{van['id']} {_duration(van['duration_s'])}" for van in vehicles) or "none can get there"
    )


def _clock(time_s: float) -> str:
    return f"{datetime.fromtimestamp(time_s, UTC):%H:%M}"


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 60 else f"{seconds / 60:.1f} min"
