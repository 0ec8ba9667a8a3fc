"""A bound on the arrival from the destination's surroundings alone.

When a storm sits on the destination, A* would visit the whole map before it accepted the delay.
So suppose the vehicle could reach the rim of a small area around the destination unhindered, and
search only inside. No route arrives sooner than that one, and if there is none, there is no route.
"""

from streamroute.heap import pop, push
from streamroute.kernel import kernel
from streamroute.network import UNREACHABLE, Graph
from streamroute.routing.potentials import Potential, potential_at
from streamroute.routing.safe_intervals import IntervalSearch, file_label, new_label, newest_label
from streamroute.routing.trip import Trip, exits, last_state, take_exit
from streamroute.weather import FOREVER


@kernel
def fence_in(
    backward: Graph, trip: Trip, ahead: Potential, behind: Potential, search: IntervalSearch, size: int
) -> bool:
    """Fence in about `size` states, and seed the search on their rim. False if the origin is inside."""
    run = search.run[0]
    # The labels are free as yet, so their end holds the rim, and the heap serves the flood first.
    queued = push(search.heap, 0, 0, last_state(trip))
    rim = len(search.labels)
    while queued and size:
        time, state, queued = pop(search.heap, queued)
        if state == 0:
            return False
        if search.inside[state] == run["stamp"]:
            continue
        search.inside[state] = run["stamp"]
        size = size - 1
        choices = exits(backward, trip, state)
        for choice in range(choices[0], choices[2]):
            before, duration, _ = take_exit(backward, trip, state, choices, choice, False)
            if before >= 0 and search.inside[before] != run["stamp"]:
                if 2 * queued + 2 >= rim:
                    return False
                queued = push(search.heap, queued, time + duration, before)
    for i in range(queued):
        search.labels[rim - 1 - i]["state"] = search.heap[i, 1]
    for i in range(queued):
        state = search.labels[rim - 1 - i]["state"]
        if search.inside[state] != run["stamp"] and newest_label(search, state) < 0:
            driven = potential_at(behind, trip, state)
            rest = potential_at(ahead, trip, state)
            if max(driven, rest) < UNREACHABLE:
                file_label(search, new_label(search, state, run["start"] + driven, FOREVER), rest)
    return True
