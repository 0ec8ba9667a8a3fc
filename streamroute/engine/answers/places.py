"""What a reply says about the way its places were snapped."""

from collections.abc import Iterable

import numpy as np

from streamroute.arrays import Records
from streamroute.index import Mainland, Network, Role, Snapped, Snapper, coordinates
from streamroute.messages import Place
from streamroute.network import Spot, measure_offsets

_FAR_M = 100.0
_MOST_WARNINGS = 20
_CUT_OFF: dict[int, str] = {
    Role.ORIGIN: "no road leads from it to the rest of the map",
    Role.DESTINATION: "no road leads to it from the rest of the map",
    Role.VIA: "no road joins it to the rest of the map",
}


def roles(stops: int) -> list[Role]:
    return [Role.ORIGIN, *[Role.VIA] * (stops - 2), Role.DESTINATION]


def as_snapped(network: Network, places: Iterable[Place], spots: Records) -> list[dict[str, float]]:
    """A node or a vehicle is on its road already, so it has not moved."""
    if network.geographic:
        given = [(place.lon, place.lat, 0) for place in places]
    else:
        given = [(place.x, place.y, 0) for place in places]
    rows = np.array(given, float)
    measure_offsets(network.shapes, spots, rows)
    return from_offsets(network, rows.tolist())


def from_offsets(network: Network, rows: list[list[float]]) -> list[dict[str, float]]:
    if network.geographic:
        return [{"lat": y, "lon": x, "moved_m": moved_m} for x, y, moved_m in rows]
    return [{"x": x, "y": y, "moved_m": moved_m} for x, y, moved_m in rows]


def snap_warnings(places: Iterable[tuple[str, Snapped]]) -> list[str]:
    """One for each place, given with its field, that moved far or whose road is in doubt."""
    notable = [(field, one) for field, one in places if one.doubt or one.distance_m > _FAR_M]
    if len(notable) > _MOST_WARNINGS:
        notable.sort(key=lambda named: (not named[1].doubt, -named[1].distance_m))
    warnings = [f"{field}: {_in_words(one)}" for field, one in notable[:_MOST_WARNINGS]]
    if rest := notable[_MOST_WARNINGS:]:
        warnings.append(f"{len(rest):,} more places were moved far, or to a doubtful road; see snapped")
    return warnings


def far_warnings(fields: Iterable[str], distances_m: list[float]) -> list[str]:
    """For places whose roads are in no doubt."""
    if max(distances_m) <= _FAR_M:
        return []
    return snap_warnings(zip(fields, (Snapped(Spot(-1), metres) for metres in distances_m), strict=True))


def _in_words(snapped: Snapped) -> str:
    metres = f"{snapped.distance_m:,.0f} m"
    if not snapped.doubt:
        return f"the place was moved {metres}, to the nearest road that it can use"
    if snapped.distance_m > _FAR_M and metres not in snapped.doubt:
        return f"{snapped.doubt}; the place was moved {metres}"
    return snapped.doubt


def cut_off(network: Network, field: str, place: Place, spot: Spot, role: Role) -> str | None:
    """In which way a place is cut off, and how far the connected roads are. None if it is not."""
    missing = network.shared(Mainland).missing(spot, role)
    if not missing:
        return None
    is_point = place.node is None and place.vehicle is None
    x, y = coordinates(network, place) if is_point else network.xy(spot)
    words = f"{field} is cut off, as {_CUT_OFF[missing]}"
    metres = Snapper(network).metres_to_mainland(x, y, role)
    return words if metres is None else f"{words}, and the nearest connected road is {metres:,.0f} m away"
