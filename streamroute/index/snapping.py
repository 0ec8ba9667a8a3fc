"""From coordinates to a point of the network, in one way for every query.

An address takes the nearest road where it can stop: none that the query bars, nor a motorway, tunnel or
ferry. A point that lies on such a road keeps it. A place whose road is cut off has a second choice, which
is only for the trips that cannot be made with the first.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Flags, Ints, Records
from streamroute.errors import InputError
from streamroute.heap import new_heap
from streamroute.index.mainland import Mainland, Role
from streamroute.index.network import Network
from streamroute.messages import Located
from streamroute.network import Spot
from streamroute.spatial import CANDIDATE, nearest_roads

_NO_STOPPING = ("tunnel", "ferry", "motorway")
_EXACT_M = 0.05
_ON_THE_ROAD_M = 4.0
_MAINLAND_DETOUR_M = 250.0
_CANDIDATES = (16, 256, 4_096, 65_536)
"""How many of the nearest roads are looked through, in turn, for one that fits."""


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
        return self.distance_m < _EXACT_M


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
        self._found = np.empty(_CANDIDATES[-1] + 1, CANDIDATE)
        self._no_stopping = [
            next((word for word in _NO_STOPPING if word in kind.keywords), "") for kind in network.kinds
        ]
        self._may_stop = np.array([not word for word in self._no_stopping])
        self._none_banned = np.zeros((len(network.kinds), 2), bool)
        self._is_open = np.maximum(*network.roads.link_duration.reshape(-1, 2).T) >= 0

    def snap(self, place: Located, max_distance_m: float, banned: Flags | None = None) -> Snapped:
        if place.node is not None:
            return Snapped(Spot(self._network.find_node(place.node)))
        x, y = coordinates(self._network, place)
        nearest = self._nearest(x, y, max_distance_m)
        if nearest and not self._is_open.item(nearest.road):
            nearest = self._nearest_among(x, y, max_distance_m, self._is_open.__getitem__) or nearest
        if nearest is None:
            raise self.too_far(x, y, max_distance_m)
        banned = self._none_banned if banned is None else banned
        kind = self._network.roads.kind.item(nearest.road)
        is_banned = banned.item(kind, 0) and banned.item(kind, 1)
        if not (self._no_stopping[kind] or is_banned):
            return nearest

        # A point above a tunnel that the query bars is on the surface, unless it is exactly on its line.
        is_tunnel = self._no_stopping[kind] == "tunnel"
        lies_on_it = nearest.distance_m <= (_EXACT_M if is_tunnel and is_banned else _ON_THE_ROAD_M)
        if not lies_on_it:
            return self._best(x, y, max_distance_m, banned) or nearest._replace(
                doubt="the query bars every road within reach"
            )
        # Where it lies on a street as well, as on a bridge over a motorway, the street is meant.
        radius_m = nearest.distance_m + _EXACT_M if nearest.is_exact else _ON_THE_ROAD_M
        if street := self._nearest_among(
            x, y, radius_m, self._of_kinds(self._may_stop & ~(banned[:, 0] & banned[:, 1]))
        ):
            return street
        return nearest._replace(doubt="it lies on the line of a tunnel, and is taken to be in it" * is_tunnel)

    def snap_to_mainland(
        self, place: Located, nearest: Snapped, role: Role = Role.DESTINATION, banned: Flags | None = None
    ) -> Snapped:
        """The second choice for a place on a road that is cut off, such as a private car park.

        It is `nearest` itself if that is not cut off, or if no connected road is near.
        """
        if nearest.is_exact or not self._network.shared(Mainland).missing(nearest.spot, role):
            return nearest
        x, y = coordinates(self._network, place)
        banned = self._none_banned if banned is None else banned
        other = self._best(x, y, nearest.distance_m + _MAINLAND_DETOUR_M, banned, role)
        if other is None:
            return nearest
        doubt = f"the nearest road is cut off, so one {other.distance_m:,.0f} m away was taken"
        return other._replace(doubt=f"{doubt}; {other.doubt}" if other.doubt else doubt)

    def metres_to_mainland(self, x: float, y: float, role: Role) -> float | None:
        """How far the nearest road is that is not cut off. None if there is none anywhere near."""
        found = self._nearest_among(x, y, math.inf, self._of_kinds(~self._none_banned[:, 0], role))
        return found.distance_m if found else None

    def candidates(self, x: float, y: float, radius_m: float, wanted: int) -> Records:
        """The nearest roads of any kind, the nearest first."""
        return self._found[: self._search(x, y, radius_m, wanted)].copy()

    def too_far(self, x: float, y: float, max_distance_m: float) -> InputError:
        nearest = self._nearest(x, y, math.inf)
        assert nearest is not None
        where = f"lat {y:g}, lon {x:g}" if self._network.geographic else f"x {x:g}, y {y:g}"
        message = f"{where} is {nearest.distance_m / 1000:,.2f} km from the nearest road"
        message += f", and the limit is {max_distance_m / 1000:g} km"
        if self._network.geographic and abs(x) <= 90 and self._nearest(y, x, max_distance_m):
            message += "; swapping lat and lon would fit"
        return InputError(message, "off_map")

    def _best(
        self, x: float, y: float, radius_m: float, banned: Flags, role: Role | None = None
    ) -> Snapped | None:
        """The nearest road to stop on, or else the nearest that may be driven."""
        allowed = ~(banned[:, 0] & banned[:, 1])
        if street := self._nearest_among(x, y, radius_m, self._of_kinds(self._may_stop & allowed, role)):
            return street
        other = self._nearest_among(x, y, radius_m, self._of_kinds(allowed, role))
        if other is None:
            return None
        word = self._no_stopping[self._network.roads.kind.item(other.road)]
        return other._replace(doubt=f"no road to stop on is within reach, so a {word} was taken")

    def _of_kinds(self, kinds: Flags, role: Role | None = None) -> Callable[[Ints], Flags]:
        """A test of roads. With a role, they must also be able to play it."""
        kind = self._network.roads.kind
        if role is None:
            return lambda roads: kinds[kind[roads]] & self._is_open[roads]
        roles = self._network.shared(Mainland).road_roles
        return lambda roads: kinds[kind[roads]] & (roles[roads] & role == role)

    def _nearest(self, x: float, y: float, radius_m: float) -> Snapped | None:
        return self._candidate(0) if self._search(x, y, radius_m, 1) else None

    def _nearest_among(
        self, x: float, y: float, radius_m: float, fits: Callable[[Ints], Flags]
    ) -> Snapped | None:
        for wanted in _CANDIDATES:
            count = self._search(x, y, radius_m, wanted)
            fitting = fits(self._found["road"][:count]).nonzero()[0]
            if len(fitting):
                return self._candidate(fitting[0])
            if count < wanted:
                break
        return None

    def _search(self, x: float, y: float, radius_m: float, wanted: int) -> int:
        network = self._network
        found = self._found[: wanted + 1]
        return nearest_roads(network.tree, network.shapes, x, y, float(radius_m), self._heap, found)

    def _candidate(self, index: int) -> Snapped:
        road, fraction, distance_m = self._found.item(index)[:3]
        return Snapped(spot_at(self._network, road, fraction), distance_m, road)


def spot_at(network: Network, road: int, fraction: float) -> Spot:
    """A road's very end is its node, from where every road is open, not only this one."""
    if 0 < fraction < 1:
        return Spot(-1, road, fraction)
    return Spot(int(network.roads.link_tail[2 * road + round(fraction)]))
