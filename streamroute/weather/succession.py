"""What a newer forecast means for the older sites of its source that lie among its own.

If all sites shared the map by nearness, an old calm site would hide a new storm around it, and a
new calm station the storm of its neighbours. So forecasts that mingle are taken apart into *views*,
each of which shares out the map among its own sites, and a road is blocked if any view blocks it.
Where a newer forecast plainly replaces an older site, that site is *retired* for the steps that
the newer one has values for. Where that is not plain, both count.

All this follows from what the sites hold, so it does not depend on the order of arrival.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from streamroute.arrays import Flags, Floats, Ints
from streamroute.earth import in_space
from streamroute.weather.coverage import Coverage, Coverages
from streamroute.weather.sites import Form, Sites, has_place
from streamroute.weather.table import ForecastTable

_ONE_ROUND_MS = 300_000
"""Stations that first report one after another, no further apart than this, are one forecast."""
_NEAR = 0.9
"""Of the spacing. A neighbour on the same lattice is farther, and a site of a shifted one nearer."""
_SAME_PLACE = 0.05
"""Of the radius, between two forecasts of one site each."""
_ALIKE = 2
"""The greatest ratio between two spacings that describe the ground equally well."""
_MOST_VIEWS = 32


class _SiteGroup:
    """The sites that were last sent together."""

    def __init__(self, sites: Sites, rows: Ints, issue: float, geographic: bool) -> None:
        self.rows = rows
        self.issue = issue
        self.form = Form(sites.form[rows].max())
        self.radius_m = float(sites.radius_m[rows].max())
        self.xy = np.column_stack([sites.keys.real[rows], sites.keys.imag[rows]])
        self.points = in_space(self.xy, geographic)
        self.box = self.points.min(axis=0), self.points.max(axis=0)

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.points, balanced_tree=False)

    @cached_property
    def _hull(self) -> Any:
        import shapely

        hull = shapely.LineString(self.xy[[0, *range(len(self.xy))]]).convex_hull
        shapely.prepare(hull)
        return hull

    @cached_property
    def spacing_m(self) -> Floats:
        """From each site to its nearest fellow; infinite if it has none."""
        return self._tree.query(self.points, [2])[0][:, 0]

    def among(self, other: "_SiteGroup") -> "_Among":
        """Those of another forecast's sites that lie among these."""
        import shapely

        low, high = self.box
        is_close = ((other.points >= low - self.radius_m) & (other.points <= high + self.radius_m)).all(
            axis=1
        )
        index = np.flatnonzero(is_close)
        distance_m, nearest = self._tree.query(other.points[index])
        spacing_m = self.spacing_m[nearest]
        is_inside = shapely.intersects_xy(self._hull, other.xy[index])
        same_place_m = _SAME_PLACE * self.radius_m * (len(other.rows) == 1)
        near_m = _NEAR * spacing_m if len(self.rows) > 1 else same_place_m
        is_among = (is_inside | (distance_m < near_m)) & (distance_m <= self.radius_m)
        found = _Among(index, self.rows[nearest], distance_m, spacing_m, is_inside)
        return _Among._make(column[is_among] for column in found)


class _Among(NamedTuple):
    place: Ints
    """In its own forecast."""
    nearest: Ints
    """The row of the nearest site of the other forecast."""
    distance_m: Floats
    spacing_m: Floats
    """Of the other forecast there."""
    is_inside: Flags
    """False on the rim."""


class Takeover(NamedTuple):
    """How one forecast mingles with older ones. All are rows of the sites."""

    forecast: _SiteGroup
    overtaken: Ints
    """The older sites that lie among its own."""
    successor: Ints
    """For each of those, the nearest of its own."""
    is_alike: Flags
    """For each of those, whether it is as fine as the older forecast, and on new places."""


def views(table: ForecastTable, takeovers: list[Takeover], coverages: Coverages) -> Iterator[ForecastTable]:
    """The newest first."""
    count = 0
    remaining = np.ones(len(table.sites), bool)
    for index in range(len(takeovers) + 1):
        if count < _MOST_VIEWS - 1 or index == len(takeovers):
            is_seen = _sites_of_view(table.sites, remaining, takeovers[index:])
            if (view := _view(table, is_seen, takeovers, coverages)) is not None:
                count += 1
                yield view
        if index < len(takeovers):
            remaining[takeovers[index].forecast.rows] = False


def _sites_of_view(sites: Sites, remaining: Flags, takeovers: list[Takeover]) -> Flags:
    """The view of the first takeover. Older sites bound its area, unless it is a grid, which has its own."""
    is_seen = remaining.copy()
    for takeover in takeovers:
        is_seen[takeover.overtaken] = False
    if takeovers and takeovers[0].forecast.form is Form.IN_A_GRID:
        is_seen &= (sites.last_issue >= takeovers[0].forecast.issue) | ~has_place(sites.keys)
    return is_seen


def _view(
    table: ForecastTable, is_seen: Flags, takeovers: list[Takeover], coverages: Coverages
) -> ForecastTable | None:
    """None if it has nothing to say about any road."""
    own = table.only(is_seen)
    coverage = coverages.of(own.sites)
    number = np.cumsum(is_seen) - 1
    for takeover in takeovers:
        here = np.flatnonzero(is_seen[takeover.overtaken])
        if not len(here) or takeover.forecast.form is Form.ALONE:
            continue
        old = number[takeover.overtaken[here]]
        new = table.sites.number[takeover.successor[here]]
        issued = own.cells.issued[old]
        is_newer = (table.cells.issued[new] >= issued) & takeover.is_alike[here, None, None]
        if takeover.forecast.form is Form.IN_A_GRID:
            is_newer |= table.cells.issued[new] > issued
        if table.as_of is not None and own.as_of is not None:
            # A value that is only held says nothing of a later step that the older forecast has.
            is_newer &= table.as_of[new] >= own.as_of[old]
        is_replaced = (is_newer & ~np.isnan(table.cells.value[new])) | np.isnan(own.cells.value[old])
        # An ensemble is replaced whole, since a part of each run would understate the chance in both.
        is_retired = is_replaced.all(axis=1, keepdims=True)
        is_retired[np.isin(old, _reaching_beyond(coverage, table.sites, takeover, coverages))] = False
        own.cells.value[old] = np.where(is_retired, np.nan, own.cells.value[old])
    used = coverage.incidence.site
    return None if np.asarray(np.isnan(own.cells.value).all(axis=(1, 2)))[used[used >= 0]].all() else own


def _reaching_beyond(coverage: Coverage, sites: Sites, takeover: Takeover, coverages: Coverages) -> Ints:
    """The sites that some node takes which the newer forecast does not reach."""
    is_own = np.zeros(len(sites), bool)
    is_own[takeover.forecast.rows] = True
    return coverage.node_site[coverages.of(sites.only(is_own)[0]).node_site < 0]


def takeovers(sites: Sites, geographic: bool) -> list[Takeover]:
    """The newest first. None at all is the usual case."""
    groups = _sent_together(sites)
    if len(groups) < 2 or groups[0][1] <= sites.last_issue[has_place(sites.keys)].min():
        return []
    # The usual renewal of some sites: all are of one network, and only a newer grid could rival any.
    is_placed = has_place(sites.keys)
    first_issue = sites.first_issue[is_placed]
    is_newer = sites.last_issue[is_placed] > sites.last_issue[is_placed].min()
    if (
        first_issue.min() == first_issue.max()
        and not (is_newer & (sites.form[is_placed] == Form.IN_A_GRID)).any()
    ):
        return []
    forecasts = [_SiteGroup(sites, rows, issue, geographic) for rows, issue in groups]
    lows, highs = (np.array([forecast.box[side] for forecast in forecasts]) for side in range(2))
    radius_m = np.array([forecast.radius_m for forecast in forecasts])
    oldest = np.array([sites.last_issue[forecast.rows].min() for forecast in forecasts])
    found = []
    for newer in forecasts:
        gap_m = np.maximum(lows - newer.box[1], newer.box[0] - highs).max(axis=1)
        is_close = (gap_m <= np.maximum(radius_m, newer.radius_m)) & (oldest < newer.issue)
        parts = [part for i in np.flatnonzero(is_close) if (part := _mingling(sites, newer, forecasts[i]))]
        if parts:
            found.append(Takeover(newer, *map(np.concatenate, zip(*parts, strict=True))))
    return found


def _mingling(sites: Sites, newer: _SiteGroup, older: _SiteGroup) -> tuple[Ints, Ints, Flags] | None:
    """The columns of a takeover, which are empty if the newer sites merely lie among the older."""

    def is_rival(old: Ints, new: Ints) -> Flags:
        # Sites that were first sent together are one network, of which a part has been renewed.
        is_stranger = (sites.first_issue[new] != sites.first_issue[old]) | (newer.form is Form.IN_A_GRID)
        return is_stranger & (sites.last_issue[old] < newer.issue)

    found = newer.among(older)
    rivals = is_rival(older.rows[found.place], found.nearest)
    found = _Among._make(column[rivals] for column in found)
    if not rivals.any():
        intruders = older.among(newer)
        if not is_rival(intruders.nearest, newer.rows[intruders.place]).any():
            return None
    old = older.rows[found.place]
    spacing_m = older.spacing_m[found.place]
    is_alike = (found.spacing_m <= _ALIKE * spacing_m) & (found.distance_m < _NEAR * spacing_m)
    is_alike &= found.is_inside | ((spacing_m <= _ALIKE * found.spacing_m) & (len(newer.rows) > 3))
    is_alike &= (sites.first_issue[found.nearest] > sites.last_issue[old]) & (len(newer.rows) > 2)
    return old, found.nearest, is_alike


def _sent_together(sites: Sites) -> list[tuple[Ints, float]]:
    """The rows and the issue of each forecast, the newest first.

    A station that reports alone belongs with those that appeared when it did, however often it reports.
    """
    rows = np.flatnonzero(has_place(sites.keys))
    issue = np.where(sites.form == Form.ALONE, sites.first_issue, sites.last_issue)[rows]
    if not len(rows) or issue.min() == issue.max():
        return []
    issues, group, counts = np.unique(issue, return_inverse=True, return_counts=True)
    is_first = np.append(True, (counts[1:] > 1) | (counts[:-1] > 1) | (np.diff(issues) > _ONE_ROUND_MS))
    members = np.split(rows[np.argsort(group, kind="stable")], (np.cumsum(counts) - counts)[is_first][1:])
    return list(zip(members[::-1], issues[is_first][::-1].tolist(), strict=True))
