"""`position`, `in_region`, `encounters` and `shared_waypoints`: vehicles over time."""

from functools import partial
from typing import Any

import numpy as np

from streamroute.arrays import Ints, ranges
from streamroute.engine.answers.request import Request
from streamroute.engine.answers.vehicles import (
    keep_deadline,
    listing,
    motion_of,
    number_of,
    pieces_of,
    spot_in,
    tagged_snapshot,
)
from streamroute.fleet import (
    COARSE_M,
    Interval,
    Snapshot,
    candidates,
    first_meetings,
    off_road_candidates,
    off_road_in,
    roads_near,
    spot_of,
    visits,
)
from streamroute.index import Network
from streamroute.labels import NO_LABEL, format_label
from streamroute.messages import (
    EncountersQuery,
    InRegionQuery,
    PositionQuery,
    Reply,
    SharedWaypointsQuery,
    format_time,
    limits,
    to_ms,
)
from streamroute.network import Spot
from streamroute.weather import FOREVER
from streamroute.zones import Zone, to_area

_HOUR_MS = 3_600_000
_PAIRS_AT_ONCE = 2**22
_PIECES_AT_ONCE = 4_096
_ROUTES_AT_ONCE = 64
_STEPS_AT_ONCE = 2**28
_STAYS_PUT = "no road leads to its destination, so it is expected to stay put"


def position(request: Request, query: PositionQuery) -> Reply:
    network = request.world.network
    with request.fleet() as fleet:
        number = fleet.number(query.vehicle)
        snapshot = fleet.snapshot(np.array([number]))
        vehicle = snapshot.vehicles[0]
        tags = fleet.tags[vehicle["tag_set"]]
        itinerary = fleet.itineraries.assigned.get(number)
        has_plan = fleet.itineraries.has_plan(number)
        labels = fleet.labels
    seen = int(vehicle["time"])
    time = seen if query.time is None else to_ms(query.time)
    reply: Reply = {"status": "ok", "time": format_time(time), "last_fix": format_time(seen)}
    reply |= {"basis": "expected" if time > seen else "recorded", "tags": tags}
    moment = Interval(time, time)
    pieces = snapshot.pieces(np.array([0]), moment, request.now_ms)
    is_off_road = bool(len(pieces)) and max(pieces[-1]["node"], pieces[-1]["road"]) < 0
    if len(pieces):
        sighting = snapshot.sightings_of(pieces[-1:], moment)[0]
        reply |= _accuracy(float(sighting["accuracy"]))
    if is_off_road:
        reply["place"] = network.coordinates(float(sighting["x"]), float(sighting["y"]))
        if not (spot := spot_of(sighting)):
            return reply | {"off_map": True}
    else:
        spot = spot_in(network, motion_of(snapshot, "vehicle", moment), 0)
    if itinerary and not has_plan and spot != itinerary.stops[-1]:
        reply.setdefault("warnings", []).append(_STAYS_PUT)
    if time == seen:
        link = int(vehicle["link"])
        label = vehicle["label"]
    else:
        link = -1
        label = labels.of_road[spot.road] if spot.road >= 0 else labels.of_node[spot.node]
    reply |= {"road_place" if is_off_road else "place": network.place(spot), "off_map": False}
    if label != NO_LABEL:
        reply["label"] = format_label(int(label))
    return reply | _road_fields(network, spot, is_backward=link > 0 and link & 1 == 1)


def _road_fields(network: Network, spot: Spot, *, is_backward: bool) -> Reply:
    if spot.road < 0:
        return {"node": network.node_ids([spot.node])[0]}
    ends = network.node_ids(list(network.ends(spot)))[:: -1 if is_backward else 1]
    return {"edge": ends, "street": network.names[network.road_name[spot.road]] or None}


def _accuracy(metres: float) -> Reply:
    fields: Reply = {"accuracy_m": round(metres, 2)} if metres else {}
    if metres > COARSE_M:
        fields["warnings"] = [f"the place comes from a coarse fix, whose accuracy is {metres:,.0f} m"]
    return fields


def in_region(request: Request, query: InRegionQuery) -> Reply:
    network = request.world.network
    return in_zone(request, query, Zone(network, to_area(network, query.geometry, "geometry"), {}))


def in_zone(request: Request, query: InRegionQuery, zone: Zone) -> Reply:
    """In place of the query's geometry. A zone keeps its roads for the next time."""
    network = request.world.network
    period = Interval(*request.period(query, 0))
    area = zone.shape
    stretches = zone.cover()
    stays = dict[str, list[tuple[float, float]]]()
    fleet = tagged_snapshot(request, query.tags)
    in_time = partial(keep_deadline, request)
    wanted = candidates(fleet, stretches.road, period, in_time)
    wanted |= off_road_candidates(fleet, area, period, in_time)
    for pieces in pieces_of(request, fleet, wanted, period, request.now_ms):
        columns = visits(network, pieces, stretches, off_road_in(fleet, pieces, area, period))
        for number, enters, leaves in zip(*(column.tolist() for column in columns), strict=True):
            stays.setdefault(fleet.ids[number], []).append((enters, leaves))
        if len(stays) > limits.REPLY_ITEMS:
            break

    def stay(enters: float, leaves: float) -> dict[str, Any]:
        return {
            "enters": format_time(period.start + round(enters)),
            "leaves": format_time(period.start + round(leaves)),
        }

    found = sorted(stays.items(), key=lambda item: (item[1][0][0], item[0]))
    rows = [
        {"id": name, **stay(times[0][0], times[-1][1]), "visits": [stay(*one) for one in times]}
        for name, times in found
    ]
    return listing("vehicles", rows)


def encounters(request: Request, query: EncountersQuery) -> Reply:
    network = request.world.network
    period = Interval(*request.period(query, _HOUR_MS))
    reach = 10 * query.max_distance_m
    first: dict[str, float] = {}
    with request.fleet() as live:
        its_number = number_of(live, "vehicle", query.vehicle)
        is_taken = live.tagged(query.tags)
        is_taken[its_number] = True
        fleet = live.snapshot(np.flatnonzero(is_taken))
    its_number = int(fleet.numbers.searchsorted(its_number))
    own = motion_of(fleet, "vehicle", period, its_number)
    roads = roads_near(network, own, reach)
    is_near = np.zeros(network.road_count + 1, bool)
    is_near[roads] = is_near[-1] = True
    wanted = candidates(fleet, roads, period, partial(keep_deadline, request))
    wanted |= np.isin(fleet.vehicles["node"], own["node"][own["node"] >= 0])
    wanted[its_number] = False
    at_once = 1 + min(_PAIRS_AT_ONCE // len(own), _PIECES_AT_ONCE)
    with fleet.distances.borrow() as distances:
        oracle = distances.oracle("distance")
        for pieces in pieces_of(request, fleet, wanted, period):
            others = pieces[is_near[pieces["road"]]]
            times = np.empty(len(others))
            for start in range(0, len(others), at_once):
                keep_deadline(request)
                some = slice(start, start + at_once)
                first_meetings(oracle, own, others[some], reach, 0.0, times[some])
            meets = times < np.inf
            for number, time in zip(others["vehicle"][meets].tolist(), times[meets].tolist(), strict=True):
                first[fleet.ids[number]] = min(time, first.get(fleet.ids[number], time))
    found = sorted((time, name) for name, time in first.items())[: limits.REPLY_ITEMS + 1]
    rows = [
        {
            "id": name,
            "time": format_time(period.start + round(time)),
            "place": network.place(spot_in(network, own, time)),
        }
        for time, name in found
    ]
    return listing("vehicles", rows)


def _junctions_ahead(network: Network, fleet: Snapshot, numbers: Ints) -> tuple[Ints, Ints]:
    """Rows of (index into `numbers`, node) for the junctions that the vehicles' plans have still to pass."""
    plans = fleet.plans
    rows = plans.rows[numbers]
    stretches = plans.pool.take(ranges(rows["next"], rows["end"] - rows["next"]))
    owner = np.repeat(np.arange(len(numbers)), rows["end"] - rows["next"])
    passes = stretches["end"] == 1
    at_node = np.flatnonzero(fleet.vehicles["node"][numbers] >= 0)
    nodes = [network.roads.link_tail[stretches["link"][passes] ^ 1], fleet.vehicles["node"][numbers[at_node]]]
    return np.concatenate([owner[passes], at_node]), np.concatenate(nodes)


def shared_waypoints(request: Request, query: SharedWaypointsQuery) -> Reply:
    from scipy.sparse import csr_array, vstack

    network = request.world.network
    junction = None
    if query.place:
        spot = request.reach("place", query.place, query)
        junction = network.ends(spot)[round(spot.fraction)]
    fleet = tagged_snapshot(request, query.tags)
    wanted = fleet.plans.rows["end"] > 0
    if junction is not None:
        wanted &= fleet.crossing(np.flatnonzero(network.roads.link_tail == junction) >> 1)
    names = [fleet.ids[number] for number in np.flatnonzero(wanted).tolist()]
    if not names:
        return listing("pairs", [])
    parts = []
    for numbers in fleet.batches(wanted, Interval(FOREVER, FOREVER)):
        keep_deadline(request)
        owner, nodes = _junctions_ahead(network, fleet, numbers)
        if junction is not None:
            owner = owner[nodes == junction]
            nodes = nodes[nodes == junction]
        parts.append(
            csr_array((np.ones(len(owner), bool), (owner, nodes)), (len(numbers), network.node_count))
        )
    passes = vstack(parts, "csr")
    passed_by = passes.T.tocsr()
    # One row of the product can take a step for every entry.
    at_once = min(_ROUTES_AT_ONCE, 1 + _STEPS_AT_ONCE // (1 + passes.nnz))
    found = list[list[str]]()
    for first in range(0, len(names), at_once):
        keep_deadline(request)
        one, other = (passes[first : first + at_once] @ passed_by).nonzero()
        shared = np.column_stack([one + first, other])[one + first < other][: limits.REPLY_ITEMS + 1]
        found += [sorted((names[a], names[b])) for a, b in shared.tolist()]
        if len(found) > limits.REPLY_ITEMS:
            break
    return listing("pairs", sorted(found))
