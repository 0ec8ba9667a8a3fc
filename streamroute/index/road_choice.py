"""Which road an address takes.

It is the nearest where a vehicle can stop: none that the query bars, nor a motorway, tunnel or ferry.
A point that lies on such a road keeps it.
"""

from typing import NamedTuple

from streamroute.arrays import Ints, Records
from streamroute.kernel import helper, kernel
from streamroute.network import Roads, Shapes
from streamroute.spatial import RoadFilter, Tree, nearest_roads, passes

EXACT_M = 0.05
_ON_THE_ROAD_M = 4.0

ALLOWED, MAY_STOP, TUNNEL = 1, 2, 4
"""The traits of a kind of road, under one query."""
SURE, NO_STREET, ALL_BARRED, IN_TUNNEL, NO_ROAD = range(5)
"""How a choice ends."""


class RoadSearch(NamedTuple):
    tree: Tree
    shapes: Shapes
    roads: Roads
    traits: Ints
    heap: Ints
    found: Records
    """Two rows. The first is the choice, and stays as it is when a search finds nothing."""


@helper
def _nearest(
    search: RoadSearch, x: float, y: float, radius_m: float, wanted: int, roles: Ints, role: int
) -> bool:
    only = RoadFilter(search.roads, search.traits, wanted, roles, role)
    return nearest_roads(search.tree, search.shapes, x, y, radius_m, search.heap, search.found, only) > 0


@kernel
def choose_allowed(search: RoadSearch, x: float, y: float, radius_m: float, roles: Ints, role: int) -> int:
    """The nearest road to stop on, or else the nearest that may be driven, of those that can play a role."""
    if _nearest(search, x, y, radius_m, ALLOWED | MAY_STOP, roles, role):
        return SURE
    return NO_STREET if _nearest(search, x, y, radius_m, ALLOWED, roles, role) else NO_ROAD


@kernel
def choose_road(search: RoadSearch, x: float, y: float, radius_m: float) -> int:
    chosen = search.found[0]
    no_roles = search.traits[:0]
    if not nearest_roads(search.tree, search.shapes, x, y, radius_m, search.heap, search.found, None):
        return NO_ROAD
    if not passes(RoadFilter(search.roads, search.traits, 0, no_roles, 0), chosen["road"]):
        _nearest(search, x, y, radius_m, 0, no_roles, 0)
    traits = search.traits[search.roads.kind[chosen["road"]]]
    if traits == ALLOWED | MAY_STOP:
        return SURE
    distance_m = chosen["distance"]
    # A point above a tunnel that the query bars is on the surface, unless it is exactly on its line.
    if distance_m > (EXACT_M if traits == TUNNEL else _ON_THE_ROAD_M):
        outcome = choose_allowed(search, x, y, radius_m, no_roles, 0)
        return ALL_BARRED if outcome == NO_ROAD else outcome
    # Where it lies on a street as well, as on a bridge over a motorway, the street is meant.
    radius_m = distance_m + EXACT_M if distance_m < EXACT_M else _ON_THE_ROAD_M
    is_on_street = _nearest(search, x, y, radius_m, ALLOWED | MAY_STOP, no_roles, 0)
    return IN_TUNNEL if traits & TUNNEL and not is_on_street else SURE
