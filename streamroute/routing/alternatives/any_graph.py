"""The chain method on any weighted directed graph."""

from dataclasses import dataclass
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from streamroute.arrays import Floats, Ints
from streamroute.errors import InputError
from streamroute.routing.alternatives.chains import (
    Ranking,
    Trees,
    find_chains,
    ranked,
    share_best_path,
    via_arcs,
)

_MOST_NODES = 2**31 - 2


@dataclass(frozen=True)
class ViaPath:
    nodes: list[int]
    arcs: list[int]
    """Positions in the arrays that were given."""
    chain: list[int]
    """The nodes whose own via-path this is. No two paths' chains share a node."""
    cost: float
    via_node_fraction: float
    chain_cost_fraction: float


def via_paths(
    tails: ArrayLike,
    heads: ArrayLike,
    weights: ArrayLike,
    source: int,
    target: int,
    *,
    k: int | None = 3,
    rank_by: Ranking = "cost",
    max_stretch: float = np.inf,
    min_chain_fraction: float = 0.0,
    allow_loops: bool = False,
) -> list[ViaPath]:
    """The `k` best distinct paths that are shortest through some node; all of them if `k` is None.

    Nodes are numbered from 0, and arc i leads from `tails[i]` to `heads[i]`. Weights are 0 or more.
    """
    tail, head, weight = _checked(tails, heads, weights, source, target)
    if rank_by not in get_args(Ranking):
        raise InputError(f"rank_by must be one of {', '.join(get_args(Ranking))}")
    nodes = int(max(tail.max(initial=0), head.max(initial=0), source, target)) + 1
    cost_to, before = _tree(tail, head, weight, nodes, source)
    cost_from, after = _tree(head, tail, weight, nodes, target)
    trees = Trees(tail, head, before, after, cost_to, cost_from, np.ones(nodes, bool))
    share_best_path(trees, target)
    chains, chain_of = find_chains(trees)
    found = list[ViaPath]()
    most_cost = np.inf if max_stretch == np.inf else max_stretch * cost_to[target] * (1 + 1e-12)
    for first, *measures in ranked(chains, rank_by, most_cost, min_chain_fraction).tolist():
        if k is not None and len(found) >= k:
            break
        arcs = via_arcs(trees, first)
        path = np.append(source, head[arcs])
        if allow_loops or len(np.unique(path)) == len(path):
            chain = dict.fromkeys(path[chain_of[path] == chain_of[first]].tolist())
            found.append(ViaPath(path.tolist(), arcs.tolist(), list(chain), *measures))
    return found


def _checked(
    tails: ArrayLike, heads: ArrayLike, weights: ArrayLike, source: int, target: int
) -> tuple[Ints, Ints, Floats]:
    tail = np.asarray(tails)
    head = np.asarray(heads)
    weight = np.asarray(weights, float)
    if not tail.shape == head.shape == weight.shape or tail.ndim != 1:
        raise InputError("tails, heads and weights must be flat and equally long")
    for name, numbers in ("tails", tail), ("heads", head), ("source and target", np.array([source, target])):
        if len(numbers) and (
            numbers.dtype.kind not in "iu" or not 0 <= numbers.min() <= numbers.max() <= _MOST_NODES
        ):
            raise InputError(f"{name} must be whole numbers from 0 to {_MOST_NODES:,}")
    if len(wrong := np.flatnonzero(~(np.isfinite(weight) & (weight >= 0)))):
        raise InputError(f"weights[{wrong[0]}] is {weight[wrong[0]]}; it must be finite and not negative")
    return tail.astype(np.int64), head.astype(np.int64), weight


def _tree(tail: Ints, head: Ints, weight: Floats, nodes: int, root: int) -> tuple[Floats, Ints]:
    """Each node's cost from the root, and the arc that reaches it."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    order = np.lexsort((weight, head, tail))
    pair = (tail * nodes + head)[order]
    is_lightest = np.diff(pair, prepend=-1) > 0
    arcs = order[is_lightest]
    pair = pair[is_lightest]
    matrix = csr_array(
        (weight[arcs], head[arcs], np.searchsorted(tail[arcs], np.arange(nodes + 1))), (nodes, nodes)
    )
    cost, previous = dijkstra(matrix, indices=root, return_predecessors=True)
    reached = np.flatnonzero(previous >= 0)
    pointer = np.full(nodes, -1)
    pointer[reached] = arcs[np.searchsorted(pair, previous[reached].astype(np.int64) * nodes + reached)]
    return cost, pointer
