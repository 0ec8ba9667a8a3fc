"""Keeps roads that are only for access from being short cuts, without making any place unreachable.

The *core* is where a vehicle can go everywhere on roads that are open to it. A link's *depth* counts the
changes of access between it and the core, so a street for deliveries is at 1, and a public street that
lies behind it at 2. A trip first *leaves*, never going deeper, and then *arrives*, never coming back up.
So each vertex that can lie outside the core has a *twin*, for a vehicle that is arriving.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from streamroute.arrays import Flags, Ints
from streamroute.network import Access

_STEP = np.array([1, 1, 100])
"""By `Access`. A way in by a private road is deeper than any other."""
_TINY = 1e-9


class Depths(NamedTuple):
    """For each link. They differ where one-way roads make the way out another than the way in."""

    leaving: Ints
    arriving: Ints


def core_links(link_tail: Ints, nodes: int, is_usable: Flags, is_open: Flags) -> Flags:
    """In each separate part of the usable links, the largest strongly connected part of the open ones."""
    link_head = link_tail[np.arange(len(link_tail)) ^ 1]

    def parts(is_counted: Flags, connection: str) -> Ints:
        arcs = np.ones(is_counted.sum()), (link_tail[is_counted], link_head[is_counted])
        return connected_components(csr_array(arcs, (nodes, nodes)), connection=connection)[1]

    strong = parts(is_open, "strong")
    is_inside = is_open & (strong[link_tail] == strong[link_head])
    size = np.bincount(strong[link_tail[is_inside]], minlength=nodes)[strong[link_tail]]
    region = parts(is_usable, "weak")[link_tail]
    largest = np.zeros(nodes, int)
    np.maximum.at(largest, region, size)
    return is_inside & (size == largest[region])


def find_depths(access: Ints, is_core: Flags, before: Ints, after: Ints) -> Depths:
    """`before` and `after` are the links of each turn that can be made."""
    return Depths(_from_core(access, is_core, after, before), _from_core(access, is_core, before, after))


def _from_core(access: Ints, is_core: Flags, near: Ints, far: Ints) -> Ints:
    links = len(access)
    near, far = np.divmod(np.unique((near.astype(np.int64) * links + far)[~is_core[far]]), links)
    step = _STEP[np.minimum(access, Access.PRIVATE)]
    depth = np.full(links, np.inf)
    if len(rim := np.unique(near[is_core[near]])):
        turns = csr_array((step[far] * (access[near] != access[far]) + _TINY, (near, far)), (links, links))
        depth = dijkstra(turns, indices=rim, min_only=True)
    return np.where(np.isfinite(depth), depth, step * (access != Access.OPEN)).astype(np.int32)
