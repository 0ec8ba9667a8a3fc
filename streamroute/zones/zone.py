"""One zone, and the roads in it."""

from typing import Any

from streamroute.arrays import Ints
from streamroute.index import Network
from streamroute.zones.barriers import ALWAYS, BEING_THERE, Barrier, to_rows
from streamroute.zones.covers import Cover, cover
from streamroute.zones.shapes import Disc, Polygonal, box_of, point_count

_STRETCHES_KEPT = 2_000
_STRETCHES_KEPT_A_POINT = 4


class Zone:
    """Its roads are worked out on first use, and kept if they are few beside its own size."""

    __slots__ = ("_barrier", "_cover", "_shape", "cause", "network", "times")

    def __init__(
        self,
        network: Network,
        shape: Disc | Polygonal,
        cause: dict[str, Any],
        times: tuple[int, int] = ALWAYS,
    ) -> None:
        self.network = network
        self.cause = cause
        self.times = times
        # The garbage collector skips a plain tuple of numbers, but never a named one.
        self._shape: Any = tuple(shape) if isinstance(shape, Disc) else shape
        self._cover: Cover | None = None
        self._barrier: Barrier | None = None

    @property
    def shape(self) -> Disc | Polygonal:
        return Disc(*self._shape) if isinstance(self._shape, tuple) else self._shape

    @property
    def set_name(self) -> str:
        return self.cause["set"]

    @property
    def id(self) -> str:
        return self.cause["id"]

    @property
    def box(self) -> tuple[float, float, float, float]:
        return box_of(self.network, self.shape)

    def cover(self) -> Cover:
        if self._cover is not None:
            return self._cover
        found = cover(self.network, self.shape)
        if len(found.road) <= _STRETCHES_KEPT + _STRETCHES_KEPT_A_POINT * point_count(self.shape):
            self._cover = found
        return found

    def cover_among(self, roads: Ints) -> Cover:
        """At least what lies on these, which are sorted."""
        return cover(self.network, self.shape, roads) if self._cover is None else self._cover

    def barrier(self) -> Barrier:
        barrier = self._barrier or Barrier(
            to_rows(self.network, self.cover(), self.times, BEING_THERE), self.cause
        )
        if self._cover is not None:
            self._barrier = barrier
        return barrier
