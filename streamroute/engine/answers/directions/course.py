"""A route as its driver sees it: the roads taken, and the others at each junction."""

import functools
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Ints, Records
from streamroute.engine.answers.directions.junctions import find_junctions
from streamroute.index import Network, VehicleRules
from streamroute.network import Sign, Vehicle
from streamroute.routing import Journey

_RANKS = {"motorway": 0, "trunk": 1, "primary": 2, "secondary": 3, "tertiary": 4}
_RANKS |= {"living_street": 6, "service": 7, "track": 7}
_STREET_RANK = 5
# No keyword tells drives and parking aisles from other service roads, but their speed does.
_AISLE_KMH = 9.0


class RoadClass(NamedTuple):
    rank: int
    """The lower, the more important."""
    is_highway: bool
    """A motorway or a trunk road, or a ramp of one."""
    is_link: bool
    is_roundabout: bool
    is_ferry: bool
    is_service: bool
    is_private: bool


class Road(NamedTuple):
    """In one direction."""

    link: int
    kind: RoadClass
    sign: Sign
    is_minor: bool
    """A private road, a drive or a parking aisle."""
    is_for_cars: bool
    is_barred: bool
    """By this vehicle's size or load. A road that is only avoided can still be taken by mistake."""

    @property
    def is_named(self) -> bool:
        return bool(self.sign.name or self.sign.ref)

    @property
    def destinations(self) -> str:
        return self.sign.destinations[self.link & 1]

    def continues(self, other: "Road") -> bool:
        """Whether the two share a name or a number."""
        if self.sign.name and self.sign.name == other.sign.name:
            return True
        return bool(self.sign.ref and other.sign.ref and _numbers(self.sign.ref) & _numbers(other.sign.ref))


class Branch(NamedTuple):
    road: Road
    angle: float
    is_open: bool
    """Whether this type of vehicle may turn into it."""


def angle_between(before: float, after: float) -> float:
    """Degrees, positive to the right."""
    return (after - before + 180) % 360 - 180


@functools.lru_cache(1024)
def _numbers(ref: str) -> frozenset[str]:
    return frozenset(number.replace(" ", "") for number in ref.split(";"))


def _road_class(keywords: frozenset[str]) -> RoadClass:
    rank = min((_RANKS[word] for word in keywords if word in _RANKS), default=_STREET_RANK)
    flags = (word in keywords for word in ("link", "roundabout", "ferry", "service", "private"))
    return RoadClass(rank, rank <= _RANKS["trunk"], *flags)


def _as_for_cars(network: Network) -> tuple[list[RoadClass], Ints]:
    """Each kind's class and each link's duration. A junction looks the same from any vehicle."""
    cars = network.view(VehicleRules(network.map_rules, Vehicle())) if network.is_view else network
    return [_road_class(both[0].keywords) for both in cars.vehicle_rules.passages], cars.roads.link_duration


def _roads(journey: Journey, links: Ints) -> list[Road]:
    network = journey.network
    classes, duration_ms = network.shared(_as_for_cars)
    roads = links >> 1
    kinds = network.roads.kind[roads]
    signs = np.asarray(network.road_sign)[roads]
    slowest_ms = np.maximum(duration_ms[links], duration_ms[links ^ 1])
    is_slow = 360.0 * network.roads.length[roads] < _AISLE_KMH * slowest_ms
    is_barred = journey.constraints.profile.rules.is_too_small[kinds, links & 1]
    columns = links, kinds, signs, is_slow, duration_ms[links] >= 0, is_barred
    return [
        Road(
            link,
            classes[kind],
            network.sign(sign),
            classes[kind].is_private or (slow and classes[kind].is_service),
            for_cars,
            barred,
        )
        for link, kind, sign, slow, for_cars, barred in zip(*(one.tolist() for one in columns), strict=True)
    ]


class Course:
    """Lists by step. Those that tell of a step's start have one more entry, for the route's end."""

    def __init__(self, journey: Journey, steps: Records) -> None:
        network = journey.network
        self.drives_on_left = network.drives_on_left
        self.line, junctions, branches = find_junctions(
            network.roads, network.shapes, network.forward, *network.links_by_tail, steps, journey.trip.width
        )
        self.point: list[int] = junctions["point"].tolist()
        self.before: list[float] = junctions["before"].tolist()
        self.after: list[float] = junctions["after"].tolist()
        links = steps["link"].clip(0)
        shares = np.where(steps["link"] >= 0, steps["end"] - steps["start"], 0)
        self.is_driven: list[bool] = (shares > 0).tolist()
        self.metres: list[float] = [0, *(np.cumsum(network.roads.length[links >> 1] * shares) / 10).tolist()]
        self.roads = _roads(journey, np.concatenate([links, branches["link"]]))
        """Only those of driven steps mean anything. The branches' follow."""
        self._step_count = len(steps)
        self._first_branch: list[int] = junctions["first_branch"].tolist()
        self._branches: list[tuple[int, float, bool]] = branches.tolist()

    def angle(self, step: int) -> float:
        return angle_between(self.before[step], self.after[step])

    def branches(self, step: int) -> list[Branch]:
        found = []
        for index in range(self._first_branch[step], self._first_branch[step + 1]):
            _, bearing, has_arc = self._branches[index]
            angle = angle_between(self.before[step], bearing)
            found.append(Branch(self.roads[self._step_count + index], angle, has_arc))
        return found
