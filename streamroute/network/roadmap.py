"""What every importer produces.

A *road* joins two *nodes*. A *link* is a road in one direction: `2 * road` runs from its tail to
its head, and `2 * road + 1` runs back. Loops, parallel roads and zero weights are all allowed.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamroute.arrays import Flags, Floats, Ints
from streamroute.network.access import RoadKind

CLOSED = -1
MAX_WEIGHT = 500_000_000
"""Of one road, in milliseconds or decimetres."""

Progress = Callable[[str], None]
"""Told in a few words what the build does next."""

STANDARD_KEYWORDS = frozenset(
    """motorway trunk primary secondary tertiary unclassified residential living_street service track
    link roundabout toll ferry tunnel bridge unpaved ford mountain_pass destination seasonal
    flood_prone private""".split()  # noqa: SIM905
)


class Sign(NamedTuple):
    """What a driver is told of a road."""

    name: str = ""
    ref: str = ""
    destinations: tuple[str, str] = ("", "")
    """Forwards and backwards."""


class TurnRestriction(NamedTuple):
    links: tuple[int, ...]
    """Two or more in a row."""
    kind: int
    """Its place in `RoadMap.turn_kinds`, whose forward passage says whom it stops, and when."""


@dataclass
class RoadMap:
    geographic: bool
    """Whether coordinates are (lon, lat) in degrees rather than (x, y) in metres."""
    node_id: NDArray[np.bytes_]
    """Unique, in UTF-8."""
    node_xy: Floats
    tail: Ints
    head: Ints
    duration_ms: Ints
    """Shape (roads, 2): forwards and backwards, `CLOSED` where that direction is forbidden."""
    length_dm: Ints
    first_point: Ints | None = None
    """Road r runs through `points[first_point[r]:first_point[r + 1]]`, ends included. None: straight."""
    points: Floats | None = None
    kinds: list[RoadKind] = field(default_factory=lambda: [RoadKind()])
    road_kind: Ints | None = None
    names: list[str] = field(default_factory=lambda: [""])
    road_name: Ints | None = None
    road_osm_way: Ints | None = None
    point_osm_node: Ints | None = None
    """For each of `points`, its OSM id where no node of the map stands for that alone; otherwise 0."""
    is_junction: Flags | None = None
    """False for nodes that only divide a long road. None: every node is a junction."""
    durations_by_type: dict[str, Ints] | None = None
    """Like `duration_ms`, for the types other than `car`. A map that has them is read from tags: a link is
    then `CLOSED` only if it is so for every vehicle, and its kind says who may take it."""
    top_speed_kmh: dict[str, float] | None = None
    """For each type of vehicle. None: the defaults."""
    has_turn_costs: bool = False
    turn_restrictions: list[TurnRestriction] = field(default_factory=list)
    turn_kinds: list[RoadKind] = field(default_factory=list)
    has_signals: Flags | None = None
    """For each node, whether traffic lights control it."""
    tagged_side: str | None = None
    """The driving side that most ways are tagged with."""
    drives_on_left: bool = False
    time_zone: str = "UTC"
    signs: list[Sign] = field(default_factory=lambda: [Sign()])
    road_sign: Ints | None = None
    notes: Counter[str] = field(default_factory=Counter)
    """What the importer skipped or mended, as `{"ways cut at a missing node": 3}`."""

    @property
    def link_tail(self) -> Ints:
        return np.column_stack([self.tail, self.head]).ravel()
