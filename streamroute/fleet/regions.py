"""Which vehicles can be on given roads during a period, and when they are."""

from collections.abc import Callable

import numpy as np

from streamroute.arrays import Flags, Floats, Ints, Records, ranges
from streamroute.earth import metres_per_degree
from streamroute.fleet.motion import Interval
from streamroute.fleet.snapshot import Snapshot
from streamroute.index import Network
from streamroute.network import Spot
from streamroute.zones import Cover, Polygonal

_TOP_SPEED_M_PER_MS = 0.1
_SAME_MOMENT_MS = 1.0


def _ends(network: Network, roads: Ints) -> Ints:
    return network.roads.link_tail[np.concatenate([2 * roads, 2 * roads + 1])]


def touching(network: Network, roads: Ints) -> Ints:
    """These roads and all that meet them, by any of which a vehicle can be at one of their ends."""
    first, by_tail = network.links_by_tail
    ends = _ends(network, roads)
    return by_tail[ranges(first[ends], first[ends + 1] - first[ends])] >> 1


def candidates(fleet: Snapshot, roads: Ints, period: Interval, keep_deadline: Callable[[], None]) -> Flags:
    """For each vehicle, False only if it is certainly on none of the roads, nor at their ends."""
    network = fleet.network
    vehicles = fleet.vehicles
    is_road = np.zeros(network.road_count + 1, bool)
    is_node = np.zeros(network.node_count + 1, bool)
    is_road[roads] = True
    is_node[_ends(network, roads)] = True
    found = is_road[vehicles["road"]] | is_node[vehicles["node"].clip(-1)]
    if not len(roads) or not len(vehicles):
        return found
    found |= fleet.crossing(touching(network, roads))
    boxes = network.tree.box[network.entry_count + roads]
    box = np.concatenate([boxes[:, :2].min(axis=0), boxes[:, 2:].max(axis=0)])
    for numbers in fleet.batches(~found & _has_moved(vehicles, period), period):
        keep_deadline()
        found[numbers] = _passed_nearby(fleet, numbers, box, period)
    return found


def _has_moved(vehicles: Records, period: Interval) -> Flags:
    """Whether earlier sightings than the last may matter."""
    return (vehicles["time"] > period.start) & (vehicles["sightings"] > 1)


def _passed_nearby(fleet: Snapshot, numbers: Ints, box: Floats, period: Interval) -> Flags:
    """Between two sightings a vehicle gets no farther than its top speed allows."""
    network = fleet.network
    history = fleet.history(numbers)
    boxes = network.tree.box[network.entry_count :]
    is_wanted = np.arange(1, history.shape[1]) < fleet.vehicles["sightings"][numbers, None]
    is_wanted &= (history["time"][:, 1:] > period.start) & (history["time"][:, :-1] <= period.end)
    row, column = np.nonzero(is_wanted)
    before = history[row, column]
    elapsed = history["time"][row, column + 1] - history["time"][row, column]
    own = np.where(
        before["road"][:, None] >= 0,
        boxes[before["road"]],
        np.tile(network.shapes.node_xy[before["node"]], 2),
    )
    gap = np.maximum(0, np.maximum(own[:, :2] - box[2:], box[:2] - own[:, 2:]))
    if network.geographic:
        gap *= metres_per_degree(float(np.abs(network.tree.box[0, 1::2]).max())) * 0.99
    return np.bincount(row[np.hypot(*gap.T) <= _TOP_SPEED_M_PER_MS * elapsed], minlength=len(numbers)) > 0


def off_road_candidates(
    fleet: Snapshot, area: Polygonal, period: Interval, keep_deadline: Callable[[], None]
) -> Flags:
    """For each vehicle, False only if it certainly does not stand off the road in the area."""
    west, south, east, north = area.bounds

    def is_near(seen: Records) -> Flags:
        x, y = seen["x"], seen["y"]
        return (seen["off_road_m"] > 0) & (west <= x) & (x <= east) & (south <= y) & (y <= north)

    vehicles = fleet.vehicles
    found = is_near(vehicles)
    for numbers in fleet.batches(~found & _has_moved(vehicles, period), period):
        keep_deadline()
        history = fleet.history(numbers)
        is_held = np.arange(history.shape[1]) < vehicles["sightings"][numbers, None]
        found[numbers] = (is_near(history) & is_held).any(axis=1)
    return found


def off_road_in(fleet: Snapshot, pieces: Records, area: Polygonal, period: Interval) -> Records:
    """Those of the pieces that stand off the road in the area."""
    import shapely

    standing = pieces[(pieces["node"] < 0) & (pieces["road"] < 0)]
    if not len(standing):
        return standing
    seen = fleet.sightings_of(standing, period)
    return standing[shapely.intersects_xy(area, seen["x"], seen["y"])]


def visits(network: Network, pieces: Records, cover: Cover, off_road: Records) -> tuple[Ints, Floats, Floats]:
    """The vehicle, the first moment and the last of each stay in an area, by vehicle and time.

    `cover` has the area's roads, and `off_road` the pieces that stand in it beside them.
    """
    first, end = (np.searchsorted(cover.road, pieces["road"], side) for side in ("left", "right"))
    on = pieces[np.repeat(np.arange(len(pieces)), end - first)]
    stretch = ranges(first, end - first)
    low = np.maximum(cover.start[stretch], np.minimum(on["fraction"], on["last_fraction"]))
    high = np.minimum(cover.end[stretch], np.maximum(on["fraction"], on["last_fraction"]))
    on = on[low <= high]
    travel = on["last_fraction"] - on["fraction"]
    shares = [
        np.divide(at[low <= high] - on["fraction"], travel, out=np.full(len(on), standing), where=travel != 0)
        for at, standing in ((low, 0.0), (high, 1.0))
    ]
    enters, leaves = on["begins"] + np.sort(shares, axis=0) * (on["ends"] - on["begins"])
    standing = np.concatenate([pieces[np.isin(pieces["node"], cover.nodes(network))], off_road])
    vehicle = np.concatenate([on["vehicle"], standing["vehicle"]])
    enters, leaves = np.concatenate([enters, standing["begins"]]), np.concatenate([leaves, standing["ends"]])
    order = np.lexsort((leaves, enters, vehicle))
    vehicle = vehicle[order]
    enters, leaves = enters[order], leaves[order]
    is_new = np.ones(len(vehicle), bool)
    is_new[1:] = (vehicle[1:] != vehicle[:-1]) | (enters[1:] > leaves[:-1] + _SAME_MOMENT_MS)
    return vehicle[is_new], enters[is_new], leaves[np.roll(is_new, -1)]


def roads_near(network: Network, pieces: Records, reach_dm: float) -> Ints:
    """Every road within a distance by road of these pieces, in either direction, and maybe more."""
    roads = pieces["road"][pieces["road"] >= 0]
    nodes = np.concatenate([_ends(network, roads), pieces["node"][pieces["node"] >= 0]])
    return _roads_within(network, nodes, network.roads.length, reach_dm)


def roads_leading_to(network: Network, spot: Spot, reach: float, is_duration: bool) -> Ints:
    """Every road from which a spot is within reach, and maybe more."""
    either_way = network.roads.link_duration.reshape(-1, 2).astype(np.uint32).min(axis=1)
    return _roads_within(
        network, np.array(network.ends(spot)), either_way if is_duration else network.roads.length, reach
    )


def _roads_within(network: Network, nodes: Ints, road_weight: Ints, reach: float) -> Ints:
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    ends = network.roads.link_tail
    first, by_tail = network.links_by_tail
    matrix = csr_array(
        (road_weight[by_tail >> 1] + 1e-9, ends[by_tail ^ 1], first), (network.node_count,) * 2
    )
    is_near = np.isfinite(dijkstra(matrix, indices=np.unique(nodes), min_only=True, limit=reach + 1))
    return np.flatnonzero(is_near[ends[0::2]] | is_near[ends[1::2]])
