"""Online map matching: each fix continues the likeliest of the vehicle's own paths.

A vehicle keeps a few *guesses*: a point on a link, and a penalty (minus the log of its likelihood).
The roads near a new fix pay for their distance from it, for running against its heading, and for
how much longer the way from a guess is than the straight line. One A* from all the guesses finds
those ways. A road that none reaches pays a fixed price, so a gap or a jump is soon forgotten.
"""

from typing import NamedTuple

import numpy as np

from streamroute._arrays import Flags, Ints, Records
from streamroute._heap import new_heap, pop, push
from streamroute._kernel import helper, inline
from streamroute.index._network import Network
from streamroute.index._rtree import CANDIDATE, Tree, nearest_roads
from streamroute.network._graph import Copies, Graph, Roads, Shapes
from streamroute.network._shapes import metres_per_unit, on_link

OFF_MAP_M = 250.0
GUESSES = 6
GUESS = np.dtype([("link", "i8"), ("along", "f8"), ("penalty", "f8"), ("east", "f4"), ("north", "f4")])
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
_ON_THE_ROAD_M, _NOISE_ON_THE_ROAD_M = 0.05, 3.0
_DETOUR_M = 25.0  # each costs one point of penalty
_JUMP, _U_TURN, _ISLAND, _WRONG_WAY, _TOO_FAST = 14.0, 4.0, 5.0, 4.0, 4.0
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
        new_heap(network.entry_count + len(network.forward.head) + GUESSES),
        np.empty(_ROADS + 1, CANDIDATE),
        np.empty((2, 2 * _ROADS), GUESS),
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
        road, length = near["road"], max(np.hypot(near["east"], near["north"]), 1e-9)
        penalty = (near["distance"] / noise) ** 2 / 2 + (0.0 if matcher.on_mainland[road] else _ISLAND)
        agreement = 0.0
        if has_heading:
            angle = np.radians(fix["heading"])
            agreement = (np.sin(angle) * near["east"] + np.cos(angle) * near["north"]) / length
        for link in range(2 * road, 2 * road + 2):
            if matcher.roads.link_duration[link] >= 0:
                option, count = matcher.options[0, count], count + 1
                speed_mps = 100 * (matcher.roads.length[road] + 1) / (matcher.roads.link_duration[link] + 10)
                option["link"], option["along"] = link, on_link(link, near["fraction"])
                option["penalty"] = penalty - _SLOW_ROAD * np.log(speed_mps) * (noise / NOISE_M > 0.5)
                option["penalty"] += has_heading * _WRONG_WAY * (1 + agreement if link & 1 else 1 - agreement)
                option["east"], option["north"] = near["offset_east"], near["offset_north"]
    return count


@inline
def _passage(guess: Records, option: Records, step: _Step, metres: float, seconds: float) -> float:
    east, north = step.east + option["east"] - guess["east"], step.north + option["north"] - guess["north"]
    haste = max(0.0, seconds / (1.3 * step.seconds + 2) - 1)
    return abs(metres - np.hypot(east, north)) / _DETOUR_M + _TOO_FAST * haste


@inline
def _offer(
    matcher: Matcher, size: int, vertex: int, way: tuple[int, int, float, float, float], bound: float
) -> int:
    held, (link, guess, metres, seconds, cost) = matcher.ways[vertex], way
    if held["stamp"] == matcher.stamp[0] and (held["is_settled"] or held["cost"] <= cost):
        return size
    held["stamp"], held["is_settled"], held["link"], held["guess"] = matcher.stamp[0], False, link, guess
    held["metres"], held["seconds"], held["cost"] = metres, seconds, cost
    return push(matcher.heap, size, int(1000 * (cost + bound)), vertex)


@helper
def _connect(matcher: Matcher, fix: Records, guesses: Records, step: _Step, options: int) -> None:
    """Put the cheapest way from any guess to each option in the second row of `options`."""
    roads, graph, copies, size = matcher.roads, matcher.graph, matcher.copies, 0
    scale, best = metres_per_unit(fix["y"], matcher.shapes.geographic), matcher.options[1]
    matcher.stamp[0] = matcher.stamp[0] % 2**30 + 1
    for index, guess in enumerate(guesses):
        link = guess["link"]
        if link < 0:
            break
        metres, seconds = roads.length[link >> 1] / 10, roads.link_duration[link] / 1000
        for i, option in enumerate(matcher.options[0, :options]):
            if option["link"] >> 1 == link >> 1:
                share = (option["along"] if option["link"] == link else 1 - option["along"]) - guess["along"]
                cost = _passage(guess, option, step, abs(share) * metres, abs(share) * seconds)
                # A standing vehicle seems to slip back a little.
                cost += (
                    _U_TURN if option["link"] != link else (min(share, 0.0) * metres / step.noise) ** 2 / 4
                )
                best[i]["penalty"] = min(best[i]["penalty"], guess["penalty"] + cost)
        rest = 1 - guess["along"]
        way = link, index, rest * metres, rest * seconds, guess["penalty"] + rest * metres / _DETOUR_M
        size = _offer(matcher, size, copies.arc_head[copies.first_arc[link]], way, 0.0)

    straight, leader = np.hypot(step.east, step.north), np.inf
    for _ in range(_MOST_SETTLED):
        for i in range(options):
            leader = min(leader, best[i]["penalty"])
        if not size or matcher.heap[0, 0] > 1000 * (min(leader + _U_TURN, _JUMP) + straight / _DETOUR_M):
            break
        _key, vertex, size = pop(matcher.heap, size)
        here = matcher.ways[vertex]
        if here["is_settled"]:
            continue
        here["is_settled"], guess = True, guesses[here["guess"]]
        for arc in range(graph.first_out[vertex], graph.first_out[vertex + 1]):
            link, metres, seconds = (
                graph.link[arc],
                roads.length[graph.link[arc] >> 1] / 10,
                graph.duration[arc] / 1000,
            )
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
                        + _passage(guess, option, step, *driven)
                    )
                    best[i]["penalty"] = min(best[i]["penalty"], cost)
            xy = matcher.shapes.node_xy[roads.link_tail[link ^ 1]]
            left = np.hypot((xy[0] - fix["x"]) * scale[0], (xy[1] - fix["y"]) * scale[1])
            cost = here["cost"] + turn + metres / _DETOUR_M
            way = link, here["guess"], here["metres"] + metres, here["seconds"] + seconds, cost
            size = _offer(matcher, size, graph.head[arc], way, max(0.0, left - 2 * step.noise) / _DETOUR_M)


@helper
def match(matcher: Matcher, fix: Records, before: Records, guesses: Records) -> None:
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
    count, options = _list_options(matcher, fix, roads, noise), matcher.options[0]

    scale = metres_per_unit(fix["y"], matcher.shapes.geographic)
    east, north = (fix["x"] - before["x"]) * scale[0], (fix["y"] - before["y"]) * scale[1]
    step = _Step(east, north, (fix["time"] - before["time"]) / 1000, noise)
    for i in range(count):
        matcher.options[1, i]["penalty"] = _JUMP
    is_plausible = np.hypot(east, north) <= TOP_SPEED_MPS * step.seconds + 4 * noise
    if guesses[0]["link"] >= 0 and 0 < step.seconds <= _LONGEST_GAP_S and is_plausible:
        _connect(matcher, fix, guesses, step, count)
    for i in range(count):
        options[i]["penalty"] += matcher.options[1, i]["penalty"]

    least = np.inf
    for rank in range(len(guesses)):
        guesses[rank]["link"], pick = -1, 0
        for i in range(count):
            pick = i if options[i]["penalty"] < options[pick]["penalty"] else pick
        least = min(least, options[pick]["penalty"])
        if count and options[pick]["penalty"] < least + _JUMP:
            guesses[rank], options[pick]["penalty"] = options[pick], np.inf
            guesses[rank]["penalty"] -= least
