"""The types of vehicle: their size, and what turning costs them."""

import math
from typing import NamedTuple


class Vehicle(NamedTuple):
    """Metres and tonnes. A size of 0 is a car's, which fits every road of a built network."""

    type: str = "car"
    height_m: float = 0
    width_m: float = 0
    length_m: float = 0
    weight_t: float = 0
    axle_load_t: float = 0
    hazmat: bool = False


class TurnCosts(NamedTuple):
    """Seconds. Nothing is paid where only two roads meet."""

    corner: float
    """A right angle, toward the kerb. A gentler turn costs less and a sharper one more."""
    crossing: float
    """On top, for turning across the oncoming traffic."""
    giving_way: float
    """On top, for meeting a road of a higher class where there are no signals."""
    ramp: float
    """Leaving a motorway or trunk road by a link, or joining one."""
    hairpin: float
    """Turning all but back, onto another road."""
    dead_end: float
    """Turning round where there is no way on."""
    u_turn: float
    """Turning round at a junction."""


class VehicleType(NamedTuple):
    vehicle: Vehicle
    turns: TurnCosts


VEHICLE_TYPES = {
    "car": VehicleType(Vehicle(), TurnCosts(2.5, 3, 2, 4, 30, 45, 120)),
    "van": VehicleType(Vehicle("van", 2.7, 2.05, 6, 3.5, 2), TurnCosts(3, 3.5, 2.5, 4, 40, 60, 180)),
    "truck": VehicleType(
        Vehicle("truck", 4, 2.55, 16.5, 40, 11.5), TurnCosts(7, 6, 5, 6, 300, 300, math.inf)
    ),
}
