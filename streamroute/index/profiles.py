"""Each vehicle's own view of the network, and what on it depends on the time or is in doubt."""

import threading
from collections import OrderedDict, defaultdict
from collections.abc import Hashable, Iterator
from functools import cached_property, lru_cache

import numpy as np

from streamroute.arrays import Flags, Ints
from streamroute.index.network import Network
from streamroute.index.rules import VehicleRules
from streamroute.network import Passage, Vehicle

_PROFILES_KEPT = 16
_MOST_VIEWS = 8
_FEWEST_VIEWS = 2
_VERTICES_IN_VIEWS = 8_000_000
"""A view takes about 250 bytes for each."""


class Profile:
    """It never changes, so threads share it."""

    def __init__(self, rules: VehicleRules, network: Network) -> None:
        self.rules = rules
        self.network = network
        """As this vehicle may drive it."""

    @cached_property
    def needs_warning(self) -> Flags:
        """For each link: whether a route may need one for taking it, or for the turn onto it."""
        flags: Flags = self.rules.needs_warning[self.network.roads.kind].ravel()
        flags[[link for _, link in self.doubtful_turns]] = True
        return flags

    @cached_property
    def timed_links(self) -> dict[Hashable, Ints]:
        """By their schedule."""
        places = defaultdict(list)
        for kind, both in enumerate(self.rules.passages):
            for direction, passage in enumerate(both):
                if passage.schedule is not None:
                    places[passage.schedule].append(2 * kind + direction)
        if not places:
            return {}
        roads = self.network.roads
        place = np.where(roads.link_duration >= 0, (2 * roads.kind[:, None] + (0, 1)).ravel(), -1)
        links = np.flatnonzero(np.isin(place, np.concatenate(list(places.values()))))
        return {schedule: links[np.isin(place[links], own)] for schedule, own in places.items()}

    @cached_property
    def timed_turns(self) -> dict[Hashable, Ints]:
        """Rows of (vertex, link), by their schedule."""
        turns = defaultdict(list)
        for turn, passage in self._ruled_turns():
            if passage.schedule is not None:
                turns[passage.schedule].append(turn)
        return {schedule: np.array(own) for schedule, own in turns.items()}

    @cached_property
    def doubtful_turns(self) -> dict[tuple[int, int], str]:
        """By vertex and link."""
        return {turn: passage.doubt for turn, passage in self._ruled_turns() if passage.doubt}

    def _ruled_turns(self) -> Iterator[tuple[tuple[int, int], Passage]]:
        for vertex, link, rule_set in self.network.ruled_turns.tolist():
            for passage in self.rules.turn_passages[rule_set]:
                yield (vertex, link), passage


class Profiles:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._lock = threading.Lock()
        self._views: OrderedDict[Hashable, Network] = OrderedDict()
        self._views_kept = min(max(_FEWEST_VIEWS, _VERTICES_IN_VIEWS // network.vertex_count), _MOST_VIEWS)
        self.of = lru_cache(_PROFILES_KEPT)(self._make)

    def _make(self, vehicle: Vehicle) -> Profile:
        network = self._network
        rules = VehicleRules(network.map_rules, vehicle)
        key = rules.graph_key
        if not network.has_turns or key == network.vehicle_rules.graph_key:
            return Profile(rules, network)
        with self._lock:
            view = self._views[key] = self._views.get(key) or network.view(rules)
            self._views.move_to_end(key)
            if len(self._views) > self._views_kept:
                self._views.popitem(last=False)
                self.of.cache_clear()  # its profiles would keep it alive
        return Profile(rules, view)
