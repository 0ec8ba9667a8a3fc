"""From coordinates to a point of the network, in one way for every query.

A place whose road is cut off has a second choice, which is only for the trips that cannot be made with
the first.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Flags, Ints, Records
from streamroute.errors import InputError
from streamroute.heap import new_heap
from streamroute.index.mainland import Mainland, Role
from streamroute.index.network import Network
from streamroute.index.road_choice import (
    ALL_BARRED,
    ALLOWED,
    EXACT_M,
    IN_TUNNEL,
    MAY_STOP,
    NO_ROAD,
    NO_STREET,
    SURE,
    TUNNEL,
    RoadSearch,
    choose_allowed,
    choose_road,
)
from streamroute.messages import Located
from streamroute.network import Spot
from streamroute.spatial import CANDIDATE, RoadFilter, nearest_roads

_NO_STOPPING = ("tunnel", "ferry", "motorway")
_MAINLAND_DETOUR_M = 250.0
_DOUBTS = {
    NO_STREET: "no road to stop on is within reach, so a {} was taken",
    ALL_BARRED: "the query bars every road within reach",
    IN_TUNNEL: "it lies on the line of a tunnel, and is taken to be in it",
}


class Snapped(NamedTuple):
    spot: Spot
    distance_m: float = 0.0
    road: int = -1
    """The road that was chosen, also where the spot is one of its ends."""
    doubt: str = ""
    """What a reply must say about the choice."""

    @property
    def is_exact(self) -> bool:
        """A node, a vehicle, or a point so exactly on its road that no other can be meant."""
        return self.distance_m < EXACT_M


def coordinates(network: Network, place: Located) -> tuple[float, float]:
    """The (x, y) or (lon, lat) of a place, whichever this network is drawn in."""
    x, y = (place.lon, place.lat) if network.geographic else (place.x, place.y)
    if x is None or y is None:
        raise wrong_coordinates(network)
    return x, y


def wrong_coordinates(network: Network) -> InputError:
    wanted, given = ("lat and lon", "x and y") if network.geographic else ("x and y", "lat and lon")
    return InputError(f"this network takes {wanted}, not {given}")


class Snapper:
    """Owns its work arrays: one thread at a time. `banned` has a flag for each kind of road and direction."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._heap = new_heap(network.entry_count)
        self._found = np.empty(2, CANDIDATE)
        self._no_stopping = [
            next((word for word in _NO_STOPPING if word in kind.keywords), "") for kind in network.kinds
        ]
        self._traits = lru_cache(64)(self._find_traits)

    def snap(self, place: Located, max_distance_m: float, banned: Flags | None = None) -> Snapped:
        if place.node is not None:
            return Snapped(Spot(self._network.find_node(place.node)))
        x, y = coordinates(self._network, place)
        outcome = choose_road(self.search(banned, self._heap, self._found), x, y, float(max_distance_m))
        if outcome == NO_ROAD:
            raise self.too_far(x, y, max_distance_m)
        return self._chosen(outcome)

    def search(self, banned: Flags | None, heap: Ints, found: Records) -> RoadSearch:
        """Any thread may call this one, with its own work arrays."""
        network = self._network
        traits = self._traits(b"" if banned is None else banned.tobytes())
        return RoadSearch(network.tree, network.shapes, network.roads, traits, heap, found)

    def snap_to_mainland(
        self, place: Located, nearest: Snapped, role: Role = Role.DESTINATION, banned: Flags | None = None
    ) -> Snapped:
        """The second choice for a place on a road that is cut off, such as a private car park.

        It is `nearest` itself if that is not cut off, or if no connected road is near.
        """
        if nearest.is_exact or not self._network.shared(Mainland).missing(nearest.spot, role):
            return nearest
        x, y = coordinates(self._network, place)
        search = self.search(banned, self._heap, self._found)
        roles = self._network.shared(Mainland).road_roles
        outcome = choose_allowed(search, x, y, nearest.distance_m + _MAINLAND_DETOUR_M, roles, int(role))
        if outcome == NO_ROAD:
            return nearest
        other = self._chosen(outcome)
        doubt = f"the nearest road is cut off, so one {other.distance_m:,.0f} m away was taken"
        return other._replace(doubt=f"{doubt}; {other.doubt}" if other.doubt else doubt)

    def metres_to_mainland(self, x: float, y: float, role: Role) -> float | None:
        """How far the nearest road is that is not cut off. None if all are."""
        network = self._network
        only = RoadFilter(network.roads, self._traits(b""), 0, network.shared(Mainland).road_roles, int(role))
        found = self.nearest(x, y, math.inf, only)
        return found.distance_m if found else None

    def nearest(self, x: float, y: float, radius_m: float, only: RoadFilter | None = None) -> Snapped | None:
        """By default, of any kind."""
        network = self._network
        count = nearest_roads(
            network.tree, network.shapes, x, y, float(radius_m), self._heap, self._found, only
        )
        return self._chosen() if count else None

    def candidates(self, x: float, y: float, radius_m: float, wanted: int) -> Records:
        """The nearest roads of any kind, the nearest first."""
        network = self._network
        found = np.empty(wanted + 1, CANDIDATE)
        count = nearest_roads(network.tree, network.shapes, x, y, float(radius_m), self._heap, found, None)
        return found[:count]

    def too_far(self, x: float, y: float, max_distance_m: float) -> InputError:
        nearest = self.nearest(x, y, math.inf)
        assert nearest is not None
        where = f"lat {y:g}, lon {x:g}" if self._network.geographic else f"x {x:g}, y {y:g}"
        message = f"{where} is {nearest.distance_m / 1000:,.2f} km from the nearest road"
        message += f", and the limit is {max_distance_m / 1000:g} km"
        if self._network.geographic and abs(x) <= 90 and self.nearest(y, x, max_distance_m):
            message += "; swapping lat and lon would fit"
        return InputError(message, "off_map")

    def _find_traits(self, banned: bytes) -> Ints:
        traits = np.array(
            [{"": MAY_STOP, "tunnel": TUNNEL}.get(word, 0) for word in self._no_stopping], np.uint8
        )
        is_barred = np.frombuffer(banned, bool).reshape(-1, 2).all(axis=1) if banned else False
        return np.where(is_barred, traits, traits | ALLOWED)

    def _chosen(self, outcome: int = SURE) -> Snapped:
        road, fraction, distance_m = self._found.item(0)[:3]
        doubt = _DOUBTS.get(outcome, "").format(self._no_stopping[self._network.roads.kind.item(road)])
        return Snapped(spot_at(self._network, road, fraction), distance_m, road, doubt)


def spot_at(network: Network, road: int, fraction: float) -> Spot:
    """A road's very end is its node, from where every road is open, not only this one."""
    if 0 < fraction < 1:
        return Spot(-1, road, fraction)
    return Spot(int(network.roads.link_tail[2 * road + round(fraction)]))
