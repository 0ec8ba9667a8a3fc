"""Turns an imported map into every array of a stored network."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from streamroute.arrays import Flags, Floats, Ints, Records, group_by, ranges
from streamroute.cch import contract, customise, dissect
from streamroute.earth import distances_m
from streamroute.errors import MapError
from streamroute.index.containers import build_containers, check_size
from streamroute.index.network import METRICS, link_weights
from streamroute.labels.hamming import certify
from streamroute.network import (
    UNREACHABLE,
    Arcs,
    Copies,
    Graph,
    Progress,
    RoadMap,
    Roads,
    Shapes,
    compile_turns,
    fill_fractions,
)
from streamroute.spatial import Tree, grow, new_growth, summarise

_NO_WAITING = frozenset({"motorway", "bridge", "tunnel"})
_MAINLAND_VERTICES = 1_000
_BESIDE_THE_MERIDIAN_DEG = 0.01


def assemble(
    road_map: RoadMap, progress: Progress, border_lines: int | None = None
) -> tuple[dict[str, Any], dict[str, Records]]:
    """Return the metadata and the arrays to store."""
    progress(f"indexing {len(road_map.tail):,} roads")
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
    new_road = np.argsort(order)
    forbidden = [
        tuple(int(2 * new_road[link >> 1] + (link & 1)) for link in links)
        for links, _ in road_map.turn_restrictions
    ]

    progress("ordering junctions")
    arcs = compile_turns(roads, len(road_map.node_id), forbidden)
    if border_lines is not None:
        check_size(len(arcs.vertex_node))
    number = dissect(arcs.tail, arcs.head, len(arcs.vertex_node))
    copies = _copies(road_map, roads, arcs, number)
    tail, head = number[arcs.tail], number[arcs.head]
    forward, backward = (
        _graph(roads, *ends, arcs.link, len(number)) for ends in [(tail, head), (head, tail)]
    )
    mainland = _mainland(roads, forward, copies)

    progress("contracting the hierarchy")
    hierarchy = contract(np.sort(tail), forward.head, len(number))
    keywords = sorted(set().union(*(kind.keywords for kind in road_map.kinds)))
    bits = _keyword_bits(road_map, keywords)[roads.kind]
    shapes = _shapes(road_map, first_point, points, order)
    groups: dict[str, NamedTuple] = {
        "roads": roads,
        "shapes": shapes,
        "forward": forward,
        "backward": backward,
        "copies": copies,
        "tree": tree,
        "hierarchy": hierarchy,
        "duration": customise(hierarchy, forward.duration),
        "distance": customise(hierarchy, roads.length[forward.link >> 1]),
    }

    progress("certifying labels")
    labels = {}
    for metric in METRICS:
        labels[metric], codes = certify(roads, shapes, copies, link_weights(roads, metric))
        if codes is not None:
            groups[f"hamming.{metric}"] = codes

    if border_lines is not None:
        vertex_xy = shapes.node_xy[copies.vertex_node]
        groups["containers"] = build_containers(forward, vertex_xy, border_lines, progress)

    arrays = {
        f"{group}.{field}": array
        for group, fields in groups.items()
        for field, array in fields._asdict().items()
        if isinstance(array, np.ndarray)
    } | {
        "keywords.on_any": summarise(tree, bits, np.bitwise_or),
        "node_id": road_map.node_id,
        "node_by_id": np.argsort(road_map.node_id),
        "road_name": per_road(road_map.road_name),
        "road_osm_way": per_road(road_map.road_osm_way, np.int64),
        "road_on_mainland": mainland,
    }
    meta = {
        "geographic": road_map.geographic,
        "keywords": keywords,
        "kinds": [(sorted(kind.keywords), *kind[1:]) for kind in road_map.kinds],
        "labels": labels,
        "names": road_map.names,
        "tick_ms": max(1, int(np.gcd.reduce(forward.duration))),
    }
    return meta, arrays


def _geometry(road_map: RoadMap) -> tuple[Ints, Floats]:
    if road_map.first_point is not None and road_map.points is not None:
        return road_map.first_point, road_map.points
    ends = np.column_stack([road_map.tail, road_map.head]).ravel()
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
    points = points[ranges(first_point[order], counts)].astype(np.float64)
    first_point = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)
    fraction = np.empty(len(points))
    fill_fractions(first_point, distances_m(points[:-1], points[1:], road_map.geographic), fraction)
    return Shapes(first_point, points, fraction, road_map.node_xy.astype(np.float64), road_map.geographic)


def _graph(roads: Roads, tail: Ints, head: Ints, link: Ints, vertices: int) -> Graph:
    first_out, order = group_by(tail, vertices)
    return Graph(first_out, head[order], roads.link_duration[link[order]], link[order])


def _copies(road_map: RoadMap, roads: Roads, arcs: Arcs, number: Ints) -> Copies:
    nodes = len(road_map.node_id)
    may_wait = np.ones(nodes, bool) if road_map.is_junction is None else road_map.is_junction.copy()
    exposed = np.array([not kind.keywords.isdisjoint(_NO_WAITING) for kind in road_map.kinds])
    may_wait[roads.link_tail[np.repeat(exposed[roads.kind], 2)]] = False
    vertex_node = arcs.vertex_node[np.argsort(number)]
    first_vertex, by_node = group_by(arcs.vertex_node, nodes)
    first_arc, by_link = group_by(arcs.link, len(roads.link_tail))
    tail, head = number[arcs.tail[by_link]], number[arcs.head[by_link]]
    return Copies(vertex_node, first_vertex, number[by_node], first_arc, tail, head, may_wait[vertex_node])


def _mainland(roads: Roads, graph: Graph, copies: Copies) -> Flags:
    """Which roads belong to a large part where every junction can reach every other."""
    shape = (len(copies.vertex_node),) * 2
    matrix = csr_array((graph.duration + 1.0, graph.head, graph.first_out), shape, copy=True)
    matrix.sum_duplicates()  # scipy never finishes on parallel arcs
    _, part = connected_components(matrix, connection="strong")
    size = np.bincount(part)
    _check_extent(roads, graph, int(np.argmax(size[part])))
    is_large = np.zeros(len(copies.first_vertex) - 1, bool)
    is_large[copies.vertex_node[size[part] >= min(size.max(), _MAINLAND_VERTICES)]] = True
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
