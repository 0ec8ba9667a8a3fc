"""What a route watch remembers from one look to the next, and how that is stored."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from streamroute.arrays import Records
from streamroute.engine.watches.watch import Report
from streamroute.network import Spot
from streamroute.routing import STEP

_FIELDS_IN_VERSION_1 = 7


class Mark(NamedTuple):
    """A place on a route."""

    step: int
    along: float
    """A fraction of the step's link."""


class SentRoute(NamedTuple):
    steps: Records
    stops: list[Spot]
    first_leg: int
    """How many vias had been passed when it was planned. `stops` leaves them out."""
    depart: int
    measure: int
    """Its arrival or its duration, whichever is watched."""
    has_gaps: bool
    """Whether part of it had no forecast."""
    keeps_margin: bool = True


@dataclass
class RouteReport(Report):
    """Stored flat: the fields of `route` stand beside the others."""

    passed: int = 0
    """How many vias lie behind the vehicle."""
    blocks: int | None = None
    """How often the route was blocked since it was last the direct one."""
    route: SentRoute | None = None
    marks: list[Mark] | None = None
    """The vehicle's place on `route`. Off it: the nearest place, and then the last where it was seen."""
    is_hindered: bool | None = None
    """Whether the last look found no route, or one that waits or is well behind the fastest."""
    at: int | None = None
    """The time for which that look searched, if a better way may yet open."""

    def stored(self) -> dict[str, Any]:
        stored = super().stored()
        if route := stored.pop("route", None):
            stored |= route._asdict() | {"steps": route.steps.tolist(), "stops": list(map(list, route.stops))}
        if self.marks:
            stored["marks"] = list(map(list, self.marks))
        return stored

    @classmethod
    def restored(cls, stored: dict[str, Any], *, is_same_network: bool) -> Self:
        report = super().restored(stored, is_same_network=is_same_network)
        if "steps" not in stored:
            return report
        if not is_same_network:
            return cls(error="another network", passed=report.passed)
        # Version 1 has no `turn`, and its networks have no turn costs.
        steps = np.array(
            [(*step, 0) if len(step) == _FIELDS_IN_VERSION_1 else tuple(step) for step in stored["steps"]],
            STEP,
        )
        stops = [Spot(*stop) for stop in stored["stops"]]
        report.route = SentRoute(
            steps, stops, *(stored[name] for name in SentRoute._fields[2:] if name in stored)
        )
        report.marks = [Mark(*mark) for mark in report.marks] if report.marks else None
        return report
