"""Turns OSM's restriction relations into the link sequences that some vehicles may not drive."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from streamroute.arrays import Floats, Ints, group_by
from streamroute.network.access import BANNED_TURN, RoadKind
from streamroute.network.importers.columns import numbered
from streamroute.network.importers.osm_conditions import old_style_times
from streamroute.network.importers.osm_extract import Relation
from streamroute.network.importers.osm_rules import MODES, RuleReader
from streamroute.network.roadmap import CLOSED, RoadMap, TurnRestriction
from streamroute.network.rules import Access, Clause, Rule

MAX_MEMBERS = 64

_Path = tuple[int, ...]
_TURN_DEGREES = {"left_turn": (20, 180), "right_turn": (-180, -20), "straight_on": (-45, 45)}


class Links:
    """Finds links by way and by node. `way` and `osm_ends` are per road, and the roads are in way order."""

    def __init__(self, roads: RoadMap, way: Ints, osm_ends: Ints, first_point: Ints, points: Floats) -> None:
        self._way = way
        self._first_point = first_point
        self._points = points
        self._tail = roads.link_tail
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
        """The links that follow `link` from one end of `way` to the other, if they can be driven."""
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


class _Order(NamedTuple):
    """One value of a relation, such as `only_left_turn`, for those whom its clause names."""

    clause: Clause
    mode: str
    """`no`, `only`, or empty where it lifts the restriction."""
    paths: list[_Path]


def turn_restrictions(
    relations: Sequence[Relation], links: Links, notes: Counter[str]
) -> tuple[list[TurnRestriction], list[RoadKind]]:
    """Each banned sequence once, and the kinds that say for whom."""
    read = [(RuleReader(relation.tags), relation) for relation in relations]
    orders = [_orders(reader, relation, links) for reader, relation in read]
    # Pooled, because two `only_*` for the same traffic would otherwise forbid each other's way out.
    permitted: dict[tuple[object, ...], set[int]] = defaultdict(set)
    for listed in orders:
        for place, order in enumerate(listed):
            for start, link in _steps(order):
                permitted[start, *_audience(listed, place)].add(link)

    rules: dict[_Path, set[Rule]] = defaultdict(set)
    for (reader, _), listed in zip(read, orders, strict=True):
        banned = [set(order.paths if order.mode == "no" else ()) for order in listed]
        for place, order in enumerate(listed):
            for start, _ in _steps(order):
                exits = permitted[start, *_audience(listed, place)]
                banned[place].update((*start, link) for link in links.after(start[-1]) if link not in exits)
        for path in set[_Path]().union(*banned):
            clauses = (
                order.clause._replace(access=Access.CLOSED if path in paths else Access.OPEN)
                for order, paths in zip(listed, banned, strict=True)
            )
            rules[path].update(reader.rule(clauses, blames_vehicle=False))
        notes.update(reader.notes)
        if any(order.mode for order in listed) and not any(order.paths for order in listed):
            notes["turn restrictions skipped: incomplete, or not on roads open to cars"] += 1
    paths = sorted(path for path in rules if rules[path])
    kinds, kind = numbered((_kind(rules[path]) for path in paths), BANNED_TURN)
    return list(map(TurnRestriction, paths, kind.tolist())), kinds


def _kind(rules: set[Rule]) -> RoadKind:
    return BANNED_TURN if BANNED_TURN.rules[0][0] in rules else RoadKind(rules=(tuple(sorted(rules)), ()))


def _steps(order: _Order) -> Iterator[tuple[_Path, int]]:
    """Of an `only_*`: what has been driven so far, and the link that must follow."""
    for path in order.paths if order.mode == "only" else ():
        for driven in range(1, len(path)):
            yield path[:driven], path[driven]


def _audience(orders: list[_Order], place: int) -> list[Clause]:
    """The clauses that decide whom that order binds."""
    return [order.clause._replace(text="") for order in orders[: place + 1]]


def _orders(reader: RuleReader, relation: Relation, links: Links) -> list[_Order]:
    """In order of precedence."""
    tags = relation.tags
    kind, _, only_for = tags.get("type", "restriction").partition(":")
    exempt = set(re.split(r"[;,\s]+", tags.get("except", "")))
    if kind != "restriction" or only_for not in ("", "conditional", *MODES) or exempt & set(MODES[3:]):
        return []
    orders = [_Order(Clause(Access.OPEN, mode), "", []) for mode in MODES[:3] if mode in exempt]
    hours = old_style_times(tags) if "hour_on" in tags or "day_on" in tags else None
    for value, clause, is_general in reader.statements("restriction"):
        mode, _, turn = value.partition("_")
        if is_general and only_for in MODES[:3]:
            clause = clause._replace(mode=only_for)
        if hours and clause.is_unconditional:
            clause = clause._replace(times=hours.times, text=hours.text and f"{value} @ ({hours.text})")
        if mode in ("no", "only") and turn and not turn.endswith("on_red"):
            paths = list(_paths(relation, turn, links)) if len(relation.members) <= MAX_MEMBERS else []
            orders.append(_Order(clause._replace(purpose=Access.OPEN), mode, paths))
        elif value in ("none", "no") and not clause.purpose:  # a turn cannot tell who has business beyond it
            orders.append(_Order(clause, "", []))
    return orders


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
