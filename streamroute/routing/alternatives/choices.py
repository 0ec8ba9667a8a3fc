"""Several routes for one journey, each loop-free and clear along its own timeline."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from streamroute.arrays import Flags, Ints, Records
from streamroute.errors import InputError
from streamroute.network import UNREACHABLE
from streamroute.routing.alternatives.chains import Ranking, find_chains, ranked, share_best_path, via_arcs
from streamroute.routing.alternatives.reduced import (
    ReducedGraph,
    Scope,
    grow_backwards,
    grow_forwards,
    new_reduced,
    trimmed,
    write_steps,
)
from streamroute.routing.alternatives.yen import loopless_paths
from streamroute.routing.journey import Journey
from streamroute.routing.search import SearchSpaces, bounded_spaces
from streamroute.routing.shortest_path import first_blocked
from streamroute.routing.timing import sets_off
from streamroute.routing.trip import STEP, arrival
from streamroute.routing.workspace import Workspace

_MOST_NODES = 8_000_000
_SHARES_OF_THE_STRETCH = (0.25, 0.55, 1)
_FIRST_SLACK = 0.004
_TURN_WORTH_A_LOOP_MS = 25_000

# Reused, since touching fresh memory would cost as much as the search.
_kept: WeakKeyDictionary[Workspace, ReducedGraph] = WeakKeyDictionary()


class Alternative(NamedTuple):
    steps: Records
    via_node_fraction: float | None = None
    chain_cost_fraction: float | None = None


class AlternativeCriteria(NamedTuple):
    k: int
    max_stretch: float
    min_chain_fraction: float
    rank_by: Ranking


def _reduce(spaces: SearchSpaces, leave: int, most: int, *, is_timeless: bool) -> tuple[ReducedGraph, bool]:
    """Also whether it is the whole graph."""
    journey = spaces.journey
    work = journey.workspace
    legs = len(journey.stops) - 1
    nodes = min(journey.end_state + 2, _MOST_NODES)
    graph = _kept.get(work)
    arcs = min(legs * len(journey.network.forward.head) + len(journey.trip.hops), 3 * _MOST_NODES)
    if graph is None or len(graph.state) < nodes or len(graph.way) < arcs:
        graph = _kept[work] = new_reduced(nodes, arcs)
    scope = Scope(leave, most, is_timeless, work.stamp())
    nodes, arcs, is_whole = grow_forwards(spaces.forward, scope, work.aside.latest, work.aside.heap, graph)
    if not nodes:
        raise InputError("too many roads lie within the stretch; lower it, or use fewer vias", "too_large")
    graph = trimmed(graph, nodes, arcs)
    grow_backwards(graph, work.aside.heap)
    # A stop at a node is that node's vertex over again.
    graph.trees.counts[:] = True
    graph.trees.counts[:2] = journey.stops[0].road >= 0, journey.stops[-1].road >= 0
    return graph, is_whole


def _if_sound(journey: Journey, graph: ReducedGraph, arcs: Ints, leave: int) -> Records | None:
    steps = np.empty(len(arcs), STEP)
    write_steps(journey.obstacles, journey.trip, graph, arcs, leave, steps)
    if not journey.is_loop_free(steps) or first_blocked(journey.obstacles, steps) >= 0:
        return None
    return None if journey.network.has_turns and _has_needless_loop(journey, steps) else steps


def _has_needless_loop(journey: Journey, steps: Records) -> bool:
    """Whether it comes back to a node to make a turn that it could have made, and sooner, the first time."""
    graph = journey.network.forward
    leg, vertex = np.divmod(steps["tail"] - 1, journey.trip.width)
    driven = np.flatnonzero((steps["link"] >= 0) & (vertex < journey.network.vertex_count))
    place = leg[driven] * journey.network.node_count + journey.network.roads.link_tail[steps["link"][driven]]
    order = np.argsort(place, kind="stable")
    for index in np.flatnonzero(np.diff(place[order]) == 0).tolist():
        first, again = driven[order[index : index + 2]].tolist()
        link = steps["link"][again]
        arcs = slice(*graph.first_out[vertex[first] : vertex[first] + 2])
        # Made sooner, the same turn may bind the vehicle to a restriction that the loop avoids.
        head = steps["head"][again] % journey.trip.width - 1
        is_same = (graph.link[arcs] == link) & ((graph.head[arcs] == head) | (head < 0))
        for duration in graph.duration[arcs][is_same].tolist():
            turn = duration - journey.network.roads.link_duration[link]
            if turn <= steps["enter"][again] - steps["enter"][first]:
                return True
    return False


def _only_ways(journey: Journey, graph: ReducedGraph) -> Flags:
    """With turns, a vertex stands for a link, so any other way to it comes back to the same node."""
    if not journey.network.has_turns:
        return np.empty(0, bool)
    way = graph.way[: len(graph.duration)]
    is_dear = graph.duration - journey.network.roads.link_duration[way.clip(0)] > _TURN_WORTH_A_LOOP_MS
    is_to_a_node = journey.trip.hops["link"][(~way).clip(0)] < 0
    return np.where(way >= 0, ~is_dear, is_to_a_node)


def alternatives(journey: Journey, best: Records, criteria: AlternativeCriteria) -> list[Alternative]:
    """`best` comes first. The others set off when it does, never wait, and keep the margin if it does."""
    leave = sets_off(best)
    fastest = arrival(best)
    slack = (criteria.max_stretch - 1) * (fastest - journey.depart)
    spaces = bounded_spaces(journey, int(fastest + slack))
    # Ranked by cost, the best lie within any bound that holds enough, so small bounds are tried first.
    for share in _SHARES_OF_THE_STRETCH if criteria.rank_by == "cost" else (1,):
        most = min(int(fastest - leave + share * slack + 1e-6), UNREACHABLE - 1)
        graph, is_whole = _reduce(spaces, leave, most, is_timeless=False)
        chosen = _choose(journey, graph, leave, most, best, criteria)
        if len(chosen) == criteria.k or is_whole or journey.is_late:
            break
    return chosen


def _choose(
    journey: Journey, graph: ReducedGraph, leave: int, most: int, best: Records, criteria: AlternativeCriteria
) -> list[Alternative]:
    share_best_path(graph.trees, 1)
    is_tree_best = leave + graph.trees.cost_to[1] <= arrival(best)
    tree_best = _if_sound(journey, graph, via_arcs(graph.trees, 1), leave) if is_tree_best else None
    margin = journey.constraints.margin if journey.keeps_margin(best) else None
    if tree_best is not None and margin and not journey.is_clear(tree_best, margin):
        tree_best = None
    chosen = [Alternative(best) if tree_best is None else Alternative(tree_best, 1.0, 1.0)]
    for first, _, *measures in ranked(
        find_chains(graph.trees)[0], criteria.rank_by, most, criteria.min_chain_fraction
    ).tolist():
        if len(chosen) == criteria.k or journey.is_late:
            break
        steps = _if_sound(journey, graph, via_arcs(graph.trees, first), leave)
        if (
            steps is None
            or arrival(steps) > leave + most
            or np.array_equal(steps["link"], chosen[0].steps["link"])
        ):
            continue
        if not margin or journey.is_clear(steps, margin):
            chosen.append(Alternative(steps, *measures))
    if criteria.rank_by == "cost":
        chosen[1:] = sorted(chosen[1:], key=lambda choice: arrival(choice.steps))
    return chosen


def shortest_paths(journey: Journey, best: Records, k: int) -> tuple[list[Records], bool]:
    """Grow the reduced graph until it holds k clear loopless paths. Also whether time sufficed."""
    fastest = arrival(best) - journey.depart
    found = [best]
    slack = int(_FIRST_SLACK * fastest) + 1
    while not journey.is_late:
        most = min(fastest + slack, UNREACHABLE - 1)
        spaces = bounded_spaces(journey, journey.depart + most)
        graph, is_whole = _reduce(spaces, journey.depart, most, is_timeless=True)
        paths = []
        for arcs in loopless_paths(graph, _only_ways(journey, graph), UNREACHABLE if is_whole else most):
            if (steps := _if_sound(journey, graph, arcs, journey.depart)) is not None:
                paths.append(steps)
            if len(paths) == k or journey.is_late:
                return max(paths, found, key=len), len(paths) == k
        if is_whole or most == UNREACHABLE - 1:
            return paths or found, True
        found = paths or found
        slack = 4 * slack
    return found, False
