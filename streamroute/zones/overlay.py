"""Lays many zones on the roads, in memory that does not grow with how often they overlap.

The first zones each keep their own spans. The rest are taken in the order of their start, and one that
holds a whole road or a node lengthens the span that is there already. It skips the roads that are
blocked until its end, so a thousand zones on one city cost little more than a few.
"""

import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Ints, Records
from streamroute.errors import InputError
from streamroute.index import Network
from streamroute.kernel import inline, kernel, working_time
from streamroute.messages import limits
from streamroute.network import SPAN
from streamroute.spatial import Tree, roads_in_box
from streamroute.weather import FOREVER
from streamroute.zones.barriers import BEING_THERE, Barrier
from streamroute.zones.covers import Cover, joined
from streamroute.zones.zone import Zone

_UNMERGED_SPANS = 200_000


class _Blocked(NamedTuple):
    rows: Records
    row: Ints
    """For each place, its last span that holds all of it, or -1."""
    until: Ints
    """When that span ends."""
    leaf_until: Ints
    """For each entry of the tree, the least of its roads'."""


def still_laying() -> InputError:
    return InputError("time ran out while the zones were being laid on the roads; ask again", "timeout")


@inline
def _block(
    blocked: _Blocked,
    count: int,
    place: int,
    part: tuple[float, float],
    is_whole: bool,
    times: tuple[int, int],
) -> int:
    if blocked.until[place] >= times[1]:
        return count
    if is_whole and blocked.row[place] >= 0 and blocked.until[place] + 1 >= times[0]:
        blocked.rows[blocked.row[place]]["last"] = blocked.until[place] = times[1]
        return count
    span = blocked.rows[count]
    span["place"] = place
    span["start"], span["end"] = part
    span["first"], span["last"] = times
    span["blocks"] = BEING_THERE
    span["after"] = -1
    if is_whole:
        blocked.row[place] = count
        blocked.until[place] = times[1]
    return count + 1


@kernel
def _merge(
    tree: Tree, link_tail: Ints, blocked: _Blocked, count: int, cover: Cover, times: tuple[int, int]
) -> int:
    """`rows` must have room for three spans for each stretch. Return how many it holds now."""
    entries = len(blocked.leaf_until)
    for index, road in enumerate(cover.road):
        start, end = cover.start[index], cover.end[index]
        count = _block(blocked, count, road, (start, end), start == 0 and end == 1, times)
        for side in range(2):
            if (end if side else start) == side:
                node = len(link_tail) // 2 + link_tail[2 * road + side]
                count = _block(blocked, count, node, (0.0, 0.0), True, times)
        leaf = tree.parent[entries + road]
        if index + 1 == len(cover.road) or tree.parent[entries + cover.road[index + 1]] != leaf:
            blocked.leaf_until[leaf] = FOREVER
            for other in range(tree.first_child[leaf] - entries, tree.first_child[leaf + 1] - entries):
                blocked.leaf_until[leaf] = min(blocked.leaf_until[leaf], blocked.until[other])
    return count


class Overlay:
    """Threads may share it. One that runs out of time leaves its work to the next."""

    def __init__(self, network: Network, zones: Sequence[Zone]) -> None:
        self.zones = zones
        self.span_count = 0
        self._network = network
        self._lock = threading.Lock()
        self._barriers: list[Barrier] = []
        self._rest: list[Zone] | None = None
        self._merged: list[tuple[int, Zone]] = []
        self._blocked: _Blocked | None = None
        self._is_finished = False

    def finish(self, deadline: float) -> None:
        if self._is_finished:
            return
        if not self._lock.acquire(timeout=min(max(deadline - working_time(), 0), limits.TIMEOUT_S)):
            raise still_laying()
        try:
            while not self._is_finished:
                self._take_next()
                if working_time() > deadline and not self._is_finished:
                    raise still_laying()
        finally:
            self._lock.release()

    @property
    def barriers(self) -> list[Barrier]:
        assert self._is_finished
        return self._barriers

    def _take_next(self) -> None:
        if self._rest is None:
            if len(self._barriers) < len(self.zones) and self.span_count < _UNMERGED_SPANS:
                self._barriers.append(self.zones[len(self._barriers)].barrier())
                self.span_count += len(self._barriers[-1].rows)
                return
            rest = self.zones[len(self._barriers) :]
            self._rest = sorted(rest, key=lambda zone: (-zone.times[0], zone.times[1]))
        if self._rest:
            self._merge_zone(self._rest[-1])
            self._rest.pop()
            return
        if self._blocked:
            ends = [end for end, _ in self._merged]
            rows = self._blocked.rows[: ends[-1]].view(np.uint8).copy().view(SPAN)
            for start, (end, zone) in zip([0, *ends], self._merged, strict=False):
                if end > start:
                    self._barriers.append(Barrier(rows[start:end], zone.cause))
        self._blocked = None
        self._merged = []
        self._is_finished = True

    def _merge_zone(self, zone: Zone) -> None:
        network = self._network
        places = network.road_count + network.node_count
        blocked = self._blocked = self._blocked or _Blocked(
            np.zeros(0, SPAN),
            np.full(places, -1, np.int32),
            np.full(places, -FOREVER - 1),
            np.full(network.entry_count, -FOREVER - 1),
        )
        last = zone.times[1]
        roads = roads_in_box(network.tree, zone.box, blocked.leaf_until >= last)
        cover = zone.cover_among(roads[blocked.until[roads] < last])
        count = self._merged[-1][0] if self._merged else 0
        if self.span_count > limits.ZONE_SPANS:
            raise InputError(
                f"these zones lie on more than {limits.ZONE_SPANS:,} separate stretches of road and time",
                "too_large",
            )
        if count + 3 * len(cover.road) > len(blocked.rows):
            rows = np.zeros(2 * count + 3 * len(cover.road), SPAN)
            rows[:count].view(np.uint8)[:] = blocked.rows[:count].view(np.uint8)
            blocked = self._blocked = blocked._replace(rows=rows)
        end = _merge(network.tree, network.roads.link_tail, blocked, count, cover, zone.times)
        self._merged.append((end, zone))
        self.span_count += end - count


def union(network: Network, zones: Sequence[Zone], deadline: float) -> Cover:
    """The stretches in any of them, whatever their times."""
    covers: list[Cover] = []
    waiting = 0
    is_open = is_full = None
    for zone in zones:
        if is_open is None or is_full is None:
            covers.append(zone.cover())
        else:
            roads = roads_in_box(network.tree, zone.box, is_full)
            covers.append(zone.cover_among(roads[is_open[roads]]))
        waiting += len(covers[-1].road)
        if waiting > _UNMERGED_SPANS:
            covers = [so_far := joined(covers)]
            waiting = 0
            is_open = np.ones(network.road_count, bool)
            is_open[so_far.road[(so_far.start == 0) & (so_far.end == 1)]] = False
            is_full = np.zeros(network.entry_count, bool)
            is_full[network.road_leaf] = True
            is_full[network.road_leaf[is_open]] = False
        if working_time() > deadline:
            raise still_laying()
    return joined(covers)
