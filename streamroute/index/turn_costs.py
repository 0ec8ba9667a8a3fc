"""What kind of turn each arc of the turn graph is, and how long it takes one type of vehicle."""

from enum import IntFlag
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Flags, Floats, Ints, parts_of
from streamroute.network import RoadMap, Roads, Shapes, TurnCosts, TurnGraph
from streamroute.spatial import points_at

_CLASSES = ("motorway", "trunk", "primary", "secondary", "tertiary", "unclassified", "residential")
_BEARING_OVER_M = 12
_ACROSS_DEG = 45
_HAIRPIN_DEG = 155
_STEEPEST_CORNER = 2
"""A sharp turn costs at most this many right angles."""


class Turn(IntFlag):
    AT_JUNCTION = 1
    """Three or more public roads meet. For turning back, a motorway has no junctions."""
    BACK = 2
    ACROSS_TRAFFIC = 4
    GIVING_WAY = 8
    RAMP = 16
    HAIRPIN = 32


class Turns(NamedTuple):
    """For each arc."""

    degrees: Ints
    """How far it is from straight on."""
    flags: Ints


def classify(road_map: RoadMap, roads: Roads, shapes: Shapes, graph: TurnGraph) -> Turns:
    """An arc from a root is no turn."""

    def having(*keywords: str) -> Flags:
        of_kind = np.array([not kind.keywords.isdisjoint(keywords) for kind in road_map.kinds])
        return np.repeat(of_kind[roads.kind], 2)

    rank = np.select([having(name) for name in _CLASSES], range(len(_CLASSES)), len(_CLASSES))
    best_rank = np.full(len(shapes.node_xy), len(_CLASSES))
    np.minimum.at(best_rank, roads.link_tail, rank)
    is_junction = np.bincount(roads.link_tail[~having("private")], minlength=len(best_rank)) > 2
    has_signals = np.zeros(len(best_rank), bool) if road_map.has_signals is None else road_map.has_signals
    is_two_way = np.repeat((roads.link_duration.reshape(-1, 2) >= 0).all(axis=1), 2)
    is_link = having("link")
    is_motorway = having("motorway")
    is_main = having("motorway", "trunk") & ~is_link
    is_ring = having("roundabout")

    bearing = _bearings(roads, shapes)
    turns = Turns(*np.empty((2, len(graph.tail)), np.uint8))
    for part in parts_of(len(graph.tail)):
        before = graph.vertex_link[graph.tail[part]]
        after = graph.vertex_link[graph.head[part]]
        node = graph.vertex_node[graph.tail[part]]
        to_the_right = (bearing[after] - bearing[before ^ 1]) % 360 - 180
        is_back = after == before ^ 1
        is_ramp = (is_main[before] & is_link[after]) | (is_link[before] & is_main[after])
        is_outranked = (rank[before] > best_rank[node]) | is_ring[after]
        # A mountain road that bends back at a junction is still one road.
        is_one_road = is_two_way[before] & is_two_way[after] & (rank[before] == rank[after])
        holds = {
            Turn.AT_JUNCTION: is_junction[node] & ~(is_back & is_motorway[before]),
            Turn.BACK: is_back,
            Turn.ACROSS_TRAFFIC: is_two_way[before]
            & (to_the_right * (1 if road_map.drives_on_left else -1) > _ACROSS_DEG),
            Turn.GIVING_WAY: is_outranked & ~(is_ring[before] | has_signals[node] | is_ramp),
            Turn.RAMP: is_ramp,
            Turn.HAIRPIN: (np.abs(to_the_right) >= _HAIRPIN_DEG) & ~is_one_road,
        }
        turns.flags[part] = np.sum(
            [flag.value * (is_so & (before >= 0)) for flag, is_so in holds.items()], axis=0
        )
        turns.degrees[part] = np.abs(to_the_right).round()
    return turns


def _bearings(roads: Roads, shapes: Shapes) -> Floats:
    """In which direction each link sets off, clockwise from north."""
    share = np.minimum(10 * _BEARING_OVER_M / roads.length.clip(1), 1)
    road = np.arange(2 * len(share)) >> 1
    ahead = np.empty((len(road), 2))
    points_at(shapes, road, np.column_stack([share, 1 - share]).ravel(), ahead)
    start = shapes.node_xy[roads.link_tail]
    east, north = (ahead - start).T
    return np.degrees(np.arctan2(east * np.cos(np.radians(start[:, 1])), north))


def turn_seconds(turns: Turns, costs: TurnCosts, is_dead_end: Flags) -> Floats:
    """Infinite for a turn that may not be made. `is_dead_end` says where an arc is the only way on."""

    def has(flag: Turn) -> Flags:
        return turns.flags & flag.value > 0

    seconds = costs.corner * np.minimum((turns.degrees / 90) ** 2, _STEEPEST_CORNER)
    seconds += costs.crossing * has(Turn.ACROSS_TRAFFIC) + costs.giving_way * has(Turn.GIVING_WAY)
    seconds += costs.ramp * has(Turn.RAMP) + costs.hairpin * has(Turn.HAIRPIN)
    turning_round = np.select([is_dead_end, has(Turn.AT_JUNCTION)], [costs.dead_end, costs.u_turn], np.inf)
    return np.where(has(Turn.BACK), turning_round, seconds * has(Turn.AT_JUNCTION))
