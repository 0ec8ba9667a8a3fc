"""Biconnected blocks and their tree.

A junction is a *member* of every block that it touches, so the members form a graph in which the
blocks lie apart. A block's first member is its *top*, by which it hangs from the rest of the tree.
"""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Ints, group_by
from streamroute.labels.hamming.sketch import Sketch


class Blocks(NamedTuple):
    """A block comes after the block that it hangs from."""

    first_member: Ints
    junction: Ints
    """For each member."""
    tail: Ints
    """The member where each dart starts."""
    of_dart: Ints
    entry: Ints
    """The dart to each member from an earlier one of its block, or -1 for a top."""


def _search(tail: Ints, junctions: int) -> tuple[list[int], list[int], list[int], list[int]]:
    """Depth first. Return the junctions in order of visit, and for each its place in that order,
    the dart that reached it, and the earliest place next to its subtree."""
    first, darts = (array.tolist() for array in group_by(tail, junctions))
    tails = tail.tolist()
    cursor = first[:-1]
    order: list[int] = []
    place = [-1] * junctions
    entry = [-1] * junctions
    low = [0] * junctions
    for root in range(junctions):
        path = [root] if place[root] < 0 else []
        while path:
            here = path[-1]
            if place[here] < 0:
                place[here] = low[here] = len(order)
                order.append(here)
            if cursor[here] == first[here + 1]:
                path.pop()
                if path:
                    low[path[-1]] = min(low[path[-1]], low[here])
                continue
            dart = darts[cursor[here]]
            cursor[here] += 1
            there = tails[dart ^ 1]
            if place[there] < 0:
                entry[there] = dart
                path.append(there)
            else:
                low[here] = min(low[here], place[there])
    return order, place, entry, low


def find_blocks(graph: Sketch) -> Blocks:
    junctions = int(graph.junction_of.max()) + 1
    order, place, entry, low = _search(graph.tail, junctions)
    tails = graph.tail.tolist()
    home = [-1] * junctions
    members: list[list[int]] = []
    for here in order:
        if entry[here] >= 0:
            above = tails[entry[here]]
            if low[here] >= place[above]:
                home[here] = len(members)
                members.append([above])
            else:
                home[here] = home[above]
            members[home[here]].append(here)

    first_member = np.cumsum([0, *map(len, members)])
    junction = np.array([member for block in members for member in block], np.int64)
    is_below = np.ones(len(junction), bool)
    is_below[first_member[:-1]] = False
    member_at_home = np.zeros(junctions, np.int64)
    member_at_home[junction[is_below]] = np.flatnonzero(is_below)
    # An edge lies in the home of its later end; a root, which has no home, is always the earlier.
    homes = np.array(home)[graph.tail]
    of_dart = np.repeat(np.maximum(homes[0::2], homes[1::2]), 2)
    tail = np.where(homes == of_dart, member_at_home[graph.tail], first_member[of_dart])
    return Blocks(first_member, junction, tail, of_dart, np.where(is_below, np.array(entry)[junction], -1))
