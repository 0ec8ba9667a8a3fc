"""Each site's last known value, which holds under `"unknown": "persist"`."""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Ints, Records
from streamroute.weather.checks import FOREVER
from streamroute.weather.ring import Cells
from streamroute.weather.sites import Sites
from streamroute.weather.table import ForecastTable, blank_cells, joined, places_in

REMEMBERED_MS = 7 * 86_400_000
"""How long a value is remembered after its step has ended."""


class LastKnown(NamedTuple):
    """What is left of the slots that a layer has dropped."""

    table: ForecastTable = ForecastTable(Sites(), [], np.zeros(2, np.int64), blank_cells(0, 0, 1))
    """With one slot."""
    ended: Ints = np.empty((0, 0), np.int64)
    """Shape (sites, members): when each value's step ended."""
    expires: int = FOREVER
    """When the first site is forgotten."""

    @property
    def keys(self) -> Records:
        return self.table.sites.keys

    def after(self, dropped: ForecastTable) -> "LastKnown":
        """The latest step with a value wins, and then the newest issue, so the order does not matter."""
        sites, members, cells = joined(self.table, dropped)
        ended = self._step_ends(sites, members, cells, dropped.edges[1:])
        latest = ended.max(axis=2)
        issued = np.where(ended == latest[:, :, None], cells.issued, -np.inf)[:, :, ::-1]
        slot = (ended.shape[2] - 1 - issued.argmax(axis=2))[:, :, None]
        last = Cells(*(np.take_along_axis(column, slot, axis=2) for column in cells))
        return LastKnown(ForecastTable(sites, members, self.table.edges, last), latest).since(0)

    def _step_ends(self, sites: Sites, members: list[str | None], cells: Cells, later_ends: Ints) -> Ints:
        """For cells that begin with these: when each value's step ends, or 0 without a value."""
        ended: Ints = np.zeros(cells.value.shape, np.int64)
        places = np.ix_(sites.number[sites.rows(self.keys)], places_in(members, self.table.members))
        ended[:, :, 0][places] = self.ended[self.table.sites.number]
        ended[:, :, 1:] = later_ends
        ended[np.isnan(cells.value)] = 0
        return ended

    def since(self, time_ms: int) -> "LastKnown":
        """Without the sites whose values had all ended by then."""
        ended = self.ended[self.table.sites.number]
        latest = ended.max(axis=1, initial=0)
        is_kept = latest > time_ms
        expires = int(latest[is_kept].min(initial=FOREVER)) + REMEMBERED_MS
        return LastKnown(self.table.only(is_kept), ended[is_kept], expires)

    def held_through(self, present: ForecastTable) -> ForecastTable:
        """The present slots and one that never ends, with each gap filled by the value before it."""
        lasting = blank_cells(*present.cells.value.shape[:2], 1)
        extended = Cells(*(np.concatenate(pair, axis=2) for pair in zip(present.cells, lasting, strict=True)))
        sites, members, cells = joined(self.table, present._replace(cells=extended))
        del extended
        ends = np.append(present.edges[1:], FOREVER + 1)
        as_of = self._step_ends(sites, members, cells, ends)
        np.maximum.accumulate(as_of, axis=2, out=as_of)
        for slot in range(1, cells.value.shape[2]):
            is_gap = np.isnan(cells.value[:, :, slot])
            for column in cells:
                np.copyto(column[:, :, slot], column[:, :, slot - 1], where=is_gap)
        start = min(self.ended.max(initial=0), present.edges[0] - 1)
        return ForecastTable(
            sites, members, np.concatenate([[start], present.edges, [FOREVER + 1]]), cells, as_of
        )
