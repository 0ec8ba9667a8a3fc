"""OpenStreetMap extracts, as the roads that a car can drive."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamroute.arrays import Flags, Floats, Ints, ranges
from streamroute.errors import MapError
from streamroute.network.access import BANNED_TURN, RoadKind
from streamroute.network.importers.columns import id_texts, locate, numbered, rounded
from streamroute.network.importers.keywords import KeywordRule
from streamroute.network.importers.osm_car import (
    WAY_KEY_STARTS,
    NodeProfile,
    WayProfile,
    node_profile,
    way_profile,
)
from streamroute.network.importers.osm_extract import Extract, extract, parse_tags
from streamroute.network.importers.osm_limits import strictest
from streamroute.network.importers.osm_restrictions import Links, forbidden_paths
from streamroute.network.importers.osm_strands import Strands, junctions, metres_along, road_ends, strands_of
from streamroute.network.roadmap import CLOSED, MAX_WEIGHT, Progress, RoadMap, TurnRestriction


class _Way(NamedTuple):
    profile: WayProfile
    name: str


class WayReader:
    """Profiles each distinct set of relevant tags once."""

    def __init__(self, rules: Sequence[KeywordRule]) -> None:
        self._key_starts = (*WAY_KEY_STARTS, *(rule.key for rule in rules))
        self._profile = cache(lambda tags: way_profile(dict(tags), rules))
        self.roads: dict[str, _Way] = {}

    def is_road(self, tag_text: str) -> bool:
        if tag_text not in self.roads:
            tags = parse_tags(tag_text)
            profile = self._profile(tuple(tag for tag in tags.items() if tag[0].startswith(self._key_starts)))
            if profile is None:
                return False
            self.roads[tag_text] = _Way(profile, tags.get("name") or tags.get("ref", ""))
        return True


def read_osm(files: Mapping[Path, str], rules: Sequence[KeywordRule], progress: Progress) -> RoadMap:
    reader = WayReader(rules)
    data = extract(files, reader.is_road, progress)
    roads = cut_into_roads(data, reader, ", ".join(map(str, files)), rules, progress)
    roads.has_turn_costs = True
    return roads


def cut_into_roads(
    data: Extract, reader: WayReader, listing: str, rules: Sequence[KeywordRule], progress: Progress
) -> RoadMap:
    if not len(data.way_id):
        raise MapError(f"{listing}: has no roads open to cars")

    progress("cutting ways into roads")
    notes: Counter[str] = Counter()
    way_of_node = np.repeat(np.arange(len(data.way_id)), data.way_size)
    strands = strands_of(way_of_node, data.node_id, data.node_xy, notes)
    if not len(strands.way):
        raise MapError(f"{listing}: has no roads, because the nodes of its ways are missing")
    ways = [reader.roads[tags] for tags in data.way_tags]
    features = _node_features(data, strands)
    blocks = np.zeros(len(strands.way), bool)
    blocks[[point for point, feature in features.items() if feature.blocks]] = True
    is_junction = junctions(strands) | blocks
    along_m = metres_along(strands)
    first, last = road_ends(strands, is_junction, along_m)

    way = strands.way[first]
    length_m = along_m[last] - along_m[first]
    is_whole = np.bincount(way_of_node, np.isnan(data.node_xy[:, 0])) == 0
    delays_s = _delays_s(features, len(along_m), first, last)
    ends = np.column_stack([first, last])
    node_id, node_point, end_node = _nodes(strands, ends.ravel(), blocks, data.way_id)
    kinds, road_kind = numbered(_kinds(ways, way, features, first, last), RoadKind())
    names, way_name = numbered((entry.name for entry in ways), "")
    first_point = np.append(0, np.cumsum(last - first + 1))
    points = strands.xy[ranges(first, last - first + 1)]
    roads = RoadMap(
        geographic=True,
        node_id=node_id,
        node_xy=strands.xy[node_point],
        tail=end_node[0::2].copy(),
        head=end_node[1::2].copy(),
        duration_ms=_durations_ms(ways, is_whole, way, length_m, delays_s),
        length_dm=rounded(length_m * 10),
        first_point=first_point,
        points=points,
        kinds=kinds,
        road_kind=road_kind,
        names=names,
        road_name=way_name[way],
        road_osm_way=data.way_id[way],
        is_junction=is_junction[node_point],
    )
    # An interpolated point carries the id of the node before it, which must not make it a `via` node.
    osm_ends = np.where(strands.step[ends] == 0, strands.osm_node[ends], np.iinfo(np.int64).min)
    links = Links(roads, data.way_id[way], osm_ends, first_point, points)
    roads.turn_restrictions = [
        TurnRestriction(path, 0) for path in forbidden_paths(data.relations, links, notes)
    ]
    roads.turn_kinds = [BANNED_TURN]
    roads.durations_by_type = dict.fromkeys(("van", "truck"), roads.duration_ms)
    notes["barriers that stop cars"] = len(np.unique(strands.osm_node[blocks]))
    matched = frozenset[str]().union(*(kind.keywords for kind in kinds))
    notes.update(
        f"keyword rules for {r.keyword!r} that match no road" for r in rules if r.keyword not in matched
    )
    roads.notes = +notes
    return roads


def _node_features(data: Extract, strands: Strands) -> dict[int, NodeProfile]:
    """The profile of each point that is a tagged node."""
    _, tagged = locate(strands.osm_node, np.array(sorted(data.node_tags), np.int64))
    points = np.flatnonzero(tagged & (strands.step == 0))
    profile = cache(lambda tags: node_profile(parse_tags(tags)))
    return {
        point: profile(data.node_tags[node])
        for point, node in zip(points.tolist(), strands.osm_node[points].tolist(), strict=True)
    }


def _nodes(
    strands: Strands, ends: Ints, blocks: Flags, way_id: Ints
) -> tuple[NDArray[np.bytes_], Ints, Ints]:
    """Each node's id and point, and the node at each road end."""
    osm_node = strands.osm_node[ends]
    # Ends meet by OSM id, or by point where that is interpolated. At a barrier each end stands alone.
    apart = np.where(blocks[ends], -1 - np.arange(len(ends)), np.where(strands.step[ends] > 0, ends, 0))
    order = np.lexsort((-apart, osm_node))
    is_new = np.append(True, (np.diff(osm_node[order]) != 0) | (np.diff(apart[order]) != 0))
    end_node = np.empty(len(ends), np.int32)
    end_node[order] = np.cumsum(is_new) - 1
    point = ends[order[is_new]]

    ids = id_texts(strands.osm_node[point]).astype(object)
    taken: Counter[str] = Counter()
    for node in np.flatnonzero(blocks[point]):
        name = str(strands.osm_node[point[node]])
        ids[node] = f"{name}.{taken[name]}" if taken[name] else name
        taken[name] += 1
    interpolated = np.flatnonzero(strands.step[point])
    for node in interpolated[np.argsort(point[interpolated])]:
        name = f"w{way_id[strands.way[point[node]]]}"
        taken[name] += 1
        ids[node] = f"{name}.{taken[name]}"
    return ids.astype(np.bytes_), point, end_node


def _delays_s(features: Mapping[int, NodeProfile], points: int, first: Ints, last: Ints) -> Floats:
    """For each road and direction. A node's delay falls to the link that arrives at it."""
    at_point = np.zeros(points)
    at_point[list(features)] = [feature.delay_s for feature in features.values()]
    through = np.cumsum(at_point)
    before = through - at_point
    return np.column_stack([through[last] - through[first], before[last] - before[first]])


def _durations_ms(ways: list[_Way], is_whole: Flags, way: Ints, length_m: Floats, delays_s: Floats) -> Ints:
    speed_mps = np.array([entry.profile.speed_kmh for entry in ways])[way] / 3.6
    is_open = speed_mps > 0
    seconds = length_m[:, None] / np.where(is_open, speed_mps, 1)
    # A ferry's duration is for its whole way, so it says nothing about a clipped one.
    crossing_s = np.array([entry.profile.crossing_s for entry in ways])[way]
    way_m = np.bincount(way, length_m)[way]
    timed = np.isfinite(crossing_s) & is_whole[way] & (way_m > 0)
    seconds[timed] = (crossing_s[timed] * length_m[timed] / way_m[timed])[:, None]
    return rounded(np.where(is_open, np.minimum((seconds + delays_s) * 1000, MAX_WEIGHT), CLOSED))


def _kinds(
    ways: list[_Way], way: Ints, features: Mapping[int, NodeProfile], first: Ints, last: Ints
) -> list[RoadKind]:
    kinds = [ways[number].profile.kind for number in way.tolist()]
    for point, feature in features.items():
        if feature.kind != RoadKind() and not feature.blocks:
            for road in range(last.searchsorted(point), first.searchsorted(point, "right")):
                kinds[road] = strictest(kinds[road], feature.kind)
    return kinds
