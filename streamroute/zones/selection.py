"""Which stretches of road `edges`, `osm_ways` and `geometry` select, for many updates at once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from streamroute.arrays import Flags, Floats, Ints, Records, ranges
from streamroute.earth import metres_per_degree
from streamroute.errors import InputError
from streamroute.index import Network
from streamroute.messages import RoadsUpdate
from streamroute.zones.covers import Cover, cover, crossed_by, joined
from streamroute.zones.directed import directed
from streamroute.zones.node_pairs import STRETCH, NodePairs
from streamroute.zones.outlines import parts_across_country
from streamroute.zones.shapes import Disc, to_shapes

_BESIDE_M = 10.0


class CarriedUpdate(RoadsUpdate):
    """A stored one, with the stretches that its shape was found to have on this network."""

    carried: list[tuple[int, float, float]] | None = None


class Selection(NamedTuple):
    stretches: Records
    """In the order of their owners, which are the updates. An update that is not `oneway` means both ways."""
    first: list[int]
    """Update i has `stretches[first[i]:first[i + 1]]`."""
    errors: dict[int, Exception]
    """Of the updates that are to be refused."""


class Selector:
    """Threads may share it."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._pairs = NodePairs(network)

    def select(self, updates: Sequence[RoadsUpdate], is_wanted: Sequence[bool]) -> Selection:
        errors: dict[int, Exception] = {}
        wanted = [(owner, update) for owner, update in enumerate(updates) if is_wanted[owner]]
        parts = [np.empty(0, STRETCH)]
        if some := [entry for entry in wanted if entry[1].edges]:
            parts.append(self._of_edges(some, errors))
        if some := [entry for entry in wanted if entry[1].osm_ways]:
            parts.append(self._of_ways(some))
        for owner, update in wanted:
            if type(update) is CarriedUpdate and update.carried is not None:
                errors.pop(owner, None)
                parts.append(np.array([(owner, *stretch) for stretch in update.carried], STRETCH))
            if update.geometry is not None and owner not in errors:
                try:
                    parts.append(
                        self._along(owner, update)
                        if update.oneway
                        else _stretches(owner, *self._of_geometry(update))
                    )
                except Exception as error:
                    errors[owner] = error
        stretches = parts[-1]
        if len(parts) > 2:
            stretches = np.concatenate(parts)
            stretches = stretches.take(np.argsort(stretches["owner"], kind="stable"))
        first = stretches["owner"].searchsorted(np.arange(len(updates) + 1))
        for owner in np.flatnonzero((np.diff(first) == 0) & is_wanted).tolist():
            errors.setdefault(owner, InputError("this selects no road of the network", "off_map"))
        return Selection(stretches, first.tolist(), errors)

    def unknown_ways(self, update: RoadsUpdate) -> list[int]:
        way_ids = self._network.roads_by_way[0]
        wanted = sorted(set(map(int, update.osm_ways)))
        is_unknown = way_ids.searchsorted(wanted) == way_ids.searchsorted(wanted, "right")
        return [way for way, is_one in zip(wanted, is_unknown.tolist(), strict=True) if is_one]

    def _of_edges(self, updates: list[tuple[int, RoadsUpdate]], errors: dict[int, Exception]) -> Records:
        names = [name for _, update in updates for pair in update.edges for name in pair]
        counts = [len(update.edges) for _, update in updates]
        owners = np.repeat([owner for owner, _ in updates], counts)
        stretches = self._pairs.stretches(names, np.repeat([update.direct for _, update in updates], counts))
        lost = np.flatnonzero(np.bincount(stretches["owner"], minlength=len(owners)) == 0)
        if len(lost):
            lost = lost[np.unique(owners[lost], return_index=True)[1]]
            causes = self._pairs.errors([names[2 * pair + side] for pair in lost.tolist() for side in (0, 1)])
            places = lost - owners.searchsorted(owners[lost])
            for owner, place, cause in zip(owners[lost].tolist(), places.tolist(), causes, strict=True):
                errors[owner] = InputError(f"edges[{place}]: {cause}", cause.code)
        stretches["owner"] = owners[stretches["owner"]]
        return stretches

    def _of_ways(self, updates: list[tuple[int, RoadsUpdate]]) -> Records:
        way_ids, roads = self._network.roads_by_way
        named = [(owner, way) for owner, update in updates for way in set(map(int, update.osm_ways))]
        owners, wanted = np.array(named, np.int64).T
        first = way_ids.searchsorted(wanted)
        counts = way_ids.searchsorted(wanted, "right") - first
        return _stretches(np.repeat(owners, counts), roads[ranges(first, counts)], 0, 1)

    def _of_geometry(self, update: RoadsUpdate) -> Cover:
        shapes = to_shapes(self._network, update.geometry, "geometry")
        found = joined([self._under(shape, update.is_obstacle) for shape in shapes])
        is_alone = not (update.is_obstacle or update.edges or update.osm_ways)
        if is_alone and len(found.road) and (found.start == found.end).all():
            raise InputError("geometry: it only crosses roads, and a speed needs a stretch", "off_map")
        return found

    def _under(self, shape: Any, is_obstacle: bool) -> Cover:
        """A line takes the roads that run along it. Where it follows none, it bars those that it crosses."""
        import shapely

        network = self._network
        if shape.geom_type == "Point":
            return cover(network, Disc(shape.x, shape.y, _BESIDE_M))
        if shape.geom_type != "LineString":
            return cover(network, shape)
        _, _, near, runs_along = self._beside(shape, "round")
        line = shapely.get_coordinates(shape)
        if not runs_along.any():
            return crossed_by(network, [line])
        along = Cover._make(column[runs_along] for column in near)
        barriers = parts_across_country(network, np.unique(along.road), line) if is_obstacle else []
        return joined([along, crossed_by(network, barriers)]) if barriers else along

    def _along(self, owner: int, update: RoadsUpdate) -> Records:
        """Lines take the links that run their way, and never a road that they only cross."""
        found = [np.empty(0, STRETCH)]
        for shape in to_shapes(self._network, update.geometry, "geometry"):
            if not shape.length:
                raise InputError("geometry: a line of no length has no direction")
            line, scale, near, runs_along = self._beside(shape, "flat")
            if len(near.road):
                links, start, end = directed(self._network, line, scale, near, runs_along, _BESIDE_M)
                found.append(_stretches(owner, links >> 1, start, end))
                found[-1]["link"] = links
        stretches = np.concatenate(found)
        if len(stretches) and (self._network.roads.link_duration[stretches["link"]] < 0).all():
            raise InputError("geometry: the roads along it are one-way against its direction", "off_map")
        return stretches

    def _beside(self, shape: Any, cap: str) -> tuple[Any, Floats, Cover, Flags]:
        """The line in metres, the scale to that, the stretches near it, and which of them run along it."""
        import shapely

        network = self._network
        scale = np.array(metres_per_degree(shape.centroid.y) if network.geographic else (1, 1))
        line = shapely.transform(shape, lambda points: points * scale)
        strip = line.buffer(_BESIDE_M, quad_segs=2, cap_style=cap)
        near = cover(network, shapely.transform(strip, lambda points: points / scale))
        share = near.end - near.start
        return (
            line,
            scale,
            near,
            (share == 1) | (share * network.roads.length[near.road] / 10 > 3 * _BESIDE_M),
        )


def _stretches(owner: int | Ints, road: Ints, start: float | Floats, end: float | Floats) -> Records:
    stretches = np.empty(len(road), STRETCH)
    stretches["owner"] = owner
    stretches["link"] = 2 * road
    stretches["start"] = start
    stretches["end"] = end
    return stretches
