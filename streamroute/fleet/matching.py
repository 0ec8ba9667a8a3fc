"""Online map matching: each fix continues the likeliest of the vehicle's own paths.

A vehicle keeps a few *guesses*: a point on a link, and a penalty (minus the log of its likelihood).
The roads near a new fix pay for their distance from it, for running against its heading, and for
how much longer the way from a guess is than the straight line. One A* from all the guesses finds
those ways. A road that none reaches pays a fixed price, so a gap or a jump is soon forgotten.
"""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Flags, Ints, Records
from streamroute.heap import new_heap, pop, push
from streamroute.index import Network
from streamroute.kernel import helper, inline
from streamroute.network import Copies, Graph, Roads, Shapes, metres_per_unit, on_link
from streamroute.spatial import CANDIDATE, Tree, nearest_roads

OFF_MAP_M = 250.0
HYPOTHESES = 6
HYPOTHESIS = np.dtype([("link", "i8"), ("along", "f8"), ("penalty", "f8"), ("east", "f4"), ("north", "f4")])
"""`east` and `north` lead from the fix to the point, in metres. Link -1 ends the list."""

_WAY = np.dtype(
    [
        ("stamp", "i4"),
        ("link", "i4"),
        ("guess", "i4"),
        ("is_settled", "i4"),
        ("metres", "f4"),
        ("seconds", "f4"),
    ]
    + [("cost", "f8")]
)
_ROADS = 6
NOISE_M = 10.0
_ON_THE_ROAD_M = 0.05
_NOISE_ON_THE_ROAD_M = 3.0
_DETOUR_M = 25.0  # each costs one point of penalty
_JUMP = 14.0
_U_TURN = 4.0
_ISLAND = 5.0
_WRONG_WAY = 4.0
_TOO_FAST = 4.0
_SLOW_ROAD = 1.0
_MOST_SETTLED = 120
_LONGEST_GAP_S = 120.0
TOP_SPEED_MPS = 70.0


class Matcher(NamedTuple):
    tree: Tree
    roads: Roads
    shapes: Shapes
    graph: Graph
    copies: Copies
    on_mainland: Flags
    heap: Ints
    near: Records
    options: Records
    ways: Records
    """The best way found to each vertex."""
    stamp: Ints


def new_matcher(network: Network) -> Matcher:
    return Matcher(
        *(
            network.tree,
            network.roads,
            network.shapes,
            network.forward,
            network.copies,
            network.road_on_mainland,
        ),
        new_heap(network.entry_count + len(network.forward.head) + HYPOTHESES),
        np.empty(_ROADS + 1, CANDIDATE),
        np.empty((2, 2 * _ROADS), HYPOTHESIS),
        np.zeros(network.vertex_count, _WAY),
        np.zeros(1, np.int64),
    )


class _Step(NamedTuple):
    """From the last fix to this one."""

    east: float
    north: float
    seconds: float
    noise: float


@inline
def _list_options(matcher: Matcher, fix: Records, roads: int, noise: float) -> int:
    """Each open direction of the roads nearby, with the penalty for the fix alone."""
    count = 0
    has_heading = fix["heading"] >= 0 and not 0 <= fix["speed"] < 1
    for near in matcher.near[:roads]:
        road = near["road"]
        length = max(np.hypot(near["east"], near["north"]), 1e-9)
        penalty = (near["distance"] / noise) ** 2 / 2 + (0.0 if matcher.on_mainland[road] else _ISLAND)
        agreement = 0.0
        if has_heading:
            angle = np.radians(fix["heading"])
            agreement = (np.sin(angle) * near["east"] + np.cos(angle) * near["north"]) / length
        for link in range(2 * road, 2 * road + 2):
            if matcher.roads.link_duration[link] >= 0:
                option = matcher.options[0, count]
                count = count + 1
                speed_mps = 100 * (matcher.roads.length[road] + 1) / (matcher.roads.link_duration[link] + 10)
                option["link"] = link
                option["along"] = on_link(link, near["fraction"])
                option["penalty"] = penalty - _SLOW_ROAD * np.log(speed_mps) * (noise / NOISE_M > 0.5)
                option["penalty"] += has_heading * _WRONG_WAY * (1 + agreement if link & 1 else 1 - agreement)
                option["east"] = near["offset_east"]
                option["north"] = near["offset_north"]
    return count


@inline
def _passage(hypothesis: Records, option: Records, step: _Step, metres: float, seconds: float) -> float:
    east = step.east + option["east"] - hypothesis["east"]
    north = step.north + option["north"] - hypothesis["north"]
    haste = max(0.0, seconds / (1.3 * step.seconds + 2) - 1)
    return abs(metres - np.hypot(east, north)) / _DETOUR_M + _TOO_FAST * haste


@inline
def _offer(
    matcher: Matcher, size: int, vertex: int, way: tuple[int, int, float, float, float], bound: float
) -> int:
    held = matcher.ways[vertex]
    (link, hypothesis, metres, seconds, cost) = way
    if held["stamp"] == matcher.stamp[0] and (held["is_settled"] or held["cost"] <= cost):
        return size
    held["stamp"] = matcher.stamp[0]
    held["is_settled"] = False
    held["link"] = link
    held["guess"] = hypothesis
    held["metres"] = metres
    held["seconds"] = seconds
    held["cost"] = cost
    return push(matcher.heap, size, int(1000 * (cost + bound)), vertex)


@helper
def _connect(matcher: Matcher, fix: Records, hypotheses: Records, step: _Step, options: int) -> None:
    """Put the cheapest way from any guess to each option in the second row of `options`."""
    roads = matcher.roads
    graph = matcher.graph
    copies = matcher.copies
    size = 0
    scale = metres_per_unit(fix["y"], matcher.shapes.geographic)
    best = matcher.options[1]
    matcher.stamp[0] = matcher.stamp[0] % 2**30 + 1
    for index, hypothesis in enumerate(hypotheses):
        link = hypothesis["link"]
        if link < 0:
            break
        metres = roads.length[link >> 1] / 10
        seconds = roads.link_duration[link] / 1000
        for i, option in enumerate(matcher.options[0, :options]):
            if option["link"] >> 1 == link >> 1:
                share = (option["along"] if option["link"] == link else 1 - option["along"]) - hypothesis[
                    "along"
                ]
                cost = _passage(hypothesis, option, step, abs(share) * metres, abs(share) * seconds)
                # A standing vehicle seems to slip back a little.
                cost += (
                    _U_TURN if option["link"] != link else (min(share, 0.0) * metres / step.noise) ** 2 / 4
                )
                best[i]["penalty"] = min(best[i]["penalty"], hypothesis["penalty"] + cost)
        rest = 1 - hypothesis["along"]
        way = link, index, rest * metres, rest * seconds, hypothesis["penalty"] + rest * metres / _DETOUR_M
        size = _offer(matcher, size, copies.arc_head[copies.first_arc[link]], way, 0.0)

    straight = np.hypot(step.east, step.north)
    leader = np.inf
    for _ in range(_MOST_SETTLED):
        for i in range(options):
            leader = min(leader, best[i]["penalty"])
        if not size or matcher.heap[0, 0] > 1000 * (min(leader + _U_TURN, _JUMP) + straight / _DETOUR_M):
            break
        _key, vertex, size = pop(matcher.heap, size)
        here = matcher.ways[vertex]
        if here["is_settled"]:
            continue
        here["is_settled"] = True
        hypothesis = hypotheses[here["guess"]]
        for arc in range(graph.first_out[vertex], graph.first_out[vertex + 1]):
            link = graph.link[arc]
            metres = roads.length[graph.link[arc] >> 1] / 10
            seconds = graph.duration[arc] / 1000
            turn = _U_TURN if link == here["link"] ^ 1 else 0.0
            for i, option in enumerate(matcher.options[0, :options]):
                if option["link"] == link:
                    driven = (
                        here["metres"] + option["along"] * metres,
                        here["seconds"] + option["along"] * seconds,
                    )
                    cost = (
                        here["cost"]
                        - here["metres"] / _DETOUR_M
                        + turn
                        + _passage(hypothesis, option, step, *driven)
                    )
                    best[i]["penalty"] = min(best[i]["penalty"], cost)
            xy = matcher.shapes.node_xy[roads.link_tail[link ^ 1]]
            left = np.hypot((xy[0] - fix["x"]) * scale[0], (xy[1] - fix["y"]) * scale[1])
            cost = here["cost"] + turn + metres / _DETOUR_M
            way = link, here["guess"], here["metres"] + metres, here["seconds"] + seconds, cost
            size = _offer(matcher, size, graph.head[arc], way, max(0.0, left - 2 * step.noise) / _DETOUR_M)


@helper
def match(matcher: Matcher, fix: Records, before: Records, hypotheses: Records) -> None:
    """Turn the guesses for the fix `before` into those for `fix`, the likeliest first. None: off the map."""
    noise = max(fix["accuracy"], 0.01) if fix["accuracy"] > 0 else NOISE_M
    roads = nearest_roads(
        matcher.tree,
        matcher.shapes,
        fix["x"],
        fix["y"],
        min(4 * noise, OFF_MAP_M),
        matcher.heap,
        matcher.near,
    )
    if not roads:
        roads = nearest_roads(
            matcher.tree, matcher.shapes, fix["x"], fix["y"], OFF_MAP_M, matcher.heap, matcher.near
        )
    if roads and matcher.near[0]["distance"] < _ON_THE_ROAD_M and not fix["accuracy"] > 0:
        noise = _NOISE_ON_THE_ROAD_M  # such a fix was put there by something that knows the map
    count = _list_options(matcher, fix, roads, noise)
    options = matcher.options[0]

    scale = metres_per_unit(fix["y"], matcher.shapes.geographic)
    east, north = (fix["x"] - before["x"]) * scale[0], (fix["y"] - before["y"]) * scale[1]
    step = _Step(east, north, (fix["time"] - before["time"]) / 1000, noise)
    for i in range(count):
        matcher.options[1, i]["penalty"] = _JUMP
    is_plausible = np.hypot(east, north) <= TOP_SPEED_MPS * step.seconds + 4 * noise
    if hypotheses[0]["link"] >= 0 and 0 < step.seconds <= _LONGEST_GAP_S and is_plausible:
        _connect(matcher, fix, hypotheses, step, count)
    for i in range(count):
        options[i]["penalty"] += matcher.options[1, i]["penalty"]

    least = np.inf
    for rank in range(len(hypotheses)):
        hypotheses[rank]["link"] = -1
        pick = 0
        for i in range(count):
            pick = i if options[i]["penalty"] < options[pick]["penalty"] else pick
        least = min(least, options[pick]["penalty"])
        if count and options[pick]["penalty"] < least + _JUMP:
            hypotheses[rank] = options[pick]
            options[pick]["penalty"] = np.inf
            hypotheses[rank]["penalty"] -= least
