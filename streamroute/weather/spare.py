"""The arrays of a layer's previous version, which its next version can reuse.

A search reads its layer's arrays in place, so a write during the search needs others. Once the last
search has left the previous ones, copying what has changed since brings them up to date.
"""

from collections.abc import Sized

import numpy as np

from streamroute.arrays import Flags, Floats, Ints
from streamroute.weather.ring import MISSING, Cells
from streamroute.weather.table import BLANK_CELL

BLANK_PEAKS = np.array([[-np.inf], [-np.inf], [MISSING]], np.float32)
_SCATTERED_COST = 8
"""How much dearer it is to copy a value by its index than with its whole array."""


def blank_slots(cells: Cells, peaks: Floats, slots: Ints) -> None:
    peaks[:, :, slots] = BLANK_PEAKS
    for ring, blank in zip(cells, BLANK_CELL, strict=True):
        ring[:, :, slots] = blank


class Spare:
    def __init__(self, cells: Cells, peaks: Floats, leases: Sized) -> None:
        self._cells = cells
        self._peaks = peaks
        self.leases = leases
        self._written = [np.zeros(length, bool) for length in cells.value.shape]
        """Which sites, members and slots."""
        self._is_blanked = np.zeros(peaks.shape[2], bool)
        self._is_refreshed = np.zeros(len(peaks), bool)

    def note_written(self, sites: Ints, member: int, slots: Ints) -> None:
        of_sites, of_members, of_slots = self._written
        of_sites[sites] = True
        of_members[member] = True
        of_slots[slots] = True

    def note_blanked(self, slots: Ints) -> None:
        self._is_blanked[slots] = True

    def note_refreshed(self, entries: Flags) -> None:
        self._is_refreshed |= entries

    def caught_up(self, cells: Cells, peaks: Floats) -> tuple[Cells, Floats]:
        """Its own arrays, made equal to these. No search may be reading them."""
        blank_slots(self._cells, self._peaks, np.flatnonzero(self._is_blanked))
        share = np.prod([flags.mean() for flags in self._written])
        written = np.ix_(*self._written) if share * _SCATTERED_COST < 1 else ...
        for own, newer in zip(self._cells, cells, strict=True):
            own[written] = newer[written]
        entries = self._is_refreshed if self._is_refreshed.mean() * _SCATTERED_COST < 1 else ...
        self._peaks[entries] = peaks[entries]
        return self._cells, self._peaks
