"""Forecast values laid out in order of time, from which layers are derived."""

from copy import deepcopy
from typing import NamedTuple, Self

import numpy as np

from streamroute.arrays import Flags, Ints
from streamroute.weather.ring import Cells
from streamroute.weather.sites import Sites

BLANK_CELL = (np.nan, 0, -np.inf)


def blank_cells(*shape: int) -> Cells:
    return Cells(*(np.full(shape, blank, dtype) for blank, dtype in zip(BLANK_CELL, "ffd", strict=True)))


class ForecastTable(NamedTuple):
    sites: Sites
    members: list[str | None]
    edges: Ints
    """Slot i lasts from `edges[i]` to `edges[i + 1]`."""
    cells: Cells
    as_of: Ints | None = None
    """Where values are held: like the cells, when the step ended that each comes from."""

    def only(self, is_kept: Flags) -> Self:
        """`is_kept` follows the rows of `sites`."""
        sites, numbers = self.sites.only(is_kept)
        cells = Cells(*(column[numbers] for column in self.cells))
        return self._replace(
            sites=sites, cells=cells, as_of=None if self.as_of is None else self.as_of[numbers]
        )


def places_in(members: list[str | None], some: list[str | None]) -> Ints:
    return np.array([members.index(member) for member in some], np.int64)


def joined(earlier: ForecastTable, later: ForecastTable) -> tuple[Sites, list[str | None], Cells]:
    """The sites and members of both, with the slots of one after those of the other."""
    sites = deepcopy(later.sites)
    sites.add(sites.unseen(earlier.sites.keys))
    rows = sites.rows(earlier.sites.keys)
    is_gone = sites.last_issue[rows] == -np.inf
    for issue in earlier.sites.first_issue, earlier.sites.last_issue:
        sites.renew(
            rows[is_gone], earlier.sites.radius_m[is_gone], earlier.sites.form[is_gone], issue[is_gone]
        )
    members = list(dict.fromkeys([*later.members, *earlier.members]))
    slots = earlier.cells.value.shape[2]
    cells = blank_cells(len(sites), len(members), slots + later.cells.value.shape[2])
    earlier_places = np.ix_(sites.number[rows], places_in(members, earlier.members))
    for column, before, after in zip(cells, earlier.cells, later.cells, strict=True):
        column[:, :, :slots][earlier_places] = before[earlier.sites.number]
        column[: len(after), : len(later.members), slots:] = after
    return sites, members, cells
