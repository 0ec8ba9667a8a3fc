"""A route's `segments`: one for each two neighbouring points of its line."""

from typing import Any

import numpy as np

from streamroute.arrays import Ints, Records
from streamroute.index import Network
from streamroute.network import point_at
from streamroute.routing import Journey


def _osm_ids(network: Network) -> Ints:
    """Of each point of each shape; 0 where the map gave none."""
    ids = np.zeros(len(network.shapes.points), np.int64)
    ids[network.shape_nodes.point] = network.shape_nodes.osm_id
    return ids


def segments(journey: Journey, steps: Records) -> dict[str, list[Any]]:
    """A turn or a wait counts towards the segment that follows it."""
    network = journey.network
    edges: list[list[str | None]] = []
    rows: list[list[float]] = []
    pending = [0.0, 0.0, 0.0]
    free_from = journey.depart
    for link, start, end, enter, duration, turn in steps[
        ["link", "start", "end", "enter", "duration", "turn"]
    ].tolist():
        is_driven = link >= 0 and end > start
        pending[1] += enter - free_from + (turn if is_driven else duration)
        pending[2] += enter - free_from
        free_from = enter + duration
        for share, edge in _pieces(network, link, start, end) if is_driven else ():
            pending[0] += share * network.roads.length.item(link >> 1) / 10
            pending[1] += share / (end - start) * (duration - turn)
            if edge:
                edges.append(edge)
                rows.append(pending)
                pending = [0.0, 0.0, 0.0]
    table = np.array(rows).reshape(-1, 3)
    table[-1:] += pending
    return {
        "edges": edges,
        "distances_m": table[:, 0].round(2).tolist(),
        "durations_s": (table[:, 1].round() / 1000).tolist(),
        "waits_s": (table[:, 2] / 1000).tolist(),
    }


def _pieces(network: Network, link: int, start: float, end: float) -> list[tuple[float, list[Any]]]:
    """Each one's share of the road, and its nodes. It has none if it is too short to show in the line."""
    shapes = network.shapes
    road = link >> 1
    points = np.arange(shapes.first_point[road], shapes.first_point[road + 1])[:: -1 if link & 1 else 1]
    fractions = (1.0 - shapes.fraction[points] if link & 1 else shapes.fraction[points]).tolist()
    places = list(map(tuple, shapes.points[points].tolist()))
    nodes = [str(one) if one else None for one in network.shared(_osm_ids)[points].tolist()]
    nodes[0], nodes[-1] = network.node_ids(network.roads.link_tail[[link, link ^ 1]])
    pieces = []
    for index in range(len(points) - 1):
        low = max(fractions[index], start)
        high = min(fractions[index + 1], end)
        if low <= high:
            one, other = (
                places[at] if fractions[at] == cut else point_at(shapes, road, 1.0 - cut if link & 1 else cut)
                for at, cut in ((index, low), (index + 1, high))
            )
            pieces.append((high - low, nodes[index : index + 2] if one != other else []))
    return pieces
