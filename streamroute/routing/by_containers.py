"""A journey's fastest route by the network's containers, which know nothing of obstacles."""

import itertools
from weakref import WeakKeyDictionary

from streamroute.arrays import Records
from streamroute.errors import InputError
from streamroute.routing.container_search import DijkstraWork, new_dijkstra_work, search, trace
from streamroute.routing.journey import Journey, copy_steps
from streamroute.routing.shortest_path import NO_WAY, UNDECIDED
from streamroute.routing.workspace import Workspace

# Made on first use, since most networks have no containers.
_dijkstras: WeakKeyDictionary[Workspace, DijkstraWork] = WeakKeyDictionary()
_stamps = itertools.count(1)


def container_steps(journey: Journey) -> Records | int:
    """The shortest route that ignores obstacles, or `NO_WAY` or `UNDECIDED`."""
    network = journey.network
    work = journey.workspace
    trip = journey.trip
    if network.containers is None:
        raise InputError(
            "algorithm: this network has no containers; build it with `--border-lines 2`, "
            "or choose another algorithm"
        )
    dijkstra = _dijkstras.get(work)
    stamp = next(_stamps)
    if dijkstra is None or len(dijkstra.marks) <= journey.end_state:
        dijkstra = _dijkstras[work] = new_dijkstra_work(network.forward, trip)
    search(network.forward, network.containers, trip, dijkstra, stamp)
    if dijkstra.marks["stamp"][journey.end_state] != stamp:
        return NO_WAY
    first = trace(network.roads, trip, dijkstra.marks, journey.depart, work.steps)
    return UNDECIDED if first < 0 else copy_steps(work.steps[first:])
