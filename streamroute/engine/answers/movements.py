"""`position`, `in_region`, `encounters` and `shared_waypoints`: vehicles over time."""

from typing import Any

import numpy as np

from streamroute.arrays import Ints, ranges
from streamroute.engine.answers.request import Request
from streamroute.engine.answers.vehicles import keep_deadline, listing, motion_of, pieces_of, spot_in
from streamroute.fleet import (
    COARSE_M,
    Fleet,
    Interval,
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
from streamroute.zones import cover, to_area

_HOUR_MS = 3_600_000
_ROUTES_AT_ONCE = 64
_STAYS_PUT = "no road leads to its destination, so it is expected to stay put"


def position(request: Request, query: PositionQuery) -> Reply:
    network = request.world.network
    with request.fleet() as fleet:
        number = fleet.number(query.vehicle)
        vehicle = fleet.vehicles[number]
        seen = int(vehicle["time"])
        time = seen if query.time is None else to_ms(query.time)
        reply: Reply = {"status": "ok", "time": format_time(time), "last_fix": format_time(seen)}
        reply |= {"basis": "expected" if time > seen else "recorded", "tags": fleet.tags[vehicle["tag_set"]]}
        moment = Interval(time, time)
        pieces = fleet.pieces(np.array([number]), moment, request.now_ms)
        is_off_road = bool(len(pieces)) and max(pieces[-1]["node"], pieces[-1]["road"]) < 0
        if len(pieces):
            sighting = fleet.sightings_of(pieces[-1:], moment)[0]
            reply |= _accuracy(float(sighting["accuracy"]))
        if is_off_road:
            reply["place"] = network.coordinates(float(sighting["x"]), float(sighting["y"]))
            if not (spot := spot_of(sighting)):
                return reply | {"off_map": True}
        else:
            spot = spot_in(network, motion_of(fleet, "vehicle", query.vehicle, moment), 0)
        itinerary = fleet.itineraries.assigned.get(number)
        if itinerary and not fleet.itineraries.has_plan(number) and spot != itinerary.stops[-1]:
            reply.setdefault("warnings", []).append(_STAYS_PUT)
        if time == seen:
            link = int(vehicle["link"])
            label = vehicle["label"]
        else:
            link = -1
            label = fleet.labels.of_road[spot.road] if spot.road >= 0 else fleet.labels.of_node[spot.node]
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
    period = Interval(*request.period(query, 0))
    area = to_area(network, query.geometry, "geometry")
    stretches = cover(network, area)
    stays = dict[str, list[tuple[float, float]]]()
    with request.fleet() as fleet:
        wanted = candidates(network, fleet, stretches.road, period) | off_road_candidates(fleet, area, period)
        for pieces in pieces_of(request, fleet, wanted & fleet.tagged(query.tags), period, request.now_ms):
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
    with request.fleet() as fleet:
        own = motion_of(fleet, "vehicle", query.vehicle, period)
        oracle = fleet.distances.oracle("distance")
        roads = roads_near(network, own, reach)
        is_near = np.zeros(network.road_count + 1, bool)
        is_near[roads] = is_near[-1] = True
        wanted = fleet.tagged(query.tags) & (
            candidates(network, fleet, roads, period)
            | np.isin(fleet.vehicles["node"], own["node"][own["node"] >= 0])
        )
        wanted[fleet.number(query.vehicle)] = False
        for pieces in pieces_of(request, fleet, wanted, period):
            others = pieces[is_near[pieces["road"]]]
            first_meetings(oracle, own, others, reach, 0.0, times := np.empty(len(others)))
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


def _junctions_ahead(network: Network, fleet: Fleet, numbers: Ints) -> tuple[Ints, Ints]:
    """Rows of (index into `numbers`, node) for the junctions that the vehicles' plans have still to pass."""
    plans = fleet.itineraries.plans
    rows = plans.rows[numbers]
    stretches = plans.pool[ranges(rows["next"], rows["end"] - rows["next"])]
    owner = np.repeat(np.arange(len(numbers)), rows["end"] - rows["next"])
    passes = stretches["end"] == 1
    at_node = np.flatnonzero(fleet.vehicles["node"][numbers] >= 0)
    nodes = [network.roads.link_tail[stretches["link"][passes] ^ 1], fleet.vehicles["node"][numbers[at_node]]]
    return np.concatenate([owner[passes], at_node]), np.concatenate(nodes)


def shared_waypoints(request: Request, query: SharedWaypointsQuery) -> Reply:
    from scipy.sparse import csr_array

    network = request.world.network
    junction = None
    if query.place:
        spot = request.reach("place", query.place, query)
        junction = network.ends(spot)[round(spot.fraction)]
    with request.fleet() as fleet:
        wanted = fleet.tagged(query.tags) & (fleet.itineraries.plans.rows["end"][: len(fleet.ids)] > 0)
        if junction is not None:
            roads = np.flatnonzero(network.roads.link_tail == junction) >> 1
            wanted &= fleet.itineraries.crossing(roads)[: len(wanted)]
        numbers = np.flatnonzero(wanted)
        names = [fleet.ids[number] for number in numbers]
        owner, nodes = _junctions_ahead(network, fleet, numbers)
    if junction is not None:
        owner = owner[nodes == junction]
        nodes = nodes[nodes == junction]
    passes = csr_array((np.ones(len(owner), bool), (owner, nodes)), (len(names), network.node_count))
    passed_by = passes.T.tocsr()
    found = list[list[str]]()
    for first in range(0, len(names), _ROUTES_AT_ONCE):
        keep_deadline(request)
        one, other = (passes[first : first + _ROUTES_AT_ONCE] @ passed_by).nonzero()
        shared = np.column_stack([one + first, other])[one + first < other][: limits.REPLY_ITEMS + 1]
        found += [sorted((names[a], names[b])) for a, b in shared.tolist()]
        if len(found) > limits.REPLY_ITEMS:
            break
    return listing("pairs", sorted(found))
