"""The fastest way between two spots, for plans and for the gaps between sightings."""

from typing import NamedTuple

import numpy as np

from streamroute._arrays import Records
from streamroute._kernel import kernel
from streamroute.index._metric import Metric
from streamroute.index._network import Network
from streamroute.index._paths import Climb, new_climb
from streamroute.network._graph import SPOT, Copies, Graph, Roads, Shapes
from streamroute.routing._direct import shortest_steps
from streamroute.routing._trip import STEP, Trip, lay_hops


class Navigator(NamedTuple):
    roads: Roads
    shapes: Shapes
    copies: Copies
    graph: Graph
    metric: Metric
    climb: Climb
    trip: Trip
    steps: Records


def new_navigator(network: Network) -> Navigator:
    hops = np.empty(2 * int(np.diff(network.copies.first_vertex).max()) + 4, STEP)
    trip = Trip(np.empty(2, SPOT), hops, np.empty(2, np.int64), network.vertex_count + 1)
    work = new_climb(network.vertex_count), trip, np.empty(2 * network.vertex_count + 4, STEP)
    return Navigator(
        network.roads, network.shapes, network.copies, network.forward, network.metrics["duration"], *work
    )


@kernel
def navigate(navigator: Navigator) -> int:
    """Join `trip.stops` by `steps` that set off at time 0. Return how many; negative if there is no way."""
    lay_hops(navigator.roads, navigator.copies, navigator.trip)
    return shortest_steps(
        navigator.graph, navigator.metric, navigator.climb, navigator.trip, 0, navigator.steps
    )
