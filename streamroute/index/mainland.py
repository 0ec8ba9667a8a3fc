"""Which roads and nodes can be reached from the mainland, and from which the mainland can be reached.

The *mainland* is every large part of the network in which each junction can reach every other.
A one-way dead end is not part of it, yet a trip can end there.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Flags, Ints, Records
from streamroute.index.network import Network
from streamroute.kernel import kernel
from streamroute.network import Graph, Spot

MAINLAND_NODES = 1_000
_VERTICES_A_NODE = 2


class Role(IntEnum):
    """What a trip does at a place, as bits."""

    ORIGIN = 1
    DESTINATION = 2
    VIA = 3


class Roles(NamedTuple):
    """The bits of the roles that each can play in a trip on the mainland."""

    of_node: Ints
    of_road: Ints


def find_roles(network: Network) -> Roles:
    copies = network.copies
    seeds = _seeds(network)
    can_leave = _reached(network.backward, seeds)
    can_arrive = _reached(network.forward, seeds)

    of_node = np.zeros(network.node_count, np.uint8)
    of_node[copies.vertex_node[can_leave]] = Role.ORIGIN
    of_node[copies.vertex_node[copies.node_vertex[can_arrive[copies.node_vertex]]]] |= np.uint8(
        Role.DESTINATION
    )

    of_road = np.zeros(network.road_count, np.uint8)
    of_road[np.flatnonzero((copies.link_vertex >= 0) & can_leave[copies.link_vertex]) >> 1] = Role.ORIGIN
    of_road[network.backward.link[can_arrive[network.backward.head]] >> 1] |= np.uint8(Role.DESTINATION)
    return Roles(of_node, of_road)


class Mainland:
    def __init__(self, network: Network) -> None:
        self.node_roles, self.road_roles = network.stored("roles", Roles) or find_roles(network)

    def missing(self, spot: Spot, role: Role) -> int:
        """The bits of the role that a spot cannot play; 0 unless it is cut off."""
        roles = self.road_roles.item(spot.road) if spot.road >= 0 else self.node_roles.item(spot.node)
        return role & ~int(roles)

    def are_cut_off(self, spots: Records, role: Role) -> Flags:
        roles = np.where(spots["road"] >= 0, self.road_roles[spots["road"]], self.node_roles[spots["node"]])
        is_cut_off: Flags = roles & role != role
        return is_cut_off


def part_sizes(graph: Graph) -> Ints:
    """For each vertex, how many there are that it can reach and be reached from."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    shape = (len(graph.first_out) - 1,) * 2
    matrix = csr_array((graph.duration + 1.0, graph.head, graph.first_out), shape, copy=True)
    matrix.sum_duplicates()  # scipy never finishes on parallel arcs
    _, part = connected_components(matrix, connection="strong")
    return np.bincount(part)[part]


def _seeds(network: Network) -> Flags:
    """Vertices on the mainland."""
    if network.has_turns:
        size = part_sizes(network.forward)
        return size >= min(size.max(), _VERTICES_A_NODE * MAINLAND_NODES)
    # Of a node with a turn restriction, a file of format 1 does not say which are.
    on_mainland = np.zeros(network.node_count, bool)
    on_mainland[network.roads.link_tail[np.repeat(network.road_on_mainland, 2)]] = True
    unrestricted = on_mainland & (np.diff(network.copies.first_vertex) == 1)
    seeds: Flags = (unrestricted if unrestricted.any() else on_mainland)[network.copies.vertex_node]
    return seeds


def _reached(graph: Graph, seeds: Flags) -> Flags:
    reached = seeds.copy()
    _flood(graph, reached, np.empty(len(seeds), np.int32))
    return reached


@kernel
def _flood(graph: Graph, reached: Flags, stack: Ints) -> None:
    """Add to `reached` every vertex that one of them leads to."""
    size = 0
    for vertex in range(len(reached)):
        if reached[vertex]:
            stack[size] = vertex
            size += 1
    while size:
        size -= 1
        tail = stack[size]
        for head in graph.head[graph.first_out[tail] : graph.first_out[tail + 1]]:
            if not reached[head]:
                reached[head] = True
                stack[size] = head
                size += 1
