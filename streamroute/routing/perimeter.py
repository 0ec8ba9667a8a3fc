"""A bound on the arrival from the destination's surroundings alone.

When a storm sits on the destination, A* would visit the whole map before it accepted the delay.
So suppose the vehicle could reach the rim of a small area around the destination unhindered, and
search only inside. No route arrives sooner than that one, and if there is none, there is no route.
"""

from streamroute.heap import pop, push
from streamroute.kernel import kernel
from streamroute.network import UNREACHABLE
from streamroute.routing.potentials import Potential, potential_at
from streamroute.routing.safe_intervals import LabelQueue, SearchSpace, file_label, new_label, newest_label
from streamroute.routing.trip import exits, last_state, take_exit
from streamroute.weather import FOREVER


@kernel
def fence_in(backward: SearchSpace, ahead: Potential, queue: LabelQueue, size: int, until: int) -> bool:
    """Fence in about `size` states, short of the origin, and seed the search on their rim.

    False if there is no room for that. The potentials hold only `until` then.
    """
    run = queue.run[0]
    trip = backward.trip
    # The labels are free as yet, so their end holds the rim, and the heap serves the flood first.
    queued = push(queue.heap, 0, 0, last_state(trip))
    rim = len(queue.labels)
    while queued and size and queue.heap[0, 1] != 0:
        time, state, queued = pop(queue.heap, queued)
        if queue.inside[state] == run["stamp"]:
            continue
        queue.inside[state] = run["stamp"]
        size -= 1
        choices = exits(backward.graph, trip, state)
        for choice in range(choices[0], choices[2]):
            before, duration, _ = take_exit(backward.graph, trip, state, choices, choice, False)
            if before >= 0 and queue.inside[before] != run["stamp"]:
                if 2 * queued + 2 >= rim:
                    return False
                queued = push(queue.heap, queued, time + duration, before)
    for i in range(queued):
        queue.labels[rim - 1 - i]["state"] = queue.heap[i, 1]
    for i in range(queued):
        state = queue.labels[rim - 1 - i]["state"]
        if queue.inside[state] != run["stamp"] and newest_label(queue, state) < 0:
            driven = potential_at(backward.potential, trip, state)
            rest = potential_at(ahead, trip, state)
            if max(driven, rest) < UNREACHABLE:
                file_label(queue, new_label(queue, state, min(run["start"] + driven, until), FOREVER), rest)
    return True
