"""RoutingKit's customisable contraction hierarchy, on our graph and weights."""

import numpy as np
import routingkit_cch

from benchmarks.common import timed
from streamroute.index.network import Network


def open_metric(network: Network) -> routingkit_cch.CCHMetric:
    """With our order of vertices or its own inertial flow, whichever customises sooner."""
    graph = network.forward
    vertices = network.vertex_count
    tail, head = np.repeat(np.arange(vertices), np.diff(graph.first_out)).tolist(), graph.head.tolist()
    lon, lat = network.shapes.node_xy[network.copies.vertex_node].T.tolist()
    orders = list(range(vertices)), routingkit_cch.compute_order_inertial(vertices, tail, head, lat, lon)
    weights = graph.duration.tolist()
    metrics = [
        routingkit_cch.CCHMetric(routingkit_cch.CCH(order, tail, head, False), weights) for order in orders
    ]
    return min(metrics, key=lambda metric: np.median(timed(metric.reset, [weights] * 5)[0]))


def path_finder(metric: routingkit_cch.CCHMetric):
    query = routingkit_cch.CCHQuery(metric)

    def find(ends: tuple[int, int]) -> tuple[int | None, list[int]]:
        found = query.run(*ends)
        return found.distance, found.arc_path

    return find
