"""The fast path: the hierarchy's shortest route, which is the answer whenever it is clear."""

from streamroute.arrays import Records
from streamroute.cch import IN, OUT, Metric, PathQuery, shortest_path, start_at
from streamroute.kernel import inline, kernel
from streamroute.network import UNREACHABLE, Graph
from streamroute.routing.conflicts import Obstacles, is_drivable
from streamroute.routing.trip import Trip, set_step, way_of

NO_WAY = -1
UNDECIDED = -2


@inline
def _cheapest(hops: Records, tail: int, head: int) -> int:
    best = -1
    for index, hop in enumerate(hops):
        if (
            hop["tail"] == tail
            and hop["head"] == head
            and (best < 0 or hop["duration"] < hops[best]["duration"])
        ):
            best = index
    return best


@kernel
def shortest_steps(
    graph: Graph, metric: Metric, path_query: PathQuery, trip: Trip, depart: int, steps: Records
) -> int:
    """Write the shortest route that ignores obstacles, and return its length in steps.

    `UNDECIDED` leaves the rare hard cases to the search: a via node under a turn restriction,
    and cycles of zero weight.
    """
    count = 0
    state = 0
    for leg in range(len(trip.stops) - 1):
        hops = trip.hops[trip.first_hop[leg] : trip.first_hop[leg + 1]]
        here, there = leg * trip.width, (leg + 1) * trip.width
        onward = there
        for hop in hops:
            if hop["head"] > there:
                if onward > there:
                    return UNDECIDED
                onward = hop["head"]
        if state != here:
            start_at(metric, path_query, OUT, state - here - 1, 0)
        for hop in hops:
            if hop["tail"] != here:
                start_at(metric, path_query, IN, hop["tail"] - here - 1, hop["duration"])
            elif hop["head"] != there:
                start_at(metric, path_query, OUT, hop["head"] - here - 1, hop["duration"])
        duration, source, target, arcs = shortest_path(metric, path_query)
        direct = _cheapest(hops, here, there)
        if direct >= 0 and hops[direct]["duration"] <= duration:
            steps[count] = hops[direct]
            count += 1
            state = there
            continue
        if duration >= UNREACHABLE:
            return NO_WAY
        if arcs < 0 or count + arcs + 2 > len(steps):
            return UNDECIDED
        if state == here:
            steps[count] = hops[_cheapest(hops, here, here + 1 + source)]
            count += 1
        state = here + 1 + source
        for arc in path_query.arcs[:arcs]:
            way = way_of(trip, graph.link[arc], graph.duration[arc])
            set_step(steps[count], state, here + 1 + graph.head[arc], way)
            count += 1
            state = here + 1 + graph.head[arc]
        steps[count] = hops[_cheapest(hops, here + 1 + target, onward)]
        count += 1
        state = onward
    for step in steps[:count]:
        step["enter"] = depart
        depart += step["duration"]
    return count


@kernel
def first_blocked(obstacles: Obstacles, steps: Records) -> int:
    """The index of the first step that meets an obstacle, or -1."""
    for index in range(len(steps)):
        if not is_drivable(obstacles, steps[index]):
            return index
    return -1
