"""Online map matching: each fix continues the likeliest of the vehicle's own paths.

A hidden Markov model, decoded as the fixes come. A vehicle keeps a few *hypotheses*: a point on a link,
and a cost (minus the log of its likelihood). Each open direction of a road near a new fix is a
*candidate*. Its *emission cost* is for its distance from the fix, and for running against the heading.
Its *transition cost* is for how much longer the way from a hypothesis is than the straight line. One A*
from all the hypotheses finds those ways. A candidate that none reaches pays a fixed price, so a gap or
a jump is soon forgotten.
"""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Flags, Floats, Ints, Records
from streamroute.heap import new_heap, pop, push
from streamroute.index import Network
from streamroute.kernel import helper, inline
from streamroute.network import Graph, Roads, Shapes, metres_per_unit, on_link
from streamroute.spatial import CANDIDATE, Tree, nearest_roads

OFF_MAP_M = 250.0
HYPOTHESES = 6
HYPOTHESIS = np.dtype([("link", "i8"), ("along", "f8"), ("cost", "f8"), ("east", "f4"), ("north", "f4")])
"""`east` and `north` lead from the fix to the point, in metres. Link -1 ends the list."""

_WAY = np.dtype(
    [(field, "i4") for field in ("stamp", "link", "hypothesis", "is_settled")]
    + [("metres", "f4"), ("seconds", "f4"), ("cost", "f8")]
)
_ROADS = 6
NOISE_M = 10.0
_ON_THE_ROAD_M = 0.05
_NOISE_ON_THE_ROAD_M = 3.0
_DETOUR_M = 25.0  # a detour this long costs 1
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
    link_vertex: Ints
    heeds_headings: bool
    """Whether a moving vehicle must set off the way it is going."""
    on_mainland: Flags
    heap: Ints
    near: Records
    candidates: Records
    """Hypotheses in the making."""
    path_cost: Floats
    """For each candidate, the least sum of a hypothesis's cost and the transition cost from there."""
    ways: Records
    """The best way found to each vertex."""
    stamp: Ints


def new_matcher(network: Network) -> Matcher:
    graph, _, copies, _ = network.graphs_without_turns()
    return Matcher(
        network.tree,
        network.roads,
        network.shapes,
        graph,
        copies.link_vertex,
        network.has_turn_costs,
        network.road_on_mainland,
        new_heap(network.entry_count + len(graph.head) + HYPOTHESES),
        np.empty(_ROADS + 1, CANDIDATE),
        np.empty(2 * _ROADS, HYPOTHESIS),
        np.empty(2 * _ROADS),
        np.zeros(len(copies.vertex_node), _WAY),
        np.zeros(1, np.int64),
    )


class _Move(NamedTuple):
    """From the last fix to this one."""

    east: float
    north: float
    seconds: float
    noise: float


@inline
def metres_to(shapes: Shapes, fix: Records, x: float, y: float) -> float:
    scale = metres_per_unit(fix["y"], shapes.geographic)
    return np.hypot((x - fix["x"]) * scale[0], (y - fix["y"]) * scale[1])


@inline
def _emission_cost(matcher: Matcher, fix: Records, near: Records, link: int, noise: float) -> float:
    cost = (near["distance"] / noise) ** 2 / 2 + (0.0 if matcher.on_mainland[link >> 1] else _ISLAND)
    if noise > NOISE_M / 2:
        speed_mps = 100 * (matcher.roads.length[link >> 1] + 1) / (matcher.roads.link_duration[link] + 10)
        cost -= _SLOW_ROAD * np.log(speed_mps)
    if fix["heading"] >= 0 and not 0 <= fix["speed"] < 1:
        angle = np.radians(fix["heading"])
        length = max(np.hypot(near["east"], near["north"]), 1e-9)
        agreement = (np.sin(angle) * near["east"] + np.cos(angle) * near["north"]) / length
        cost += _WRONG_WAY * (1 + agreement if link & 1 else 1 - agreement)
    return cost


@inline
def _transition_cost(
    hypothesis: Records, candidate: Records, move: _Move, metres: float, seconds: float
) -> float:
    east = move.east + candidate["east"] - hypothesis["east"]
    north = move.north + candidate["north"] - hypothesis["north"]
    haste = max(0.0, seconds / (1.3 * move.seconds + 2) - 1)
    return abs(metres - np.hypot(east, north)) / _DETOUR_M + _TOO_FAST * haste


@inline
def _list_candidates(matcher: Matcher, fix: Records, roads: int, noise: float) -> int:
    """Fill `candidates` from the first roads in `near`, with their emission costs. Return how many."""
    count = 0
    for near in matcher.near[:roads]:
        for link in range(2 * near["road"], 2 * near["road"] + 2):
            if matcher.roads.link_duration[link] >= 0:
                candidate = matcher.candidates[count]
                candidate["link"] = link
                candidate["along"] = on_link(link, near["fraction"])
                candidate["cost"] = _emission_cost(matcher, fix, near, link, noise)
                candidate["east"], candidate["north"] = near["offset_east"], near["offset_north"]
                matcher.path_cost[count] = _JUMP
                count += 1
    return count


@inline
def _relax(
    matcher: Matcher, size: int, vertex: int, way: tuple[int, int, float, float, float], potential: float
) -> int:
    held = matcher.ways[vertex]
    cost = way[-1]
    if held["stamp"] == matcher.stamp[0] and (held["is_settled"] or held["cost"] <= cost):
        return size
    held["stamp"] = matcher.stamp[0]
    held["is_settled"] = False
    held["link"], held["hypothesis"], held["metres"], held["seconds"], held["cost"] = way
    return push(matcher.heap, size, int(1000 * (cost + potential)), vertex)


@inline
def _seed(matcher: Matcher, hypotheses: Records, move: _Move, count: int) -> int:
    """Reach the candidates on each hypothesis's own road, and queue that road's end. Return the heap size."""
    size = 0
    for index, hypothesis in enumerate(hypotheses):
        link = hypothesis["link"]
        if link < 0:
            break
        metres = matcher.roads.length[link >> 1] / 10
        seconds = matcher.roads.link_duration[link] / 1000
        for i, candidate in enumerate(matcher.candidates[:count]):
            if candidate["link"] >> 1 == link >> 1:
                is_u_turn = candidate["link"] != link
                share = (1 - candidate["along"] if is_u_turn else candidate["along"]) - hypothesis["along"]
                cost = _transition_cost(
                    hypothesis, candidate, move, abs(share) * metres, abs(share) * seconds
                )
                # A standing vehicle seems to slip back a little.
                cost += _U_TURN if is_u_turn else (min(share, 0.0) * metres / move.noise) ** 2 / 4
                matcher.path_cost[i] = min(matcher.path_cost[i], hypothesis["cost"] + cost)
        rest = 1 - hypothesis["along"]
        way = link, index, rest * metres, rest * seconds, hypothesis["cost"] + rest * metres / _DETOUR_M
        size = _relax(matcher, size, matcher.link_vertex[link], way, 0.0)
    return size


@helper
def _connect(matcher: Matcher, fix: Records, hypotheses: Records, move: _Move, count: int) -> None:
    """Lower `path_cost` for the first `count` candidates, by A* from all the hypotheses."""
    graph = matcher.graph
    scale = metres_per_unit(fix["y"], matcher.shapes.geographic)
    matcher.stamp[0] = matcher.stamp[0] % 2**30 + 1
    size = _seed(matcher, hypotheses, move, count)
    straight = np.hypot(move.east, move.north)
    least = np.inf
    for _ in range(_MOST_SETTLED):
        for i in range(count):
            least = min(least, matcher.path_cost[i])
        if not size or matcher.heap[0, 0] > 1000 * (min(least + _U_TURN, _JUMP) + straight / _DETOUR_M):
            break
        _key, vertex, size = pop(matcher.heap, size)
        here = matcher.ways[vertex]
        if here["is_settled"]:
            continue
        here["is_settled"] = True
        hypothesis = hypotheses[here["hypothesis"]]
        for arc in range(graph.first_out[vertex], graph.first_out[vertex + 1]):
            link = graph.link[arc]
            metres = matcher.roads.length[link >> 1] / 10
            seconds = graph.duration[arc] / 1000
            turn = _U_TURN if link == here["link"] ^ 1 else 0.0
            for i, candidate in enumerate(matcher.candidates[:count]):
                if candidate["link"] == link:
                    driven_m = here["metres"] + candidate["along"] * metres
                    driven_s = here["seconds"] + candidate["along"] * seconds
                    cost = here["cost"] - here["metres"] / _DETOUR_M + turn
                    cost += _transition_cost(hypothesis, candidate, move, driven_m, driven_s)
                    matcher.path_cost[i] = min(matcher.path_cost[i], cost)
            xy = matcher.shapes.node_xy[matcher.roads.link_tail[link ^ 1]]
            left = np.hypot((xy[0] - fix["x"]) * scale[0], (xy[1] - fix["y"]) * scale[1])
            cost = here["cost"] + turn + metres / _DETOUR_M
            way = link, here["hypothesis"], here["metres"] + metres, here["seconds"] + seconds, cost
            size = _relax(matcher, size, graph.head[arc], way, max(0.0, left - 2 * move.noise) / _DETOUR_M)


@inline
def _keep_likeliest(matcher: Matcher, count: int, hypotheses: Records) -> None:
    """Their costs count from the likeliest's."""
    candidates = matcher.candidates
    for i in range(count):
        candidates[i]["cost"] += matcher.path_cost[i]
    least = np.inf
    for rank in range(len(hypotheses)):
        hypotheses[rank]["link"] = -1
        pick = 0
        for i in range(count):
            pick = i if candidates[i]["cost"] < candidates[pick]["cost"] else pick
        least = min(least, candidates[pick]["cost"])
        if count and candidates[pick]["cost"] < least + _JUMP:
            hypotheses[rank] = candidates[pick]
            candidates[pick]["cost"] = np.inf
            hypotheses[rank]["cost"] -= least


@helper
def match(matcher: Matcher, fix: Records, before: Records, hypotheses: Records) -> None:
    """Turn the hypotheses for the fix `before` into those for `fix`, likeliest first. None: off the map."""
    noise = max(fix["accuracy"], 0.01) if fix["accuracy"] > 0 else NOISE_M
    x, y = fix["x"], fix["y"]
    roads = 0
    for reach_m in min(4 * noise, OFF_MAP_M), OFF_MAP_M:
        if not roads:
            roads = nearest_roads(matcher.tree, matcher.shapes, x, y, reach_m, matcher.heap, matcher.near)
    if roads and matcher.near[0]["distance"] < _ON_THE_ROAD_M and not fix["accuracy"] > 0:
        noise = _NOISE_ON_THE_ROAD_M  # such a fix was put there by something that knows the map
    count = _list_candidates(matcher, fix, roads, noise)

    scale = metres_per_unit(y, matcher.shapes.geographic)
    east, north = (x - before["x"]) * scale[0], (y - before["y"]) * scale[1]
    move = _Move(east, north, (fix["time"] - before["time"]) / 1000, noise)
    is_plausible = np.hypot(east, north) <= TOP_SPEED_MPS * move.seconds + 4 * noise
    if hypotheses[0]["link"] >= 0 and 0 < move.seconds <= _LONGEST_GAP_S and is_plausible:
        _connect(matcher, fix, hypotheses, move, count)
    _keep_likeliest(matcher, count, hypotheses)
