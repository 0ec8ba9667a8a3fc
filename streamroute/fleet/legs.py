"""The fastest way between two spots, for plans and for the gaps between sightings."""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Records
from streamroute.cch import Metric, PathQuery, new_path_query
from streamroute.index import Network
from streamroute.kernel import kernel
from streamroute.network import SPOT, Copies, Graph, Roads, Shapes
from streamroute.routing import STEP, Trip, lay_hops, shortest_steps


class LegRouter(NamedTuple):
    roads: Roads
    shapes: Shapes
    copies: Copies
    graph: Graph
    metric: Metric
    path_query: PathQuery
    trip: Trip
    steps: Records


def new_leg_router(network: Network) -> LegRouter:
    hops = np.empty(network.most_hops, STEP)
    trip = Trip(
        np.empty(2, SPOT),
        hops,
        np.empty(2, np.int64),
        network.vertex_count + 1,
        network.forward,
        network.roads.link_duration,
    )
    steps = np.empty(2 * network.vertex_count + 4, STEP)
    query = new_path_query(network.vertex_count)
    metric = network.metrics["duration"]
    return LegRouter(
        network.roads, network.shapes, network.copies, network.forward, metric, query, trip, steps
    )


@kernel
def route_leg(router: LegRouter) -> int:
    """Join `trip.stops` by `steps` that set off at time 0. Return how many; negative if there is no way."""
    lay_hops(router.roads, router.copies, router.trip)
    return shortest_steps(router.graph, router.metric, router.path_query, router.trip, 0, router.steps)
