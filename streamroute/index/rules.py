"""What the map's rules mean for one vehicle."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from streamroute.network import Access, RoadKind, Vehicle


class MapRules(NamedTuple):
    kinds: Sequence[RoadKind]
    turn_kinds: Sequence[RoadKind]
    rule_sets: Sequence[Sequence[int]]
    """The sets of turn kinds that an arc can be under. The first is empty."""


class VehicleRules:
    """Its arrays have a row for each kind of road, and a column for each direction."""

    def __init__(self, rules: MapRules, vehicle: Vehicle) -> None:
        self.vehicle = vehicle
        self.passages = [(kind.passage(0, vehicle), kind.passage(1, vehicle)) for kind in rules.kinds]
        self.access = np.array([[one.access for one in both] for both in self.passages], np.int8)
        self.is_too_small = np.array([[bool(one.limit) for one in both] for both in self.passages])
        self.needs_warning = np.array([[bool(one.doubt) for one in both] for both in self.passages])
        self.needs_warning |= self.access != Access.OPEN
        # A car that only gives its height keeps the cars' graph, and so needs no new customisation.
        self.is_no_way_on = self.is_too_small & (vehicle.type != "car")
        turns = [kind.passage(0, vehicle) for kind in rules.turn_kinds]
        self.turn_passages = [[turns[kind] for kind in kinds] for kinds in rules.rule_sets]
        self.is_turn_banned = np.array(
            [any(one.access is Access.CLOSED or one.limit for one in own) for own in self.turn_passages]
        )

    @property
    def graph_key(self) -> Hashable:
        """Equal for the vehicles that are routed on the same graph."""
        return self.vehicle.type, *(
            a.tobytes() for a in (self.access, self.is_no_way_on, self.is_turn_banned)
        )
