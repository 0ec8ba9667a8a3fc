"""All that the fleet has shown, as sums of bounded size.

A *pace* is the time taken divided by the map's time. A `SUMS` holds both, in seconds, each weighted.
"""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Floats, Ints, Records
from streamroute.speeds.learning.groups import CLASSES, PERIODS
from streamroute.speeds.tables import HOURS_A_WEEK

MOST_ROWS = 500_000
RECENT_HALF_LIFE_MS = 1_800_000
LINK_PRIOR_PASSES = 3.0
"""A link's own evidence counts as much as its surroundings' after this many passes."""
NETWORK_PRIOR_S = 30.0
CLASS_PRIOR_S = 300.0
ERROR_BINS = 160
BINS_PER_LOG = 40
_DAY_MS = 86_400_000
_KEPT_A_DAY = 0.5 ** (1 / 28)

TAKEN = 0
MAPPED = 1
SUMS = 2
WITNESSES = 4

# The seconds of a trip: driving or in traffic, as foretold, pulling away and up, and in brief stops between.
DRIVING = 0
FORETOLD = 1
AT_ENDS = 2
IN_STOPS = 3
TRIP_SUMS = 4

ROW = np.dtype(
    [
        ("time", "<i8"),  # of the last pass, to which `recent`, `latest` and `passes` are decayed
        ("held_at", "<i8"),  # when `held` was last held up here, unless someone has passed freely since
        ("queue_at", "<i8"),  # when one vehicle's delay last bore out another's
        ("held", "<u4"),
        ("link", "<i4"),
        ("typical", "<f4", (PERIODS, SUMS)),
        ("recent", "<f4", SUMS),  # what it says of its surroundings
        ("latest", "<f4", SUMS),  # what it says of itself; this decays three times as fast
        ("witness", "<u4", WITNESSES),  # the vehicles that have told most of it
        ("passes", "<f4", WITNESSES),  # how many of each one's have counted
    ]
)
"""Of a link that has been driven."""

TOTALS = np.dtype(
    [
        ("rows", "<i8"),
        ("time", "<i8"),  # of the newest evidence
        ("day", "<i8"),  # when the sums were last aged
        ("seconds", "<f8"),  # of the map's, ever
        ("recent_seconds", "<f8"),
        ("recent", "<f8", SUMS),  # against the typical time, in place of the map's
        ("network", "<f8", SUMS),
        ("classes", "<f8", (CLASSES, SUMS)),
        ("hours", "<f8", (CLASSES, HOURS_A_WEEK, SUMS)),
        ("trips", "<f8", TRIP_SUMS),
        ("errors", "<f8", ERROR_BINS),  # trips, by the log of the time taken over the time foretold
    ]
)


class Evidence(NamedTuple):
    totals: Records
    """One record."""
    rows: Records
    """The last is a spare, for links that find no room."""
    link_row: Ints
    """One more than the row, or 0."""

    @property
    def used(self) -> Records:
        return self.rows[: self.totals["rows"][0]]


def new_evidence(links: int) -> Evidence:
    return Evidence(
        np.zeros(1, TOTALS), np.zeros(min(links + 1, MOST_ROWS) + 1, ROW), np.zeros(links, np.int32)
    )


def weights(rows: Records) -> Floats:
    return rows["typical"][:, :, MAPPED].sum(axis=1)


def refill(evidence: Evidence, rows: Records) -> None:
    """Replace the rows. If they fill the table, the quarter with the least evidence goes."""
    room = len(evidence.rows) - 1
    if len(rows) >= room:
        rows = rows[np.argsort(-weights(rows), kind="stable")[: room * 3 // 4]]
    evidence.link_row[:] = 0
    evidence.link_row[rows["link"]] = np.arange(1, len(rows) + 1)
    evidence.rows[: len(rows)] = rows
    evidence.rows[len(rows) : evidence.totals["rows"][0]] = 0
    evidence.totals["rows"] = len(rows)


def tend(evidence: Evidence) -> None:
    """Make room, and let old evidence fade. Only days with driving count, so a pause loses nothing."""
    totals = evidence.totals[0]
    if totals["rows"] == len(evidence.rows) - 1:
        refill(evidence, evidence.used)
    if totals["time"] // _DAY_MS > totals["day"]:
        if totals["day"]:
            evidence.used["typical"] *= _KEPT_A_DAY
            for field in "network", "classes", "hours", "trips", "errors":
                totals[field] *= _KEPT_A_DAY
        totals["day"] = totals["time"] // _DAY_MS
