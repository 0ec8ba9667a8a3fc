"""Turns an imported map into every array of a stored network."""

import gc
import math
from collections.abc import MutableMapping
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from streamroute.arrays import Flags, Floats, Ints, Records, ranges
from streamroute.cch import contract, customise, dissect, hierarchy_of, move_twigs, with_arcs
from streamroute.earth import distances_m
from streamroute.errors import MapError
from streamroute.index.containers import build_containers, check_size
from streamroute.index.depths import core_links
from streamroute.index.graphs import node_graphs
from streamroute.index.mainland import MAINLAND_NODES, find_roles, part_sizes
from streamroute.index.network import METRICS, Network, ShapeNodes, arc_weights, link_weights, times_without
from streamroute.index.rules import VehicleRules
from streamroute.index.turn_costs import classify
from streamroute.labels.hamming import certify
from streamroute.network import (
    UNREACHABLE,
    VEHICLE_TYPES,
    Access,
    Copies,
    Graph,
    Progress,
    RoadMap,
    Roads,
    Shapes,
    Stored,
    Vehicle,
    fill_fractions,
    turn_graph,
)
from streamroute.spatial import Tree, grow, new_growth, summarise

_NO_WAITING = frozenset({"motorway", "bridge", "tunnel"})
_NOT_A_PARTIAL_CUBE = {"scheme": "separator", "reason": "the network has turns and access rules"}
_BESIDE_THE_MERIDIAN_DEG = 0.01
_NODES_WORTH_STORED_VIEWS = 250_000
"""They make the file five times as large, and a smaller map derives one in a few seconds."""


_Arrays = MutableMapping[str, Records]
_Meta = dict[str, Any]


def assemble(
    road_map: RoadMap, progress: Progress, border_lines: int | None = None, arrays: _Arrays | None = None
) -> Stored:
    """Each step leaves its results in `arrays` and keeps nothing, so a `Spool` bounds the memory."""
    arrays = {} if arrays is None else arrays
    progress(f"indexing {len(road_map.tail):,} roads")
    if border_lines is not None:
        check_size(len(road_map.node_id))
    meta, order = _index_roads(road_map, arrays)
    progress("ordering junctions")
    if road_map.durations_by_type is None:
        meta |= _node_based(road_map, arrays, progress)
    else:
        meta |= _list_turns(road_map, np.argsort(order), arrays)
        del road_map, order
        _order_turns(arrays, progress)
        if len(arrays["node_id"]) >= _NODES_WORTH_STORED_VIEWS:
            _store_views(meta, arrays, progress)
    stored = Stored(meta, arrays)
    if border_lines is not None:
        network = Network(stored)
        vertex_xy = network.shapes.node_xy[network.copies.vertex_node]
        arrays.update(_named(containers=build_containers(network.forward, vertex_xy, border_lines, progress)))
    return stored


def _index_roads(road_map: RoadMap, arrays: _Arrays) -> tuple[_Meta, Ints]:
    """Also returns the map's roads in their new order."""
    first_point, points = _geometry(road_map)
    if road_map.geographic:
        _check_meridian(road_map, first_point, points)
    tree, order = _plant_tree(first_point, points, road_map.geographic)

    def per_road(column: Ints | None, dtype: type = np.int32) -> Ints:
        return np.zeros(len(order), dtype) if column is None else column[order].astype(dtype)

    roads = Roads(
        per_road(np.column_stack([road_map.tail, road_map.head])).ravel(),
        per_road(road_map.duration_ms).ravel(),
        per_road(road_map.length_dm),
        per_road(road_map.road_kind),
    )
    arrays.update(_named(roads=roads, shapes=_shapes(road_map, first_point, points, order), tree=tree))
    keywords = sorted(set().union(*(kind.keywords for kind in road_map.kinds)))
    meta = {
        "geographic": road_map.geographic,
        "keywords": keywords,
        "kinds": [kind.stored() for kind in road_map.kinds],
        "names": road_map.names,
        "time_zone": road_map.time_zone,
    }
    if road_map.top_speed_kmh is not None:
        meta["top_speed_kmh"] = road_map.top_speed_kmh
    columns = {
        "keywords.on_any": summarise(tree, _keyword_bits(road_map, keywords)[roads.kind], np.bitwise_or),
        "node_id": road_map.node_id,
        "node_by_id": np.argsort(road_map.node_id),
        "road_name": per_road(road_map.road_name),
        "road_osm_way": per_road(road_map.road_osm_way, np.int64),
        "road_on_mainland": _mainland(road_map, roads),
    }
    arrays.update(columns)
    if road_map.point_osm_node is not None:
        osm_node = road_map.point_osm_node[ranges(first_point[order], np.diff(first_point)[order])]
        named = np.flatnonzero(osm_node)
        named = named[np.argsort(osm_node[named], kind="stable")]
        arrays.update(_named(shape_nodes=ShapeNodes(osm_node[named], named.astype(np.int32))))
    if road_map.road_sign is not None:
        meta["signs"] = [tuple(sign) for sign in road_map.signs]
        arrays["road_sign"] = per_road(road_map.road_sign)
    for name, durations in (road_map.durations_by_type or {}).items():
        arrays[f"durations.{name}"] = per_road(durations).ravel()
    return meta, order


def _named(**groups: NamedTuple) -> dict[str, Records]:
    return {
        f"{group}.{field}": array
        for group, fields in groups.items()
        for field, array in fields._asdict().items()
        if isinstance(array, np.ndarray)
    }


def _roads_and_shapes(arrays: _Arrays, geographic: bool) -> tuple[Roads, Shapes]:
    roads = Roads(*(arrays[f"roads.{field}"] for field in Roads._fields))
    first_point, points, fraction, node_xy = (arrays[f"shapes.{field}"] for field in Shapes._fields[:-1])
    return roads, Shapes(first_point, points, fraction, node_xy, geographic)


def _node_based(road_map: RoadMap, arrays: _Arrays, progress: Progress) -> _Meta:
    roads, shapes = _roads_and_shapes(arrays, road_map.geographic)
    may_wait = _may_wait(road_map, roads)
    links = np.flatnonzero(roads.link_duration >= 0)
    tail, head = roads.link_tail[links], roads.link_tail[links ^ 1]
    number = dissect(tail, head, len(may_wait))
    forward, backward, copies, _ = node_graphs(roads, number, may_wait)
    progress("contracting the hierarchy")
    hierarchy = with_arcs(hierarchy_of(*contract(number[tail], number[head], len(number))), forward)
    groups: dict[str, NamedTuple] = {
        "forward": forward,
        "backward": backward,
        "copies": copies,
        "hierarchy": hierarchy,
    }
    progress("certifying labels")
    labels = {}
    for metric in METRICS:
        groups[metric] = customise(hierarchy, arc_weights(roads, forward, metric))
        labels[metric], codes = certify(roads, shapes, copies, link_weights(roads, metric))
        if codes is not None:
            groups[f"hamming.{metric}"] = codes
    arrays.update(_named(**groups))
    return {"labels": labels}


def _list_turns(road_map: RoadMap, new_road: Ints, arrays: _Arrays) -> _Meta:
    """Store the turn graph with its twins, as yet in no useful order."""
    roads, shapes = _roads_and_shapes(arrays, road_map.geographic)
    nodes = len(road_map.node_id)
    restrictions = [
        one._replace(links=tuple(int(2 * new_road[link >> 1] + (link & 1)) for link in one.links))
        for one in road_map.turn_restrictions
    ]
    graph, rule_sets = turn_graph(roads, nodes, restrictions)
    if road_map.has_turn_costs:
        arrays.update(_named(turn_classes=classify(road_map, roads, shapes, graph)))

    # Whatever lies outside the core for some vehicle gets a twin.
    is_open = roads.link_duration >= 0
    is_plain = is_open & np.repeat(np.array([kind.is_plain for kind in road_map.kinds])[roads.kind], 2)
    is_outside = ~core_links(roads.link_tail, nodes, is_open, is_plain) & (is_plain != is_open).any()
    twinned = np.flatnonzero((graph.vertex_link >= 0) & is_outside[graph.vertex_link])
    twin = np.full(len(graph.vertex_node) + len(twinned), -1, np.int32)
    twin[twinned] = np.arange(len(graph.vertex_node), len(twin))
    graph = graph._replace(
        vertex_node=np.append(graph.vertex_node, graph.vertex_node[twinned]),
        vertex_link=np.append(graph.vertex_link, graph.vertex_link[twinned]),
    )
    arrays.update(_named(turns=graph), twin=twin, may_wait=_may_wait(road_map, roads))
    return {
        "labels": dict.fromkeys(METRICS, _NOT_A_PARTIAL_CUBE),
        "turn_kinds": [kind.stored() for kind in road_map.turn_kinds],
        "rule_sets": rule_sets,
        "drives_on_left": road_map.drives_on_left,
    }


def _arcs_with_twins(tail: Ints, head: Ints, twin: Ints) -> tuple[Ints, Ints]:
    """The arcs that any vehicle's graph may have."""
    tail = np.concatenate([tail, tail, twin[tail]])
    head = np.concatenate([head, twin[head], twin[head]])
    is_arc = np.minimum(tail, head) >= 0
    return tail[is_arc], head[is_arc]


def _order_turns(arrays: _Arrays, progress: Progress) -> None:
    """Contract the turn graph, and number its vertices in the order of the hierarchy."""
    twin = arrays["twin"]
    tail, head = _arcs_with_twins(arrays["turns.tail"], arrays["turns.head"], twin)
    number = dissect(tail, head, len(twin))
    progress("contracting the hierarchy")
    tail = number[tail]
    head = number[head]
    moved, twig, fork = move_twigs(contract(tail, head, len(number))[0])
    number = moved[number]
    upward = contract(moved[np.append(tail, twig)], moved[np.append(head, fork)], len(number))
    arrays.update(zip(("hierarchy.parent", "hierarchy.first_up", "hierarchy.up_head"), upward, strict=True))
    in_order = np.argsort(number)
    renumbered = np.append(number, np.int32(-1))
    for name in "turns.vertex_node", "turns.vertex_link":
        arrays[name] = arrays[name][in_order]
    for name in "turns.link_vertex", "turns.tail", "turns.head":
        arrays[name] = renumbered[arrays[name]]
    arrays["twin"] = renumbered[twin[in_order]]


def _store_views(meta: _Meta, arrays: _Arrays, progress: Progress) -> None:
    """Store what every process would otherwise work out, and hold, before its first reply."""
    views = meta["stored_views"] = {}
    for name, steps in (
        ("car", (_graphs, _node_graphs, _roles, _duration_metric)),
        ("truck", (_graphs, _roles, _duration_metric, _fitting_metric)),
    ):
        progress(f"customising the hierarchy for {name}s")
        for derive in steps:
            network = Network(Stored(meta, arrays))
            network = network.view(VehicleRules(network.map_rules, VEHICLE_TYPES[name].vehicle))
            views[network.view_key] = f"view.{name}"
            arrays.update(_under(f"view.{name}", derive(network)))
            del network
            gc.collect()  # a network refers to itself
    arrays.update(_named_without_parent(cuts=Network(Stored(meta, arrays)).cuts))
    gc.collect()


def _under(prefix: str, arrays: dict[str, Records]) -> dict[str, Records]:
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def _named_without_parent(**groups: NamedTuple) -> dict[str, Records]:
    return {name: array for name, array in _named(**groups).items() if not name.endswith(".parent")}


def _named_graphs(forward: Graph, backward: Graph, copies: Copies, ruled_turns: Ints) -> dict[str, Records]:
    return _named(forward=forward, backward=backward, copies=copies) | {"ruled_turns": ruled_turns}


def _graphs(view: Network) -> dict[str, Records]:
    return _under("graphs", _named_graphs(view.forward, view.backward, view.copies, view.ruled_turns))


def _node_graphs(view: Network) -> dict[str, Records]:
    return _under("node_graphs", _named_graphs(*view.graphs_without_turns()))


def _roles(view: Network) -> dict[str, Records]:
    return _named(roles=find_roles(view))


def _duration_metric(view: Network) -> dict[str, Records]:
    return _named_without_parent(duration=view.metrics["duration"])


def _fitting_metric(view: Network) -> dict[str, Records]:
    times = times_without(view.roads, view.forward, view.vehicle_rules.is_no_way_on)
    return _named_without_parent(fitting=customise(view.hierarchy, times))


def _geometry(road_map: RoadMap) -> tuple[Ints, Floats]:
    if road_map.first_point is not None and road_map.points is not None:
        return road_map.first_point, road_map.points
    ends = road_map.link_tail
    return np.arange(0, len(ends) + 1, 2), road_map.node_xy[ends]


def _check_meridian(road_map: RoadMap, first_point: Ints, points: Floats) -> None:
    """Boxes and lines take longitude as a flat axis, so a map must not wrap round its ends."""
    lon = points[:, 0]
    jumps = np.abs(np.diff(lon)) > 180
    jumps[first_point[1:-1] - 1] = False
    if jumps.any():
        point = int(jumps.argmax())
        what = "crosses"
    elif min(lon.max(), -lon.min()) >= 180 - _BESIDE_THE_MERIDIAN_DEG:
        point = int(lon.argmax())
        what = "has roads on both sides of"
    else:
        return
    road = np.searchsorted(first_point, point, "right") - 1
    raise MapError(
        f"the map {what} the 180th meridian, at lat {points[point, 1]:g} on the road from node "
        f"{road_map.node_id[road_map.tail[road]].decode()}; that is not supported, so build each side "
        "as a map of its own, or give the map as x and y in metres"
    )


def _plant_tree(first_point: Ints, points: Floats, geographic: bool) -> tuple[Tree, Ints]:
    """Return the tree, and the roads in the order of its leaves."""
    boxes = np.hstack([extreme.reduceat(points, first_point[:-1]) for extreme in (np.minimum, np.maximum)])
    east = math.cos(math.radians(points[:, 1].mean())) if geographic else 1.0
    growth = new_growth(boxes * [east, 1, east, 1])
    level = np.array([grow(growth, len(boxes))])
    counts = []
    while level[0] >= len(boxes):
        rows = level - len(boxes)
        counts.append(growth.size[rows])
        level = growth.children[rows][np.arange(growth.children.shape[1]) < counts[-1][:, None]]
    count = np.concatenate(counts)
    first_child = np.cumsum(np.concatenate([[1], count])).astype(np.int32)
    parent = np.concatenate([[-1], np.repeat(np.arange(len(count)), count)]).astype(np.int32)
    tree = Tree(first_child, parent, boxes)
    boxes = boxes[level]
    above = np.hstack([summarise(tree, boxes[:, :2], np.minimum), summarise(tree, boxes[:, 2:], np.maximum)])
    return tree._replace(box=np.concatenate([above, boxes]).astype(np.float64)), level


def _shapes(road_map: RoadMap, first_point: Ints, points: Floats, order: Ints) -> Shapes:
    counts = np.diff(first_point)[order]
    points = points[ranges(first_point[order], counts)].astype(np.float64, copy=False)
    first_point = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)
    fraction = np.empty(len(points))
    fill_fractions(first_point, distances_m(points[:-1], points[1:], road_map.geographic), fraction)
    return Shapes(first_point, points, fraction, road_map.node_xy.astype(np.float64), road_map.geographic)


def _may_wait(road_map: RoadMap, roads: Roads) -> Flags:
    may_wait = (
        np.ones(len(road_map.node_id), bool) if road_map.is_junction is None else road_map.is_junction.copy()
    )
    exposed = np.array([not kind.keywords.isdisjoint(_NO_WAITING) for kind in road_map.kinds])
    may_wait[roads.link_tail[np.repeat(exposed[roads.kind], 2)]] = False
    return may_wait


def _mainland(road_map: RoadMap, roads: Roads) -> Flags:
    """Which roads belong to a large part where a car can reach every junction from every other."""
    access = np.array([[kind.passage(way, Vehicle()).access for way in (0, 1)] for kind in road_map.kinds])
    roads = roads._replace(
        link_duration=np.where(access[roads.kind].ravel() == Access.CLOSED, -1, roads.link_duration)
    )
    nodes = np.arange(len(road_map.node_id), dtype=np.int32)
    graph = node_graphs(roads, nodes, nodes < 0).forward
    size = part_sizes(graph)
    _check_extent(roads, graph, int(np.argmax(size)))
    is_large = size >= min(size.max(), MAINLAND_NODES)
    return is_large[roads.link_tail[0::2]] & is_large[roads.link_tail[1::2]]


def _check_extent(roads: Roads, graph: Graph, hub: int) -> None:
    """Refuse weights so large that a trip would overflow and pass for impossible."""
    shape = (len(graph.first_out) - 1,) * 2
    for weight, limit in (graph.duration, "12 days"), (roads.length[graph.link >> 1], "107,000 km"):
        if weight.sum(dtype=np.int64) >= UNREACHABLE:
            matrix = csr_array((weight + 1e-6, graph.head, graph.first_out), shape)
            reach = [dijkstra(way, indices=hub) for way in (matrix, matrix.T)]
            if sum(distance[np.isfinite(distance)].max() for distance in reach) >= UNREACHABLE:
                raise MapError(f"a trip on this map can exceed the limit of {limit}; check the weights' unit")


def _keyword_bits(road_map: RoadMap, keywords: list[str]) -> Ints:
    bit = {keyword: i for i, keyword in enumerate(keywords)}
    bits = np.zeros((len(road_map.kinds), len(keywords) // 8 + 1), np.uint8)
    for row, kind in zip(bits, road_map.kinds, strict=True):
        for keyword in kind.keywords:
            row[bit[keyword] >> 3] |= 1 << (bit[keyword] & 7)
    return bits
