"""What a search for a route comes to."""

from enum import Enum, auto
from typing import NamedTuple

from streamroute.arrays import Records

FOUND, EXHAUSTED, PAUSED, FULL = 0, 1, 2, 3
"""How a kernel's run of a search ends. `FULL` means that it has no room for more labels."""


class Verdict(Enum):
    OPTIMAL = auto()
    UNPROVED = auto()
    NO_ROUTE = auto()
    UNDECIDED = auto()


class BlockedAt(Enum):
    """Where it was proved that there is no route."""

    AT_ORIGIN = auto()
    AHEAD = auto()
    AROUND_DESTINATION = auto()
    UNLESS_WAITING = auto()


class SearchResult(NamedTuple):
    verdict: Verdict
    steps: Records | None = None
    lower_bound: int = 0
    """On the arrival."""
    blocked_at: BlockedAt = BlockedAt.AHEAD
    drives_about: bool = False
    """A vehicle that may wait anywhere would do so, where this one drives on."""
    is_direct: bool = False
    """The shortest route was clear."""
    leaves_last: bool = False
    """Its waiting has been moved to the origin already."""
    steps_passed: int = 0
    """With no route: how much of the fastest route the search got past."""
    label_count: int = 0
