"""A simulated fleet: each vehicle drives one round trip over and over, whatever the weather."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamroute.arrays import Floats
from streamroute_services.demo.ground import FlatMap


@dataclass(frozen=True, eq=False)
class Vehicle:
    id: str
    line: Floats
    """Ends where it starts. One point for a vehicle that stands."""
    passes_s: Floats
    """When in the lap it passes each point."""
    head_start: float
    """In laps, so that the vehicles do not all set out together."""

    def at(self, time_s: float) -> Floats:
        lap_s = self.passes_s[-1]
        share = (time_s / lap_s + self.head_start) % 1 if lap_s else 0
        return np.array([np.interp(share * lap_s, self.passes_s, axis) for axis in self.line.T])

    def position(self, ground: FlatMap, time_s: float) -> dict[str, Any]:
        return {"id": self.id, "time": time_s, "tags": ["simulated"], **ground.place(self.at(time_s))}
