"""Simulated drives on a real map, with the true link at each fix."""

from typing import NamedTuple

import numpy as np

from benchmarks.common import random_nodes
from streamroute.arrays import Floats, Ints
from streamroute.earth import metres_per_degree
from streamroute.fleet.legs import new_leg_router, route_leg
from streamroute.index.network import Network
from streamroute.network.graph import Spot

_ACCELERATION = 2.0
_LANE_M = 2.0
_LONGEST_S = 900


class Receiver(NamedTuple):
    """Standard deviations on each axis."""

    jitter_m: float
    bias_m: float
    bias_s: float
    """How long a bias lasts."""


RECEIVERS = {
    "good": Receiver(0.7, 4, 60),
    "drifting": Receiver(2, 8, 20),
    "mixed": Receiver(4, 4, 100),
    "jittery": Receiver(10, 0, 1),
}


class Drive(NamedTuple):
    """A row for each second."""

    xy: Floats
    links: Ints
    path: Ints
    """Every link driven, also between fixes."""


def _pieces(network: Network, ends: Ints, random: np.random.Generator) -> list[tuple[int, float, float]]:
    """A fastest route. One in two overshoots a junction into a side street, and turns round there."""
    router = new_leg_router(network)
    router.trip.stops[:] = [Spot(node) for node in ends]
    links = router.steps["link"][1 : max(route_leg(router) - 1, 1)].tolist()
    pieces = [(link, 0.0, 1.0) for link in links]
    first, by_tail = network.links_by_tail
    roads = network.roads
    for index in random.permutation(len(links))[: 20 * random.integers(2)]:
        node = roads.link_tail[links[index]]
        for side in by_tail[first[node] : first[node + 1]].tolist():
            is_two_way = min(roads.link_duration[[side, side ^ 1]]) >= 0
            if is_two_way and roads.length[side >> 1] > 1000 and not {side, side ^ 1} & set(links):
                pieces[index:index] = [(side, 0.0, 0.7), (side ^ 1, 0.3, 1.0)]
                return pieces
    return pieces


def _drive(network: Network, pieces: list[tuple[int, float, float]], random: np.random.Generator) -> Drive:
    """At its own pace, with stops before junctions, and in the right-hand lane."""
    pace = random.uniform(0.6, 1.3)
    scale = np.array(metres_per_degree(network.shapes.node_xy[0, 1]))
    clock = speed = 0.0
    xy, links, path = [], [], []
    for link, start, end in pieces:
        if clock > _LONGEST_S:
            break
        path.append(link)
        length = max(network.roads.length[link >> 1] / 10, 0.1)
        cruise = max(
            2, pace * random.uniform(0.8, 1.2) * 1000 * length / max(network.roads.link_duration[link], 1)
        )
        stop_at = end * length - random.uniform(4, 25) if cruise < 20 and random.random() < 0.06 else np.inf
        for metres in np.arange(start * length, end * length):
            speed = min(cruise, np.sqrt(speed**2 + 2 * _ACCELERATION))
            if (left := min(stop_at, end * length if end < 1 else np.inf) - metres) < 50:
                speed = min(speed, np.sqrt(1 + 2 * _ACCELERATION * max(left, 0)))
            clock += min(1, end * length - metres) / speed
            if metres >= stop_at:
                clock += random.uniform(5, 60)
                stop_at = np.inf
            if len(xy) < clock:
                here, ahead = (
                    np.array(network.xy(Spot(-1, link >> 1, 1 - along if link & 1 else along)))
                    for along in (metres / length, min((metres + 1) / length, 1))
                )
                east, north = (ahead - here) * scale
                lane = _LANE_M * np.array([north, -east]) / max(np.hypot(east, north), 1e-6)
                count = int(np.ceil(clock)) - len(xy)
                xy += [here + lane / scale] * count
                links += [link] * count
    return Drive(np.array(xy), np.array(links), np.array(path))


def true_drives(network: Network, count: int, seed: int = 1) -> list[Drive]:
    random = np.random.default_rng(seed)
    routes = [
        _pieces(network, ends, random) for ends in random_nodes(network, 2 * count, seed).reshape(-1, 2)
    ]
    return [_drive(network, pieces, random) for pieces in routes if len(pieces) > 5]


def as_received(drive: Drive, receiver: Receiver, step_s: int, random: np.random.Generator) -> Drive:
    """With a fix in every `step_s` seconds."""
    xy = drive.xy[::step_s]
    kept = np.exp(-step_s / receiver.bias_s)
    bias = random.normal(0, receiver.bias_m, xy.shape)
    for i in range(1, len(bias)):
        bias[i] = kept * bias[i - 1] + np.sqrt(1 - kept**2) * bias[i]
    error = bias + random.normal(0, receiver.jitter_m, xy.shape)
    return Drive(xy + error / metres_per_degree(xy[0, 1]), drive.links[::step_s], drive.path)
