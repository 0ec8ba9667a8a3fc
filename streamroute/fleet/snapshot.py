"""Some vehicles as they were at one moment, for questions that take too long to hold the fleet's lock.

Last positions and the rows of plans are copied. Stretches of plans never change once they are written.
Histories are too large to copy, so the fleet hands over a vehicle's own just before it changes it.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from streamroute.arrays import Flags, Ints, Records
from streamroute.fleet.distance_index import DistanceIndex
from streamroute.fleet.legs import LegRouter
from streamroute.fleet.motion import BY_ROAD, PIECE, Interval, lay_out
from streamroute.fleet.plans import Itineraries
from streamroute.fleet.records import VACANT, VEHICLE, VehicleTable
from streamroute.index import Network, meeting

_Tool = TypeVar("_Tool")
_VEHICLES_AT_ONCE = 512
_PIECES_AT_ONCE = 2**18
_PIECES_PER_FIX = 32


class Spares(Generic[_Tool]):
    """Lends each thread its own. One that failed is not reused, since its arrays may be in any state."""

    def __init__(self, make: Callable[[], _Tool]) -> None:
        self._make = make
        self._idle: list[_Tool] = []

    @contextmanager
    def borrow(self) -> Iterator[_Tool]:
        try:
            tool = self._idle.pop()
        except IndexError:
            tool = self._make()
        yield tool
        self._idle.append(tool)


class Tools(NamedTuple):
    routers: Spares[LegRouter]
    distances: Spares[DistanceIndex]


class Snapshot:
    """Made under the fleet's lock, and read without it. It numbers its vehicles from 0."""

    def __init__(
        self,
        network: Network,
        numbers: Ints,
        ids: list[str],
        table: VehicleTable,
        itineraries: Itineraries,
        tools: Tools,
    ) -> None:
        """`numbers` are the fleet's, in ascending order."""
        self.network = network
        self.numbers = numbers
        self.ids = [ids[number] for number in numbers.tolist()] if len(numbers) < len(ids) else ids.copy()
        self.vehicles = table.vehicles.take(numbers)
        plans = itineraries.plans
        self.plans = plans._replace(rows=plans.rows.take(numbers), bins=plans.bins.take(numbers, axis=0))
        self.distances = tools.distances
        self._routers = tools.routers
        self._itineraries = itineraries
        self._table = table
        self._preserved: dict[int, Records] = {}

    def __len__(self) -> int:
        return len(self.numbers)

    def preserve(self, numbers: Ints) -> None:
        """The fleet is about to change the histories under these numbers of its own."""
        if not len(self):
            return
        own = self.numbers.searchsorted(numbers) % len(self)
        for number in own[self.numbers[own] == numbers].tolist():
            if number not in self._preserved:
                self._preserved[number] = self._table.history[self.numbers[number]].copy()

    def history(self, numbers: Ints) -> Records:
        """A row that changes while it is read here was preserved before that, so those are put in last."""
        history = self._table.history.take(self.numbers[numbers], axis=0)
        if self._preserved:
            for row, number in enumerate(numbers.tolist()):
                if number in self._preserved:
                    history[row] = self._preserved[number]
        return history

    def batches(self, wanted: Flags, period: Interval) -> Iterator[Ints]:
        """The wanted vehicles in runs whose pieces take little time and memory."""
        numbers = np.flatnonzero(wanted)
        rows = self.plans.rows
        fixes = np.where(self.vehicles["time"] > period.start, self.vehicles["sightings"], 0)
        sizes = rows["end"] - rows["next"] + _PIECES_PER_FIX * fixes + self._table.history.shape[1]
        batch = sizes[numbers].clip(_PIECES_AT_ONCE // _VEHICLES_AT_ONCE).cumsum() // _PIECES_AT_ONCE
        if len(numbers):
            yield from np.split(numbers, np.flatnonzero(np.diff(batch)) + 1)

    def crossing(self, roads: Ints) -> Flags:
        """For each vehicle, whether its plan is filed under a bin of one of these roads."""
        return meeting(self.plans.bins, self._itineraries.bins.of_roads(roads))

    def pieces(self, numbers: Ints, period: Interval, now_ms: int = BY_ROAD) -> Records:
        """Given the present time, they go by true places."""
        table = self._table._replace(vehicles=self.vehicles.take(numbers), history=self.history(numbers))
        plans = self._itineraries.retimed(self.plans, numbers, table.vehicles, period.start)
        pieces = np.empty(_PIECES_PER_FIX * len(numbers) + len(plans.pool), PIECE)
        with self._routers.borrow() as router:
            given = router, table, plans, np.arange(len(numbers)), period, now_ms
            while (count := lay_out(*given, pieces)) > len(pieces):
                pieces = np.empty(count, PIECE)
        pieces = pieces[:count]
        pieces["vehicle"] = numbers[pieces["vehicle"]]
        return pieces

    def sightings_of(self, pieces: Records, period: Interval) -> Records:
        """The sighting that each piece follows."""
        numbers, rows = np.unique(pieces["vehicle"], return_inverse=True)
        history = self.history(numbers)
        times = period.start + pieces["begins"]
        columns = np.empty(len(pieces), np.int64)
        for row, count in enumerate(self.vehicles["sightings"][numbers].tolist()):
            own = rows == row
            columns[own] = history["time"][row, :count].searchsorted(times[own], "right") - 1
        return history[rows, columns]

    def placed(self, pieces: Records) -> Records:
        """The vehicles where the given pieces of one moment lie. One that has none is nowhere."""
        vehicles = np.full(len(self), np.array(VACANT, VEHICLE))
        is_at_node = (pieces["road"] >= 0) & (pieces["fraction"] % 1 == 0)
        ends = self.network.roads.link_tail[2 * pieces["road"] + (pieces["fraction"] > 0)]
        vehicles["node"][pieces["vehicle"]] = np.where(is_at_node, ends, pieces["node"])
        vehicles["road"][pieces["vehicle"]] = np.where(is_at_node, -1, pieces["road"])
        vehicles["fraction"][pieces["vehicle"]] = pieces["fraction"]
        vehicles["tag_set"] = self.vehicles["tag_set"]
        return vehicles
