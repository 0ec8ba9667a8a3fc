"""`match`."""

from typing import Any

import numpy as np

from streamroute.arrays import Records
from streamroute.engine.answers.description import outline
from streamroute.engine.answers.directions import directions
from streamroute.engine.answers.request import Request
from streamroute.engine.answers.segments import segments
from streamroute.engine.answers.trips import with_warnings
from streamroute.errors import InputError
from streamroute.fleet import NO_TIME, TRACE_FIX, MatchedPart, match_trace
from streamroute.index import Network, wrong_coordinates
from streamroute.messages import DrivingQuery, MatchQuery, Reply, VehicleQuery, to_ms
from streamroute.network import SPOT, Spot, measure_offsets
from streamroute.routing import STEP, Journey


def match(request: Request, query: MatchQuery) -> Reply:
    terms = DrivingQuery(**query.model_dump(include=set(VehicleQuery.model_fields), exclude_unset=True))
    network = request.world.profile(query).network
    fixes = _as_records(network, query)
    parts = match_trace(network, fixes, query.max_snap_m, request.deadline)
    matched: list[dict[str, Any] | None] = [None] * len(fixes)
    routes = []
    for number, part in enumerate(parts):
        spots = [
            Spot(-1, link >> 1, 1 - along if link & 1 else along)
            for link, along in zip(part.links, part.alongs, strict=True)
        ]
        rows = np.column_stack([fixes["x"][part.fixes], fixes["y"][part.fixes], np.zeros(len(spots))])
        measure_offsets(network.shapes, np.array(spots, SPOT), rows)
        snapped = []
        for index, link, (x, y, moved_m) in zip(part.fixes, part.links, rows.tolist(), strict=True):
            place = network.coordinates(x, y)
            snapped.append(place | {"moved_m": moved_m})
            matched[index] = {
                "place": place,
                "moved_m": moved_m,
                "edge": network.node_ids(network.roads.link_tail[[link, link ^ 1]]),
                "street": network.names[network.road_name[link >> 1]] or None,
                "route": number,
            }
        depart = request.time_ms(query.fixes[part.fixes[0]].time)
        constraints = request.world.take_constraints(terms, (depart, 0))
        with request.world.workspace() as workspace:
            journey = Journey(workspace, [spots[0], spots[-1]], constraints, depart, request.deadline)
            if journey.is_late:
                raise InputError("time ran out before the trace was described; send fewer fixes", "timeout")
            # Nothing is searched, so the stops between need no place in the trip.
            journey.stops = spots
            routes.append(_describe(journey, part, query) | {"snapped": snapped})
    warnings = []
    if unmatched := matched.count(None):
        warnings.append(f"{unmatched:,} of the fixes are far from every road, or from the rest of the trace")
    if len(routes) > 1:
        warnings.append(f"the trace is in {len(routes):,} parts, since no likely drive joins them")
    return with_warnings({"status": "ok", "fixes": matched, "routes": routes}, warnings)


def _as_records(network: Network, query: MatchQuery) -> Records:
    rows = []
    latest = NO_TIME
    for index, fix in enumerate(query.fixes):
        x, y = (fix.lon, fix.lat) if network.geographic else (fix.x, fix.y)
        if x is None:
            raise InputError(f"fixes[{index}]: {wrong_coordinates(network)}")
        # A time that repeats comes from a coarse clock, and says nothing about speed.
        time = NO_TIME if fix.time is None or to_ms(fix.time) == latest else to_ms(fix.time)
        latest = max(latest, time)
        given = fix.heading_deg, fix.speed_mps, fix.accuracy_m
        rows.append((time, x, y, *(-1 if value is None else value for value in given)))
    return np.array(rows, TRACE_FIX)


def _path(journey: Journey, part: MatchedPart) -> Records:
    """As a search through the fixes would give it, but untimed. A banned turn takes no time."""
    graph = journey.network.forward
    roads = journey.network.roads
    rows = []
    vertex = -1
    for leg, pieces in enumerate(part.legs):
        stop = leg * journey.trip.width
        for link, start, end in pieces or [(-1, 0.0, 0.0)]:
            turn = 0
            is_at_node = link >= 0 and start == 0 and vertex >= 0
            if is_at_node:
                for arc in range(graph.first_out[vertex], graph.first_out[vertex + 1]):
                    if graph.link[arc] == link:
                        turn = int(graph.duration[arc] - roads.link_duration[link])
            duration = turn + round(int(roads.link_duration[link]) * (end - start))
            rows.append(
                (stop + 1 + vertex if is_at_node else stop, stop, link, duration, start, end, 0, turn)
            )
            if link >= 0:
                vertex = int(journey.network.copies.link_vertex[link])
    return np.array(rows, STEP)


def _describe(journey: Journey, part: MatchedPart, query: MatchQuery) -> dict[str, Any]:
    network = journey.network
    steps = journey.timed(_path(journey, part))
    described = outline(
        network,
        journey.depart,
        journey.summary(steps),
        {"waits": [], "confidence": round(part.confidence, 3)},
    )
    if query.steps:
        described["steps"] = directions(journey, steps)
    if query.segments:
        described["segments"] = segments(journey, steps)
    if query.nodes:
        driven = steps[steps["link"] >= 0]
        ends = network.roads.link_tail[np.column_stack([driven["link"], driven["link"] ^ 1])]
        is_passed = np.column_stack([driven["start"] == 0, driven["end"] == 1])
        is_passed[1:, 0] &= ~is_passed[:-1, 1]
        described["nodes"] = network.node_ids(ends[is_passed])
    return described
