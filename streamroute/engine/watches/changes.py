"""Where the updates since the last look have changed something."""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Flags, Ints, ranges
from streamroute.engine.answers import Request
from streamroute.engine.watches.watch import LEARNED_SPEEDS, POSITIONS, ROADS, SENT_SPEEDS, Subject
from streamroute.index import ALL_BINS, Network
from streamroute.zones import Zone

_ROADS_WORTH_LISTING = 10_000


class Changes(NamedTuple):
    bins: dict[Subject, Ints]
    roads: dict[Subject, Flags]
    """For the subjects where they are known."""
    vehicles: set[str]


def _roads_of(network: Network, zones: list[Zone]) -> list[Ints] | None:
    """None if they are too many to be worth listing."""
    roads = []
    listed = 0
    for zone in zones:
        roads.append(zone.cover().road)
        if (listed := listed + len(roads[-1])) > network.road_count + _ROADS_WORTH_LISTING:
            return None
    return roads


def take_changes(request: Request) -> Changes:
    world = request.world
    network = world.network
    changes = Changes({}, {}, set())

    def note(subject: Subject, roads: list[Ints] | None) -> None:
        changes.bins[subject] = ALL_BINS
        if roads is not None:
            flags = changes.roads[subject] = np.zeros(network.road_count, bool)
            flags[np.concatenate(roads)] = True
            changes.bins[subject] = world.fleet.bins.of_roads(flags)

    world.lay_forecasts_on_roads()
    with world.lock:
        weather = world.forecasts.take_changed_leaves()
        zones = world.zones.take_changed()
        closures = world.road_changes.ledger.take_changed()
    # The tree knows which leaves take a changed site, and a leaf's roads are a run of numbers.
    for variable, leaves in weather.items():
        first, end = (network.tree.first_child[leaves + side] - network.entry_count for side in (0, 1))
        note(("weather", variable), [ranges(first, end - first)])
    # With no watch the roads are not worth working out. But one may be starting, so nothing is dropped.
    is_wanted = len(request.watches) > 0
    for name, changed in zones.items():
        note(("zones", name), _roads_of(network, changed) if changed and is_wanted else None)
    if closures != []:
        note(ROADS, [closure.rows["place"] for closure in closures] if closures and is_wanted else None)
    # A faster road anywhere may bring a better way.
    for subject, has_changed in zip((SENT_SPEEDS, LEARNED_SPEEDS), world.take_changed_speeds(), strict=True):
        if has_changed:
            note(subject, None)
    with request.fleet() as fleet:
        changes.vehicles.update(fleet.take_changed())
        if changes.vehicles:
            changes.bins[POSITIONS] = fleet.bins_of(changes.vehicles)
    return changes
