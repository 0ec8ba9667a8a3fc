"""`intercept`: where a chaser can first meet a vehicle."""

import numpy as np

from streamroute._errors import InputError
from streamroute.engine.answers._describe import describe
from streamroute.engine.answers._request import Request
from streamroute.engine.answers._vehicles import motion_of, spot_in
from streamroute.fleet._meetings import first_meetings
from streamroute.fleet._motion import PIECE, Period
from streamroute.messages._fleet_queries import (
    InterceptQuery,
)
from streamroute.messages._outcomes import Reply
from streamroute.messages._queries import ObstacleQuery
from streamroute.messages._values import format_time
from streamroute.network._graph import UNREACHABLE
from streamroute.routing._direct import first_blocked
from streamroute.routing._journey import Journey
from streamroute.routing._planner import unhindered_route


def intercept(request: Request, query: InterceptQuery) -> Reply:
    world, network, depart = request.world, request.world.network, request.time_ms(query.depart)
    start = None if query.chaser.vehicle else request.reach("chaser", query.chaser, query)
    with request.fleet() as fleet:
        if start is None:
            name = query.chaser.vehicle or ""
            moment = (
                max(depart, int(fleet.vehicles[fleet.number(name)]["time"]))
                if query.depart is None
                else depart
            )
            start, depart = (
                spot_in(network, motion_of(fleet, "chaser", name, Period(moment, moment)), 0),
                moment,
            )
        target = motion_of(fleet, "target", query.target, Period(depart, depart + 2 * UNREACHABLE))
        chaser = np.array([(*start, start.fraction, 0, 2 * UNREACHABLE, -1)], PIECE)
        first_meetings(
            fleet.survey.ruler("duration"), chaser, target, 0.0, 1.0, times := np.empty(len(target))
        )
    if times.min() == np.inf:
        return {
            "status": "no_route",
            "reason": "no road leads to where the target is or will be",
            "blocked_by": [],
        }
    meeting = spot_in(network, target, times.min())
    restrictions = world.take_restrictions(ObstacleQuery(id=query.id, type=query.type))
    with world.workspace() as workspace:
        journey = Journey(workspace, [start, meeting], restrictions, depart, request.deadline)
        steps = unhindered_route(journey)
        if steps is None:
            raise InputError("the meeting place lies where the chaser's route cannot end", "internal")
        reply: Reply = {
            "status": "ok",
            "time": format_time(depart + round(times.min())),
            "place": network.place(meeting),
        }
        reply["routes"] = [describe(journey, steps, query.nodes)]
        if first_blocked(journey.obstacles, steps) >= 0:
            reply["warnings"] = ["the route passes a closed road"]
    return reply
