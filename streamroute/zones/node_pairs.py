"""The stretches of road between pairs of named nodes, for many pairs at once.

A name is a node of the network, or an OSM node within a road. The two may be several roads of one OSM way
apart, since a build divides ways where their sender does not.
"""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Flags, Floats, Ints, Records
from streamroute.errors import InputError
from streamroute.index import Network
from streamroute.kernel import inline, kernel
from streamroute.messages import brief
from streamroute.zones.node_names import NodeNames

STRETCH = np.dtype([("owner", "i4"), ("link", "i4"), ("start", "f8"), ("end", "f8")])
"""`start` and `end` are fractions of the road, whichever way the link runs."""

_MOST_PARTS = 200
_LONGEST_ROAD_DM = 10_000
_NEARBY_DM = 1_000.0
_FAR = 1e300


class _Map(NamedTuple):
    first_link: Ints
    by_tail: Ints
    link_tail: Ints
    length: Ints
    kind: Ints
    is_public: Flags
    """For each kind."""
    way: Ints
    first_point: Ints
    fraction: Floats
    named_point: Ints
    longest_road_dm: int


class NodePairs:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._names = NodeNames(network)
        self._is_public = np.array(["private" not in kind.keywords for kind in network.kinds])

    def stretches(self, names: list[str], is_direct: Flags) -> Records:
        """`names` holds the pairs end to end. A stretch's owner is its pair, and they come in that order."""
        network = self._network
        roads = network.roads
        road_map = _Map(
            *network.links_by_tail,
            roads.link_tail,
            roads.length,
            roads.kind,
            self._is_public,
            network.road_osm_way,
            network.shapes.first_point,
            network.shapes.fraction,
            network.shape_nodes.point,
            _LONGEST_ROAD_DM if network.format > 1 else -1,
        )
        ends = self._names.find(names)
        found = np.empty(len(names), STRETCH)
        while (count := _join_pairs(road_map, ends, is_direct, found)) > len(found):
            found = np.empty(count, STRETCH)
        return found[:count]

    def errors(self, names: list[str]) -> list[InputError]:
        """For pairs that have no stretch, why not."""
        ends = self._names.find(names)
        is_known = ((ends["node"] >= 0) | (ends["first"] < ends["stop"])).tolist()
        errors = []
        for tail in range(0, len(names), 2):
            if is_known[tail] and is_known[tail + 1]:
                errors.append(InputError(f"no road joins {brief(names[tail])} and {brief(names[tail + 1])}"))
                continue
            name = names[tail + is_known[tail]]
            message = f"the network has no node {brief(name)}"
            if self._network.format == 1 and name.isdecimal() and len(self._network.roads_by_way[0]):
                message += "; format 1 lacks the OSM nodes between junctions, so rebuild it with "
                message += "`streamroute build`"
            errors.append(InputError(message, "unknown_node"))
        return errors


@inline
def _is_junction(roads: _Map, node: int) -> bool:
    """But for private roads, which format 1 did not divide a road at."""
    public = 0
    for index in range(roads.first_link[node], roads.first_link[node + 1]):
        public += roads.is_public[roads.kind[roads.by_tail[index] >> 1]]
    return public > 2


@inline
def _onward(roads: _Map, link: int) -> int:
    """The next link of the same OSM way, or -1."""
    way = roads.way[link >> 1]
    node = roads.link_tail[link ^ 1]
    for index in range(roads.first_link[node], roads.first_link[node + 1]):
        other = roads.by_tail[index]
        if way and roads.way[other >> 1] == way and other & 1 == link & 1:
            return int(other)
    return -1


@inline
def _end_point(roads: _Map, link: int) -> int:
    return int(roads.first_point[link >> 1] if link & 1 else roads.first_point[(link >> 1) + 1] - 1)


@inline
def _walk(
    roads: _Map,
    link: int,
    point: int,
    head: Records,
    is_direct: bool,
    most: float,
    found: Records,
    count: int,
) -> tuple[float, int]:
    """Follow a way from a point of a link to `head`, and write its stretches from `found[count]` on.

    Returns its cost, which is infinite if it is above `most` or never arrives, and the new count. The cost
    is the length if `is_direct`. Otherwise it is 0 for what a user takes as one road, or else its parts.
    """
    length = 0.0
    is_one_road = True
    for parts in range(1, _MOST_PARTS + 1):
        last = _end_point(roads, link)
        has_arrived = roads.link_tail[link ^ 1] == head["node"]
        for index in range(head["first"], head["stop"]):
            named = roads.named_point[index]
            if named != point and min(point, last) <= named <= max(point, last):
                last = named
                has_arrived = True
        start = roads.fraction[min(point, last)]
        end = roads.fraction[max(point, last)]
        length += (end - start) * roads.length[link >> 1]
        is_one_road = is_one_road and (parts == 1 or length <= roads.longest_road_dm)
        cost = length if is_direct else 0.0 if is_one_road else float(parts)
        if cost > most:
            break
        if count < len(found):
            stretch = found[count]
            stretch["link"] = link
            stretch["start"] = start
            stretch["end"] = end
        count += 1
        if has_arrived:
            return cost, count
        is_one_road = is_one_road and not _is_junction(roads, roads.link_tail[link ^ 1])
        link = _onward(roads, link)
        if link < 0:
            break
        point = _end_point(roads, link ^ 1)
    return np.inf, count


@inline
def _way_out(roads: _Map, tail: Records, index: int) -> tuple[int, int]:
    """One of the links that leave an end, and its point there. The link is -1 if the road ends there."""
    if tail["first"] == tail["stop"]:
        link = roads.by_tail[roads.first_link[tail["node"]] + index]
        return link, _end_point(roads, link ^ 1)
    point = roads.named_point[tail["first"] + (index >> 1)]
    link = 2 * (np.searchsorted(roads.first_point, point, side="right") - 1) + (index & 1)
    return -1 if point == _end_point(roads, link) else link, point


@kernel
def _join_pairs(roads: _Map, ends: Records, is_direct: Flags, found: Records) -> int:
    """Returns how many stretches there are, which may be more than `found` has room for."""
    count = 0
    for pair in range(len(is_direct)):
        tail = ends[2 * pair]
        head = ends[2 * pair + 1]
        ways_out = 2 * (tail["stop"] - tail["first"])
        if ways_out == 0 and tail["node"] >= 0:
            ways_out = roads.first_link[tail["node"] + 1] - roads.first_link[tail["node"]]
        direct = is_direct[pair] or tail["node"] < 0 or head["node"] < 0
        # Most pairs are neighbours, and a first look nearby spares following every way to its end.
        least = np.inf
        for most in _NEARBY_DM if direct else 0.0, _FAR:
            for index in range(ways_out if least == np.inf else 0):
                link, point = _way_out(roads, tail, index)
                if link >= 0:
                    cost, _ = _walk(roads, link, point, head, direct, min(least, most), found, len(found))
                    least = min(least, cost)
        if least == np.inf:
            continue
        first = count
        for index in range(ways_out):
            link, point = _way_out(roads, tail, index)
            if link >= 0 and (direct or least == 0 or count == first):
                cost, after = _walk(roads, link, point, head, direct, least, found, count)
                count = after if cost == least else count
        for index in range(first, min(count, len(found))):
            found[index]["owner"] = pair
    return count
