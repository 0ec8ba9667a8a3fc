"""Kernels that write forecasts into their circular arrays and carry the bounds up the R*-tree.

A *site* has a ring of *slots* for each member. Every tree entry has three rings of *peaks* over the
sites that its roads take. Each is a maximum, so one loop merges them all.
"""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Flags, Floats, Ints
from streamroute.kernel import helper, kernel
from streamroute.spatial import Tree
from streamroute.weather.stretches import Stretches

HIGHEST, NEGATED_LOWEST, NEGATED_LEAST_CONFIDENCE = 0, 1, 2
MISSING = 1.0
"""The third peak where some end has no value. Confidences negate to 0 or less."""


class Cells(NamedTuple):
    """Each has the shape (sites, members, slots). NaN is an unknown value; -inf was never issued."""

    value: Floats
    confidence: Floats
    issued: Floats


class Incoming(NamedTuple):
    site: Ints
    values: Floats
    """Shape (sites, steps), like `confidence`."""
    confidence: Floats
    steps: Ints
    """How many steps each site has."""
    slot: Ints
    step_of_slot: Ints


class Incidence(NamedTuple):
    """Which sites each entry's own roads take, and the reverse. Site -1 stands for "none"."""

    first_site: Ints
    site: Ints
    first_leaf: Ints
    leaf: Ints


@kernel
def write_newer(cells: Cells, new: Incoming, member: int, issued: float, differs: Flags) -> None:
    """Mark in `differs` the rows that change what their site holds."""
    for row, site in enumerate(new.site):
        for i, slot in enumerate(new.slot):
            step = new.step_of_slot[i]
            if step < new.steps[row] and issued >= cells.issued[site, member, slot]:
                held = cells.value[site, member, slot]
                value = new.values[row, step]
                is_same = held == value and cells.confidence[site, member, slot] == new.confidence[row, step]
                differs[row] |= not (is_same or (held != held and value != value))
                cells.value[site, member, slot] = new.values[row, step]
                cells.confidence[site, member, slot] = new.confidence[row, step]
                cells.issued[site, member, slot] = issued


@kernel
def list_leaf_sites(
    tree: Tree, link_site: Ints, stretches: Stretches, last_leaf: Ints, first_site: Ints, sites: Ints
) -> None:
    """`link_site` is the site at the start of each link. `last_leaf` has -1 for each site and one more."""
    entries = len(first_site) - 1
    count = 0
    for entry in range(entries):
        first_site[entry] = count
        if tree.first_child[entry] >= entries:
            first, end = tree.first_child[entry] - entries, tree.first_child[entry + 1] - entries
            for site in link_site[2 * first : 2 * end]:
                if last_leaf[site] != entry:
                    last_leaf[site] = entry
                    sites[count] = site
                    count += 1
            for site in stretches.sites[stretches.first[first] : stretches.first[end], 0]:
                if last_leaf[site] != entry:
                    last_leaf[site] = entry
                    sites[count] = site
                    count += 1
    first_site[entries] = count


@helper
def _summarise_leaf(cells: Cells, members: int, sites: Ints, peaks: Floats) -> None:
    highest = peaks[HIGHEST]
    lowest = peaks[NEGATED_LOWEST]
    least = peaks[NEGATED_LEAST_CONFIDENCE]
    for site in sites:
        if site < 0:
            least[:] = MISSING
            continue
        for member in range(members):
            values = cells.value[site, member]
            confidences = cells.confidence[site, member]
            for slot in range(len(values)):
                value = values[slot]
                highest[slot] = value if value > highest[slot] else highest[slot]
                lowest[slot] = -value if -value > lowest[slot] else lowest[slot]
                doubt = -confidences[slot] if value == value else np.float32(MISSING)
                least[slot] = doubt if doubt > least[slot] else least[slot]


@kernel
def refresh_peaks(
    tree: Tree, cells: Cells, members: int, incidence: Incidence, changed: Ints, stale: Flags, peaks: Floats
) -> int:
    """Recompute the `stale` entries, the `changed` sites' leaves, and their ancestors. Return how many."""
    entries = len(stale)
    refreshed = 0
    for site in changed:
        for leaf in incidence.leaf[incidence.first_leaf[site] : incidence.first_leaf[site + 1]]:
            stale[leaf] = True
    for entry in range(entries - 1, -1, -1):
        if not stale[entry]:
            continue
        refreshed += 1
        peaks[entry] = -np.inf
        if entry:
            stale[tree.parent[entry]] = True
        if tree.first_child[entry] >= entries:
            sites = incidence.site[incidence.first_site[entry] : incidence.first_site[entry + 1]]
            _summarise_leaf(cells, members, sites, peaks[entry])
            continue
        for child in range(tree.first_child[entry], tree.first_child[entry + 1]):
            for kind in range(3):
                above = peaks[entry, kind]
                below = peaks[child, kind]
                for slot in range(len(above)):
                    above[slot] = below[slot] if below[slot] > above[slot] else above[slot]
    return refreshed
