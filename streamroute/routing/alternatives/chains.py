"""Reciprocal pointer chains, on any two shortest-path trees.

A node's *via-path* follows one tree from the source to it, and the other from it to the target. Two
neighbours have the same via-path exactly when both trees use the arc between them. So those arcs
join the nodes into *chains*, one for each distinct via-path, which can be ranked without building it.
"""

from typing import Literal, NamedTuple

import numpy as np

from streamroute.arrays import Flags, Floats, Ints, Records
from streamroute.kernel import allocating, helper, kernel

CHAIN = np.dtype(
    [("first", "i8"), ("cost", "f8"), ("via_node_fraction", "f8"), ("chain_cost_fraction", "f8")]
)
Ranking = Literal["cost", "via_node_fraction", "chain_cost_fraction"]


class Trees(NamedTuple):
    tail: Ints
    head: Ints
    before: Ints
    """The arc by which the source reaches each node, or -1. Arcs, since parallel ones differ."""
    after: Ints
    cost_to: Floats
    cost_from: Floats
    """Infinite for a node that is in no via-path."""
    counts: Flags
    """False for a node that only stands in for another."""


@kernel
def share_best_path(trees: Trees, target: int) -> None:
    """Among equal paths, make the two trees agree on one, so that the best path is a single chain."""
    node = target
    while trees.before[node] >= 0:
        trees.after[trees.tail[trees.before[node]]] = trees.before[node]
        node = trees.tail[trees.before[node]]


@helper
def _depth(pointer: Ints, far_end: Ints, counts: Flags, depth: Ints, stack: Ints, node: int) -> int:
    """How many nodes lie from this one to its tree's root. `depth` remembers; -1 is not yet known."""
    size = 0
    while node >= 0 and depth[node] < 0:
        stack[size] = node
        size += 1
        node = far_end[pointer[node]] if pointer[node] >= 0 else -1
    total = depth[node] if node >= 0 else 0
    for i in range(size - 1, -1, -1):
        total += counts[stack[i]]
        depth[stack[i]] = total
    return total


@kernel
def _list_chains(trees: Trees, work: Ints, chain_of: Ints, chains: Records) -> int:
    count = 0
    for first in range(len(chain_of)):
        cost = trees.cost_to[first] + trees.cost_from[first]
        arc = trees.before[first]
        if cost == np.inf or (arc >= 0 and trees.after[trees.tail[arc]] == arc):
            continue
        last = first
        chain_of[first] = count
        nodes = int(trees.counts[first])
        while trees.after[last] >= 0 and trees.before[trees.head[trees.after[last]]] == trees.after[last]:
            last = trees.head[trees.after[last]]
            chain_of[last] = count
            nodes = nodes + trees.counts[last]
        in_path = (
            _depth(trees.before, trees.tail, trees.counts, work[0], work[2], first) - trees.counts[first]
        )
        in_path += _depth(trees.after, trees.head, trees.counts, work[1], work[2], first)
        chain = chains[count]
        count += 1
        chain["first"] = first
        chain["cost"] = cost
        chain["via_node_fraction"] = nodes / max(in_path, 1)
        chain["chain_cost_fraction"] = (trees.cost_to[last] - trees.cost_to[first]) / cost if cost else 1.0
    return count


def find_chains(trees: Trees) -> tuple[Records, Ints]:
    """The chains, and the one that each node belongs to, or -1."""
    nodes = len(trees.before)
    chains = np.empty(nodes, CHAIN)
    chain_of = np.full(nodes, -1)
    return chains[: _list_chains(trees, np.full((3, nodes), -1), chain_of, chains)], chain_of


def ranked(chains: Records, rank_by: Ranking, most_cost: float, min_chain_fraction: float) -> Records:
    fit = chains[(chains["cost"] <= most_cost) & (chains["chain_cost_fraction"] >= min_chain_fraction)]
    return fit[
        np.lexsort(
            (
                -fit["chain_cost_fraction"],
                fit["cost"],
                0 * fit["cost"] if rank_by == "cost" else -fit[rank_by],
            )
        )
    ]


@allocating
def via_arcs(trees: Trees, via: int) -> Ints:
    arcs = np.empty(2 * len(trees.before), np.int64)
    count = 0
    node = via
    while trees.before[node] >= 0:
        arcs[count] = trees.before[node]
        count += 1
        node = trees.tail[trees.before[node]]
    for i in range(count // 2):
        arcs[i], arcs[count - 1 - i] = arcs[count - 1 - i], arcs[i]
    while trees.after[via] >= 0:
        arcs[count] = trees.after[via]
        count += 1
        via = trees.head[trees.after[via]]
    return arcs[:count]


def diversity(paths: list[Ints]) -> float:
    """The mean Jaccard distance between the paths' sets of nodes; 0 for a single path."""
    sets = [set(path.tolist()) for path in paths]
    distances = [1 - len(a & b) / max(len(a | b), 1) for i, a in enumerate(sets) for b in sets[:i]]
    return sum(distances) / max(len(distances), 1)
