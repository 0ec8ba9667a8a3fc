"""What the handlers of fleet queries share."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from streamroute.arrays import Flags, Records
from streamroute.engine.answers.request import Request
from streamroute.errors import InputError
from streamroute.fleet import BY_ROAD, PIECE, Fleet, FleetPositions, Interval
from streamroute.index import Network, spot_at
from streamroute.kernel import working_time
from streamroute.messages import Reply, brief, format_time, limits, to_ms
from streamroute.network import Spot

_CHUNK = 512


def keep_deadline(request: Request) -> None:
    if working_time() > request.deadline:
        raise InputError("the query ran out of time; narrow it, or raise timeout_s", "timeout")


def listing(field: str, items: list[Any]) -> Reply:
    return {"status": "ok", field: items[: limits.REPLY_ITEMS], "truncated": len(items) > limits.REPLY_ITEMS}


def pieces_of(
    request: Request, fleet: Fleet, wanted: Flags, period: Interval, now_ms: int = BY_ROAD
) -> Iterator[Records]:
    """A few vehicles at a time, to bound the memory and to keep the deadline."""
    numbers = np.flatnonzero(wanted)
    for first in range(0, len(numbers), _CHUNK):
        keep_deadline(request)
        yield fleet.pieces(numbers[first : first + _CHUNK], period, now_ms)


def positions_at(request: Request, fleet: Fleet, time: float | None, tags: list[str]) -> FleetPositions:
    if time is None:
        return fleet.positions(request.network)
    moment = Interval(to_ms(time), to_ms(time))
    return fleet.positions(
        request.network,
        np.concatenate([np.empty(0, PIECE), *pieces_of(request, fleet, fleet.tagged(tags), moment)]),
    )


def motion_of(fleet: Fleet, field: str, vehicle_id: str, period: Interval) -> Records:
    """One vehicle's pieces, of which there must be some."""
    try:
        pieces = fleet.pieces(np.array([fleet.number(vehicle_id)]), period)
        if len(pieces):
            return pieces
        if period.end >= fleet.vehicles[fleet.number(vehicle_id)]["time"]:
            raise fleet.off_map_error(vehicle_id)
        raise InputError(
            f"no position of {brief(vehicle_id)} is recorded for {format_time(period.end)}",
            "unknown_position",
        )
    except InputError as error:
        raise InputError(f"{field}: {error}", error.code) from None


def spot_in(network: Network, pieces: Records, time: float) -> Spot:
    """Where one vehicle's pieces have it, at a time on their own scale."""
    node, road, start, end, begins, ends, _ = pieces[
        np.searchsorted(pieces["begins"], time, "right") - 1
    ].item()
    share = min(1, (time - begins) / (ends - begins)) if ends > begins else 1
    return Spot(node) if road < 0 else spot_at(network, road, round(start + share * (end - start), 9))
