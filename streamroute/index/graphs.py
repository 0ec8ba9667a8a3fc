"""The graph that one vehicle is routed on: the turns that it may make, with their times."""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Flags, Floats, Ints, group_by
from streamroute.index.depths import Depths, core_links, find_depths
from streamroute.index.rules import VehicleRules
from streamroute.index.turn_costs import Turn, Turns, turn_seconds
from streamroute.network import VEHICLE_TYPES, Access, Copies, Graph, Roads, TurnGraph

_NONE: Ints = np.empty(0, np.int32)


class Graphs(NamedTuple):
    forward: Graph
    backward: Graph
    copies: Copies
    ruled_turns: Ints = np.empty((0, 3), np.int32)
    """Rows of (vertex, link, set of restrictions), for the turns that are under one and can be made."""


class Arcs(NamedTuple):
    tail: Ints
    head: Ints
    link: Ints
    turn_ms: Ints


def graphs_of(roads: Roads, arcs: Arcs, copies: Copies) -> Graphs:
    """`copies` need not yet list the arcs of each link."""
    duration = (roads.link_duration[arcs.link] + arcs.turn_ms).astype(np.int32)
    both = []
    for tail, head in (arcs.tail, arcs.head), (arcs.head, arcs.tail):
        first_out, order = group_by(tail, len(copies.vertex_node))
        both.append(Graph(first_out, head[order], duration[order], arcs.link[order]))
    first_arc, order = group_by(arcs.link, len(roads.link_tail))
    arc_turn = arcs.turn_ms[order] if arcs.turn_ms.any() else _NONE
    return Graphs(
        both[0], both[1], copies._replace(first_arc=first_arc, arc_tail=arcs.tail[order], arc_turn=arc_turn)
    )


def node_graphs(roads: Roads, number: Ints, may_wait: Flags) -> Graphs:
    """With no turns, node i is vertex `number[i]`. `may_wait` is for each node."""
    links = np.flatnonzero(roads.link_duration >= 0).astype(np.int32)
    link_vertex = np.full(len(roads.link_tail), -1, np.int32)
    link_vertex[links] = number[roads.link_tail[links ^ 1]]
    arcs = Arcs(number[roads.link_tail[links]], link_vertex[links], links, np.zeros_like(links))
    vertex_node = np.argsort(number).astype(np.int32)
    first_vertex = np.arange(len(number) + 1, dtype=np.int32)
    copies = Copies(
        vertex_node, first_vertex, number, link_vertex, _NONE, _NONE, _NONE, _NONE, may_wait[vertex_node]
    )
    return graphs_of(roads, arcs, copies)


def vehicle_graphs(
    roads: Roads, graph: TurnGraph, turns: Turns | None, twin: Ints, may_wait: Flags, rules: VehicleRules
) -> Graphs:
    """`roads` has the vehicle's own times. `twin` gives each vertex's twin, or -1."""
    access = rules.access[roads.kind].ravel()
    before = graph.vertex_link[graph.tail]
    after = graph.vertex_link[graph.head]
    is_open = roads.link_duration >= 0
    # A road that is too small stays in the graph, so that a search can name it.
    is_usable = is_open & ~rules.is_no_way_on[roads.kind].ravel()
    is_arc = is_open[after] & (is_open[before] | (before < 0)) & ~rules.is_turn_banned[graph.rules]
    seconds: Floats = np.zeros(len(is_arc))
    if turns is not None:
        is_way_on = is_arc & is_usable[after] & (access[after] <= access[before])
        is_way_on &= turns.flags & Turn.BACK.value == 0
        has_way_on = np.bincount(graph.tail[is_way_on], minlength=len(twin)) > 0
        seconds = turn_seconds(turns, VEHICLE_TYPES[rules.vehicle.type].turns, ~has_way_on[graph.tail])
        is_arc &= np.isfinite(seconds)

    depths = Depths(*np.zeros((2, len(is_open)), np.int32))
    if (is_open & (access != Access.OPEN)).any():
        is_core = core_links(roads.link_tail, len(may_wait), is_usable, is_usable & (access == Access.OPEN))
        is_turn = is_arc & (before >= 0) & is_usable[before] & is_usable[after]
        depths = find_depths(access, is_core, before[is_turn], after[is_turn])
    least = _least_at_nodes(roads, len(may_wait), is_usable, depths)

    depth_before = np.where(before >= 0, depths.leaving[before], least.leaving[graph.vertex_node[graph.tail]])
    starts_arriving = (depths.leaving[after] > depth_before) & (twin[graph.head] >= 0)
    goes_on_arriving = is_arc & (np.minimum(twin[graph.tail], twin[graph.head]) >= 0)
    goes_on_arriving &= (depths.arriving[after] >= depths.arriving[before]) & (np.maximum(*depths)[after] > 0)
    source = np.concatenate([np.flatnonzero(is_arc), np.flatnonzero(goes_on_arriving)])
    tail = np.concatenate([graph.tail[is_arc], twin[graph.tail[goes_on_arriving]]])
    head = np.where(starts_arriving, twin[graph.head], graph.head)[is_arc]
    head = np.concatenate([head, twin[graph.head[goes_on_arriving]]])
    arcs = Arcs(tail, head, after[source], np.rint(1000 * seconds[source]).astype(np.int32))

    copies = _copies(
        graph, twin, is_open, may_wait, depths.arriving[graph.vertex_link] > least.arriving[graph.vertex_node]
    )
    is_ruled = graph.rules[source] > 0
    ruled_turns = np.column_stack([tail[is_ruled], arcs.link[is_ruled], graph.rules[source][is_ruled]])
    return graphs_of(roads, arcs, copies)._replace(ruled_turns=ruled_turns)


def _least_at_nodes(roads: Roads, nodes: int, is_usable: Flags, depths: Depths) -> Depths:
    """A node is as deep as the shallowest of its links, so a corner of a public road is on that road."""
    links = np.flatnonzero(is_usable)
    least = Depths(*np.full((2, nodes), np.iinfo(np.int32).max, np.int32))
    np.minimum.at(least.leaving, roads.link_tail[links], depths.leaving[links])
    np.minimum.at(least.arriving, roads.link_tail[links ^ 1], depths.arriving[links])
    return least


def _copies(
    graph: TurnGraph, twin: Ints, is_open: Flags, may_wait: Flags, is_below_its_node: Flags
) -> Copies:
    resumed = np.arange(len(twin), dtype=np.int32)
    resumed[twin[twin >= 0]] = np.flatnonzero(twin >= 0)
    is_twin = resumed != np.arange(len(twin))
    is_root = graph.vertex_link < 0
    ends_a_trip = ~is_root & is_open[graph.vertex_link] & ~(is_twin & is_below_its_node)
    listed = np.concatenate([np.flatnonzero(is_root), np.flatnonzero(ends_a_trip)]).astype(np.int32)
    first_vertex, order = group_by(graph.vertex_node[listed], len(may_wait))
    link_vertex = np.where(is_open, graph.link_vertex, -1).astype(np.int32)
    return Copies(
        graph.vertex_node,
        first_vertex,
        listed[order],
        link_vertex,
        _NONE,
        _NONE,
        _NONE,
        resumed,
        may_wait[graph.vertex_node],
    )
