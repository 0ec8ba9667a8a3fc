"""What a kind of road, or a turn restriction, means for one vehicle."""

import math
from enum import IntEnum
from typing import Any, NamedTuple

from streamroute.network.vehicles import Vehicle


class Access(IntEnum):
    OPEN = 0
    DESTINATION = 1
    """Only at the start or the end of a trip."""
    PRIVATE = 2
    """The same, with a warning."""
    CLOSED = 3


class Passage(NamedTuple):
    """One direction of a road for one vehicle."""

    access: Access = Access.OPEN
    """If that depends on the time, the strictest of the times when it is not closed."""
    limit: tuple[str, float | None] | None = None
    """The query's field that the vehicle is always barred for, with the most that is allowed."""
    keywords: frozenset[str] = frozenset()
    schedule: Any = None
    """For `closed_times`, if it is closed at some times only. Hashable."""
    doubt: str = ""
    """What a route that takes it must warn of, such as a condition that could not be read."""


class RoadKind(NamedTuple):
    """All that decides who may take a road."""

    keywords: frozenset[str] = frozenset()
    max_height_m: float = math.inf
    max_weight_t: float = math.inf
    allows_hazmat: bool = True

    @property
    def is_plain(self) -> bool:
        """Whether every vehicle of any size gets `Access.OPEN` and no limit, wherever its link is open."""
        return self[1:] == RoadKind()[1:]

    def passage(self, direction: int, vehicle: Vehicle) -> Passage:
        limit: tuple[str, float | None] | None = None
        if vehicle.height_m > self.max_height_m:
            limit = "height_m", self.max_height_m
        elif vehicle.weight_t > self.max_weight_t:
            limit = "weight_t", self.max_weight_t
        elif vehicle.hazmat and not self.allows_hazmat:
            limit = "hazmat", None
        return Passage(Access.OPEN, limit, self.keywords)

    def stored(self) -> list[Any]:
        return [sorted(self.keywords), *self[1:]]

    @classmethod
    def restored(cls, row: list[Any]) -> "RoadKind":
        """JSON has no infinity, so "no limit" is stored as null."""
        keywords, height, weight, allows_hazmat = row
        limits = (math.inf if limit is None else limit for limit in (height, weight))
        return cls(frozenset(keywords), *limits, allows_hazmat)  # type: ignore[arg-type]


BANNED_TURN = RoadKind(max_height_m=-1)
"""The kind of a turn restriction that holds for every vehicle, always."""


def closed_times(schedule: Any, time_zone: str, first_ms: int, last_ms: int) -> list[tuple[int, int]]:
    """The first and last millisecond of each time that it is closed, within those two."""
    raise NotImplementedError


def describe_schedule(schedule: Any) -> str:
    """For a reply: the condition as the map gives it."""
    raise NotImplementedError
