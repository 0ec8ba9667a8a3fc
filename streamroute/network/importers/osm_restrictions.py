"""Turns OSM's restriction relations into the link sequences that a car may not drive."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

import numpy as np

from streamroute.arrays import Floats, Ints, group_by
from streamroute.network.importers.osm_car import VEHICLE_CLASSES
from streamroute.network.importers.osm_extract import Relation
from streamroute.network.roadmap import CLOSED, RoadMap

MAX_MEMBERS = 64

_Path = tuple[int, ...]
_TURN_DEGREES = {"left_turn": (20, 180), "right_turn": (-180, -20), "straight_on": (-45, 45)}


class Links:
    """Finds links by way and by node. `way` and `osm_ends` are per road, and the roads are in way order."""

    def __init__(self, roads: RoadMap, way: Ints, osm_ends: Ints, first_point: Ints, points: Floats) -> None:
        self._way = way
        self._first_point = first_point
        self._points = points
        self._tail = np.column_stack([roads.tail, roads.head]).ravel()
        self._osm_tail = osm_ends.ravel()
        self._is_open = roads.duration_ms.ravel() != CLOSED
        self._first_out, self._out = group_by(self._tail, len(roads.node_id))

    def head(self, link: int) -> int:
        return int(self._tail[link ^ 1])

    def osm_head(self, link: int) -> int:
        return int(self._osm_tail[link ^ 1])

    def way(self, link: int) -> int:
        return int(self._way[link >> 1])

    def on(self, way: int) -> list[int]:
        return [link for link in self._all_on(way) if self._is_open[link]]

    def after(self, link: int) -> list[int]:
        node = self.head(link)
        leaving = self._out[self._first_out[node] : self._first_out[node + 1]].tolist()
        return [onward for onward in leaving if self._is_open[onward]]

    def along(self, way: int, link: int) -> _Path:
        """The links that follow `link` from one end of `way` to the other, if a car can drive them."""
        links = self._all_on(way)
        for path in (links[::2], links[::-2]):
            if all(self._is_open[b] and self.head(a) == self._tail[b] for a, b in pairwise([link, *path])):
                return tuple(path)
        return ()

    def turn_degrees(self, before: int, after: int) -> float:
        """Positive to the left."""
        return (self._heading_degrees(after) - self._heading_degrees(before ^ 1)) % 360 - 180

    def _heading_degrees(self, link: int) -> float:
        line = self._points[self._first_point[link >> 1] : self._first_point[(link >> 1) + 1]]
        start, onward = (line[::-1] if link & 1 else line)[:2]
        east, north = onward - start
        return math.degrees(math.atan2(north, east * math.cos(math.radians(start[1]))))

    def _all_on(self, way: int) -> range:
        return range(2 * self._way.searchsorted(way), 2 * self._way.searchsorted(way, "right"))


def forbidden_paths(relations: Sequence[Relation], links: Links, notes: Counter[str]) -> list[_Path]:
    forbidden: set[_Path] = set()
    # Pooled, because two `only_*` on one approach would otherwise forbid each other's way out.
    permitted_after: dict[_Path, set[int]] = defaultdict(set)
    for relation in relations:
        if "restriction:conditional" in relation.tags:
            notes["conditions on turn restrictions ignored"] += 1
        mode, _, turn = _restriction_for_cars(relation.tags).partition("_")
        if mode not in ("no", "only") or turn.endswith("on_red"):
            continue
        paths = list(_paths(relation, turn, links)) if len(relation.members) <= MAX_MEMBERS else []
        if not paths:
            notes["turn restrictions skipped: incomplete, or not on roads open to cars"] += 1
        if mode == "no":
            forbidden.update(paths)
            continue
        for path in paths:
            for driven in range(1, len(path)):
                permitted_after[path[:driven]].add(path[driven])
    for start, permitted in permitted_after.items():
        forbidden.update((*start, link) for link in links.after(start[-1]) if link not in permitted)
    return sorted(forbidden)


def u_turns(roads: Ints, links: Links) -> set[_Path]:
    """Turning back at either end of these two-way `roads`, unless there is no other way on."""
    both_ways = (link for road in roads.tolist() for link in (2 * road, 2 * road + 1))
    return {(link, link ^ 1) for link in both_ways if len(links.after(link)) > 1}


def _restriction_for_cars(tags: Mapping[str, str]) -> str:
    specific = [f"restriction:{vehicle}" for vehicle in VEHICLE_CLASSES]
    exempt = {vehicle.strip() for vehicle in tags.get("except", "").replace(",", ";").split(";")}
    if tags.get("type", "restriction") not in ("restriction", *specific) or exempt & set(VEHICLE_CLASSES):
        return ""
    return next((tags[key] for key in (*specific, "restriction") if key in tags), "")


def _paths(relation: Relation, turn: str, links: Links) -> Iterator[_Path]:
    def members(kind: str, role: str) -> list[int]:
        return [member.id for member in relation.members if (member.type, member.role) == (kind, role)]

    via_nodes = members("n", "via")
    via_ways = members("w", "via")
    for from_way in members("w", "from"):
        if via_ways:
            approaches = [path for link in links.on(from_way) if (path := _through(link, via_ways, links))]
        else:
            approaches = [(link,) for link in links.on(from_way) if [links.osm_head(link)] == via_nodes]
        for to_way in members("w", "to"):
            paths = [
                (*approach, link)
                for approach in approaches
                for link in links.after(approach[-1])
                if links.way(link) == to_way
            ]
            # A way that was not split at the junction offers two approaches or exits.
            ambiguous = len(paths) > 1 or (from_way == to_way and not via_ways)
            yield from (path for path in paths if not ambiguous or _is_turn(path, turn, links))


def _through(link: int, via_ways: list[int], links: Links) -> _Path:
    """`link` and then all the `via_ways`, which mappers list in any order; empty if they do not join up."""
    path: _Path = (link,)
    remaining = list(dict.fromkeys(via_ways))
    while remaining:
        way = next((way for way in remaining if links.along(way, path[-1])), None)
        if way is None:
            return ()
        path += links.along(way, path[-1])
        remaining.remove(way)
    return path


def _is_turn(path: _Path, turn: str, links: Links) -> bool:
    if path[-1] == path[-2] ^ 1:
        return turn == "u_turn"
    degrees = links.turn_degrees(path[-2], path[-1])
    if turn == "u_turn":
        return abs(sum(links.turn_degrees(*step) for step in pairwise(path))) > 120
    least, most = _TURN_DEGREES.get(turn, (-180, 180))
    return least <= degrees <= most
