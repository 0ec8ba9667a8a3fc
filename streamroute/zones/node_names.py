"""Finds many nodes by name at once, among the network's nodes and the OSM nodes within its roads."""

from functools import cached_property

import numpy as np

from streamroute.arrays import Ints, Records
from streamroute.index import Network
from streamroute.kernel import inline, kernel

NAMED = np.dtype([("node", "i8"), ("first", "i8"), ("stop", "i8")])
"""A node or -1, and the run of `Network.shape_nodes` that has the name."""

_MINUS, _ZERO = b"-0"
_MOST_DIGITS = 18


class NodeNames:
    def __init__(self, network: Network) -> None:
        self._osm_ids = network.shape_nodes.osm_id
        self._ids = network.node_id.view(np.uint8).reshape(network.node_count, -1)

    @cached_property
    def _barriers(self) -> Ints:
        return self._osm_ids[1:][self._osm_ids[1:] == self._osm_ids[:-1]]

    @cached_property
    def _table(self) -> Ints:
        """Open addressing, at most half full."""
        table = np.full(2 << len(self._ids).bit_length(), -1, np.int32)
        _fill(self._ids, table)
        return table

    def find(self, names: list[str]) -> Records:
        text = "".join(names)
        lengths = map(len, names if text.isascii() else map(str.encode, names))
        found = np.zeros(len(names), NAMED)
        letters = np.frombuffer(bytearray(text, "utf-8"), np.uint8)
        sizes = np.fromiter(lengths, np.int64)
        _find(self._ids, self._table, self._osm_ids, self._barriers, letters, sizes, found)
        return found


@inline
def _hash(letters: Ints, first: int, stop: int) -> int:
    """The zeros that pad an id do not count."""
    value = 0
    for index in range(first, stop):
        if letters[index]:
            value = (value ^ int(letters[index])) * 1_540_483_477 & 0xFFFFFFFF
            value ^= value >> 15
    return value


@inline
def _is_named(ids: Ints, node: int, letters: Ints, first: int, stop: int) -> bool:
    if stop - first > ids.shape[1] or letters[stop - 1] == 0:
        return False
    for index in range(ids.shape[1]):
        if ids[node, index] != (letters[first + index] if first + index < stop else 0):
            return False
    return True


@inline
def _osm_id(letters: Ints, first: int, stop: int) -> int:
    """0 unless it is a whole number, plainly written."""
    is_negative = letters[first] == _MINUS
    first += int(is_negative)
    if not 0 < stop - first <= _MOST_DIGITS or letters[first] == _ZERO:
        return 0
    value = 0
    for index in range(first, stop):
        digit = int(letters[index]) - _ZERO
        if not 0 <= digit <= 9:
            return 0
        value = 10 * value + digit
    return -value if is_negative else value


@kernel
def _fill(ids: Ints, table: Ints) -> None:
    for node in range(len(ids)):
        slot = _hash(ids[node], 0, ids.shape[1]) & (len(table) - 1)
        while table[slot] >= 0:
            slot = (slot + 1) & (len(table) - 1)
        table[slot] = node


@kernel
def _find(
    ids: Ints, table: Ints, osm_ids: Ints, barriers: Ints, letters: Ints, lengths: Ints, found: Records
) -> None:
    """`letters` holds the names end to end. None is empty."""
    stop = 0
    for index, named in enumerate(found):
        first = stop
        stop += lengths[index]
        slot = _hash(letters, first, stop) & (len(table) - 1)
        while table[slot] >= 0 and not _is_named(ids, table[slot], letters, first, stop):
            slot = (slot + 1) & (len(table) - 1)
        named["node"] = table[slot]
        osm_id = _osm_id(letters, first, stop)
        # Of the network's nodes only a barrier has further sides, and those are far fewer to search.
        place = np.searchsorted(barriers, osm_id)
        if table[slot] >= 0 and (place == len(barriers) or barriers[place] != osm_id):
            continue
        named["first"] = named["stop"] = np.searchsorted(osm_ids, osm_id)
        while named["stop"] < len(osm_ids) and osm_ids[named["stop"]] == osm_id:
            named["stop"] += 1
