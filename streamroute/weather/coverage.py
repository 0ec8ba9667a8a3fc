"""Which site each node, and each stretch of road, takes."""

import hashlib
import threading
from collections import OrderedDict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Floats, Ints, group_by
from streamroute.earth import in_space
from streamroute.index import Network
from streamroute.weather.ring import Incidence, list_leaf_sites
from streamroute.weather.sites import Sites, has_place
from streamroute.weather.stretches import Reach, Stretches, find_stretches

MANY_SITES = 20_000
_KEPT_BYTES = 64 * 2**20
_FEWEST_KEPT = 4
_MOST_KEPT = 128
_DRAWN_AROUND_A_NODE_M = 300


class Coverage(NamedTuple):
    node_site: Ints
    """-1 where no site is near enough."""
    stretches: Stretches
    incidence: Incidence


class Coverages:
    """Works out coverages and shares them, since a source's variables have the same sites."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self._lock = threading.Lock()
        self._working = threading.Lock(), threading.Lock()
        """On few sites and on many, so that the quick work never waits for the slow."""
        self._recent: OrderedDict[bytes, Coverage] = OrderedDict()

    def of(self, sites: Sites) -> Coverage:
        key = hashlib.sha256(
            sites.keys.tobytes() + sites.radius_m.tobytes() + sites.number.tobytes()
        ).digest()
        if coverage := self._recent.get(key):
            return self._keep(key, coverage)
        with self._working[len(sites) > MANY_SITES]:
            return self._keep(key, self._recent.get(key) or self._work_out(sites))

    def _keep(self, key: bytes, coverage: Coverage) -> Coverage:
        with self._lock:
            self._recent[key] = coverage
            self._recent.move_to_end(key)
            size = sum(
                array.nbytes for array in (coverage.node_site, *coverage.stretches, *coverage.incidence)
            )
            while len(self._recent) > min(max(_FEWEST_KEPT, _KEPT_BYTES // size), _MOST_KEPT):
                self._recent.popitem(last=False)
        return coverage

    def sites_at(self, sites: Sites, xy: Floats) -> Ints:
        """For drawing: a site that names a node colours the ground around that node."""
        of_node = ~has_place(sites.keys)
        nodes = self.network.shapes.node_xy[sites.keys.imag[of_node].astype(int)]
        keys = sites.keys.copy()
        keys[of_node] = nodes[:, 0] + 1j * nodes[:, 1]
        drawn = replace(sites, keys=keys, radius_m=np.where(of_node, _DRAWN_AROUND_A_NODE_M, sites.radius_m))
        return _nearest(self._reaches(drawn), in_space(xy, self.network.geographic))

    def _reaches(self, sites: Sites) -> list[Reach]:
        reaches = []
        is_placed = has_place(sites.keys)
        for radius_m in np.unique(sites.radius_m[is_placed]):
            from scipy.spatial import KDTree

            group = is_placed & (sites.radius_m == radius_m)
            tree = KDTree(in_space(sites.xy[group], self.network.geographic), balanced_tree=False)
            reaches.append(Reach(tree, radius_m + 1e-6, sites.number[group]))
        return reaches

    def _work_out(self, sites: Sites) -> Coverage:
        network = self.network
        reaches = self._reaches(sites)
        nearest = _nearest(reaches, network.nodes_in_space)
        of_node = ~has_place(sites.keys)
        node_site = nearest.copy()
        node_site[sites.keys.imag[of_node].astype(int)] = sites.number[of_node]
        stretches = find_stretches(network, reaches, nearest, node_site)
        return Coverage(node_site, stretches, self._incidence(node_site, stretches, len(sites)))

    def _incidence(self, node_site: Ints, stretches: Stretches, site_count: int) -> Incidence:
        network = self.network
        link_site = node_site[network.roads.link_tail]
        first_site = np.empty(network.entry_count + 1, np.int32)
        site = np.empty(len(link_site) + len(stretches.sites), np.int32)
        last_leaf = np.full(site_count + 1, -1, np.int32)
        list_leaf_sites(network.tree, link_site, stretches, last_leaf, first_site, site)
        site = site[: first_site[-1]].copy()
        leaf = np.repeat(np.arange(len(first_site) - 1, dtype=np.int32), np.diff(first_site))[site >= 0]
        first_leaf, order = group_by(site[site >= 0], site_count)
        return Incidence(first_site, site, first_leaf, leaf[order])


def _nearest(reaches: list[Reach], points: Floats) -> Ints:
    """For each point in space, the nearest site that reaches it, or -1."""
    found = np.full(len(points), -1, np.int32)
    nearest_m = np.full(len(points), np.inf)
    for reach in reaches:
        distance_m, index = reach.tree.query(points, distance_upper_bound=reach.radius_m)
        is_nearer = distance_m < nearest_m
        found[is_nearer] = reach.number[index[is_nearer]]
        nearest_m[is_nearer] = distance_m[is_nearer]
    return found
