"""Closures, and keywords added live. Not thread-safe: the engine's lock guards it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from streamroute.arrays import Ints, Records
from streamroute.earth import metres_per_degree
from streamroute.errors import InputError
from streamroute.index import Network
from streamroute.messages import RoadsUpdate, brief, limits
from streamroute.zones.barriers import DRIVING, Barrier, in_force, to_rows
from streamroute.zones.covers import Cover, cover, crossed_by, joined, whole
from streamroute.zones.ledger import Contents, Ledger
from streamroute.zones.shapes import Disc, to_shapes

_BESIDE_M = 10.0
_MOST_PARTS = 200
_LONGEST_ROAD_DM = 10_000


class RoadChange(NamedTuple):
    id: str
    rows: Records
    closed: bool
    keywords: frozenset[str]


def barriers_among(changes: Contents[RoadChange], avoid: frozenset[str]) -> Iterator[Barrier]:
    for change in changes:
        if change.closed:
            yield Barrier(change.rows, {"cause": "closure", "id": change.id})
        elif avoided := change.keywords & avoid:
            yield Barrier(change.rows, {"cause": "keyword", "keyword": min(avoided), "id": change.id})


class RoadChanges:
    def __init__(self, network: Network) -> None:
        self._network = network
        self.ledger: Ledger[RoadChange] = Ledger()
        self.keywords: set[str] = set()
        """All that were ever added, so that a withdrawal breaks no query."""

    def apply(self, update: RoadsUpdate, now_ms: int) -> None:
        keywords = frozenset(keyword.lower() for keyword in update.keywords)
        change = None
        if len(self.keywords) + len(keywords - self.keywords) > limits.LIVE_KEYWORDS:
            raise InputError(f"keywords: more than {limits.LIVE_KEYWORDS:,} have been added", "too_large")
        if not update.delete and (update.closed or keywords):
            stretches, blocks = self._select(update)
            rows = to_rows(self._network, stretches, in_force(update), blocks)
            change = RoadChange(update.id, rows, bool(update.closed), keywords)
        self.ledger.put(update, change, now_ms, limits.ROAD_CHANGES - len(self.ledger))
        self.keywords |= keywords

    def _select(self, update: RoadsUpdate) -> tuple[Cover, int | Ints]:
        links = np.array(
            [link for i, pair in enumerate(update.edges) for link in self._links(i, *pair)], np.int64
        )
        if update.oneway:
            return Cover(links >> 1, np.zeros(len(links)), np.ones(len(links))), 1 << (links & 1)
        covers = [whole(links >> 1)]
        if update.osm_ways:
            ways = [int(way) for way in update.osm_ways]
            covers.append(
                whole(np.flatnonzero(np.isin(self._network.road_osm_way, [way for way in ways if way])))
            )
        if update.geometry is not None:
            covers += map(self._under, to_shapes(self._network, update.geometry, "geometry"))
        selected = joined(covers)
        if not len(selected.road):
            raise InputError("this selects no road of the network", "off_map")
        return selected, DRIVING

    def _links(self, index: int, tail_id: str, head_id: str) -> list[int]:
        network = self._network
        first, by_tail = self._network.links_by_tail
        try:
            tail, head = network.find_node(tail_id), network.find_node(head_id)
        except InputError as error:
            raise InputError(f"edges[{index}]: {error}", error.code) from None
        leaving = by_tail[first[tail] : first[tail + 1]]
        ways = [way for link in leaving.tolist() if (way := self._along_way(link, head))]
        if not ways:
            raise InputError(f"edges[{index}]: no road joins {brief(tail_id)} and {brief(head_id)}")
        roads = [way for way in ways if len(way) == 1 or self._is_one_road(way)]
        return [link for way in roads or [min(ways, key=len)] for link in way]

    def _is_one_road(self, links: list[int]) -> bool:
        """But for the private roads and the spots with a rule, which format 1 did not divide a road at."""
        network = self._network
        first, by_tail = network.links_by_tail
        for node in network.roads.link_tail[links[1:]]:
            kinds = network.roads.kind[by_tail[first[node] : first[node + 1]] >> 1]
            if sum("private" not in network.kinds[kind].keywords for kind in kinds) > 2:
                return False
        return network.format > 1 and network.roads.length[np.array(links) >> 1].sum() <= _LONGEST_ROAD_DM

    def _along_way(self, link: int, head: int) -> list[int]:
        """The links of one OSM way up to a node, since a newer build may divide what was one road."""
        network = self._network
        first, by_tail = network.links_by_tail
        way = network.road_osm_way[link >> 1]
        links = [link]
        while len(links) <= _MOST_PARTS:
            node = network.roads.link_tail[links[-1] ^ 1]
            if node == head:
                return links
            onward = by_tail[first[node] : first[node + 1]]
            onward = onward[(network.road_osm_way[onward >> 1] == way) & (onward & 1 == link & 1)]
            if not way or not len(onward):
                break
            links.append(int(onward[0]))
        return []

    def _under(self, shape: Any) -> Cover:
        """A line takes the roads that run along it, or else those that it crosses."""
        import shapely

        network = self._network
        if shape.geom_type == "Point":
            return cover(network, Disc(shape.x, shape.y, _BESIDE_M))
        if shape.geom_type != "LineString":
            return cover(network, shape)
        scale = np.array(metres_per_degree(shape.centroid.y) if network.geographic else (1, 1))
        strip = shapely.transform(shape, lambda points: points * scale).buffer(_BESIDE_M, quad_segs=2)
        near = cover(network, shapely.transform(strip, lambda points: points / scale))
        share = near.end - near.start
        runs_along = (share == 1) | (share * network.roads.length[near.road] / 10 > 3 * _BESIDE_M)
        if runs_along.any():
            return Cover._make(column[runs_along] for column in near)
        return crossed_by(network, [shapely.get_coordinates(shape)])
