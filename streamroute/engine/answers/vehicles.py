"""What the handlers of fleet queries share."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from streamroute.arrays import Flags, Records
from streamroute.engine.answers.request import Request
from streamroute.errors import InputError
from streamroute.fleet import BY_ROAD, PIECE, Fleet, Interval, Snapshot, off_map_error
from streamroute.index import Network, Snapper, spot_at
from streamroute.kernel import working_time
from streamroute.messages import Reply, brief, format_time, limits, to_ms
from streamroute.network import Spot


def keep_deadline(request: Request) -> None:
    if working_time() > request.deadline:
        raise InputError("the query ran out of time; narrow it, or raise timeout_s", "timeout")


def listing(field: str, items: list[Any]) -> Reply:
    return {"status": "ok", field: items[: limits.REPLY_ITEMS], "truncated": len(items) > limits.REPLY_ITEMS}


def tagged_snapshot(request: Request, tags: list[str]) -> Snapshot:
    with request.fleet() as fleet:
        return fleet.snapshot(np.flatnonzero(fleet.tagged(tags)))


def number_of(fleet: Fleet, field: str, vehicle_id: str) -> int:
    try:
        return fleet.number(vehicle_id)
    except InputError as error:
        raise InputError(f"{field}: {error}", error.code) from None


def snapshot_of(request: Request, field: str, vehicle_id: str) -> Snapshot:
    with request.fleet() as fleet:
        return fleet.snapshot(np.array([number_of(fleet, field, vehicle_id)]))


def pieces_of(
    request: Request, fleet: Snapshot, wanted: Flags, period: Interval, now_ms: int = BY_ROAD
) -> Iterator[Records]:
    """A few vehicles at a time, to bound the memory and to keep the deadline."""
    for numbers in fleet.batches(wanted, period):
        keep_deadline(request)
        yield fleet.pieces(numbers, period, now_ms)


def vehicles_at(request: Request, fleet: Snapshot, time: float | None) -> Records:
    """By default, where they were last seen."""
    if time is None:
        return fleet.vehicles.copy()
    moment = Interval(to_ms(time), to_ms(time))
    pieces = pieces_of(request, fleet, np.ones(len(fleet), bool), moment)
    return fleet.placed(np.concatenate([np.empty(0, PIECE), *pieces]))


def motion_of(fleet: Snapshot, field: str, period: Interval, number: int = 0) -> Records:
    """One vehicle's pieces, of which there must be some."""
    pieces = fleet.pieces(np.array([number]), period)
    if len(pieces):
        return pieces
    name = fleet.ids[number]
    if period.end >= fleet.vehicles[number]["time"]:
        error = off_map_error(Snapper(fleet.network), name, fleet.vehicles[number])
        raise InputError(f"{field}: {error}", error.code)
    cause = f"no position of {brief(name)} is recorded for {format_time(period.end)}"
    raise InputError(f"{field}: {cause}", "unknown_position")


def spot_in(network: Network, pieces: Records, time: float) -> Spot:
    """Where one vehicle's pieces have it, at a time on their own scale."""
    node, road, start, end, begins, ends, _ = pieces[
        np.searchsorted(pieces["begins"], time, "right") - 1
    ].item()
    share = min(1, (time - begins) / (ends - begins)) if ends > begins else 1
    return Spot(node) if road < 0 else spot_at(network, road, round(start + share * (end - start), 9))
