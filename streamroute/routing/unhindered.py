"""A journey's best routes if nothing were in the way."""

import math

import numpy as np

from streamroute.arrays import Records
from streamroute.cch import Metric
from streamroute.routing.journey import Journey
from streamroute.routing.safe_intervals import NOWHERE
from streamroute.routing.search import SearchSpaces, from_origin
from streamroute.routing.shortest_path import NO_WAY, schedule, shortest_steps
from streamroute.routing.trip import copy_steps, restore_durations


def hierarchy_route(journey: Journey, metric: Metric) -> Records | int:
    """The fastest route in a metric of durations, or `NO_WAY` or `UNDECIDED`."""
    if id(metric) not in journey.shortest_paths:
        work = journey.workspace
        graph = journey.network.forward
        count = shortest_steps(graph, metric, work.path_query, journey.trip, journey.depart, work.steps)
        journey.shortest_paths[id(metric)] = metric, copy_steps(work.steps[:count]) if count >= 0 else count
    steps = journey.shortest_paths[id(metric)][1]
    if not isinstance(steps, int) and steps["enter"].item(0) != journey.depart:
        steps = copy_steps(steps)
        schedule(steps, journey.depart)
    return steps


def unhindered_route(journey: Journey) -> Records | None:
    """The fastest. None if no road leads there."""
    metric = journey.network.metrics["duration"]
    steps = hierarchy_route(journey, metric)
    if not isinstance(steps, int):
        return steps
    if steps == NO_WAY:
        return None
    free = journey.under(journey.constraints.lifted()).leaving_at(journey.depart, math.inf)
    search = from_origin(SearchSpaces(free, metric), journey.workspace.aside, NOWHERE)
    return search.route(search.run())


def shortest_route(journey: Journey) -> Records | None:
    """By distance. None if the hierarchy gives none."""
    network = journey.network
    work = journey.workspace
    trip = journey.trip._replace(hops=copy_steps(journey.trip.hops[: journey.trip.first_hop[-1]]))
    hops = trip.hops
    hops["duration"] = np.rint(network.roads.length[hops["link"] >> 1] * (hops["end"] - hops["start"]))
    count = shortest_steps(network.forward, network.metrics["distance"], work.path_query, trip, 0, work.steps)
    return timed(journey, work.steps[:count]) if count >= 0 else None


def timed(journey: Journey, path: Records) -> Records:
    """A path that was found by another weight, as a route that sets off at once and never waits."""
    steps = copy_steps(path)
    restore_durations(journey.network.roads, journey.trip, steps)
    schedule(steps, journey.depart)
    return steps
