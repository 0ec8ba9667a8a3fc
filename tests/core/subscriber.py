"""A subscriber that knows only its replies and events, and the truth to hold it against.

Nothing here comes from the product. Places are (x, y), and a road is the sorted pair of its ends.
"""

import functools
import math
from itertools import chain, pairwise

import networkx as nx

from tests.times import seconds

CLOSE_M = 0.05


class Subscriber:
    def __init__(self):
        self.sequence = 0
        self.route = self.members = None
        self.is_failing = False
        self.heard = []
        self._early = {}

    def take_reply(self, reply):
        """A reply stands for every event up to its number. Later ones may have overtaken it."""
        if reply["status"] == "error":
            return
        later = [event for event in self.heard if event["sequence"] > reply["sequence"]]
        self.heard = self.heard[: len(self.heard) - len(later)]
        self.sequence = reply["sequence"]
        self._take_answer(reply)
        for event in [*later, *self._early.values()]:
            self.take_event(event)

    def take_event(self, event):
        self._early[event["sequence"]] = event
        while event := self._early.pop(self.sequence + 1, None):
            self.sequence += 1
            self.heard.append(event)
            if event["event"] == "enter":
                self.members = (self.members or set()) | {event["vehicle"]}
            elif event["event"] == "leave":
                self.members = (self.members or set()) - {event["vehicle"]}
            elif event["event"] in ("error", "vehicle_expired"):
                self.is_failing = True
            else:
                self._take_answer(event)
        self._early = {number: event for number, event in self._early.items() if number > self.sequence}

    def _take_answer(self, answer):
        self.is_failing = answer.get("status") == "error"
        self.route = Route(answer["routes"][0]) if answer.get("routes") else None
        self.members = {row["id"] for row in answer["vehicles"]} if "vehicles" in answer else None


class Route:
    def __init__(self, told):
        self.line = [tuple(point) for point in told["geometry"]["coordinates"]]
        self.waits = [
            ((wait["place"]["x"], wait["place"]["y"]), seconds(wait["start"]) + wait["duration_s"])
            for wait in told["waits"]
        ]

    def ahead_of(self, place):
        """The line from its first point that is nearest to a place, and how far off that is."""
        feet = [foot(place, *ends) for ends in pairwise(self.line)]
        index = min(range(len(feet)), key=lambda i: round(math.dist(place, feet[i]), 2))
        return [feet[index], *self.line[index + 1 :]], math.dist(place, feet[index])

    def comes_twice_by(self, place):
        passes = [
            i for i, ends in enumerate(pairwise(self.line)) if math.dist(place, foot(place, *ends)) < 26
        ]
        return len(passes) > 2 or (len(passes) == 2 and len(set(self.line)) < len(self.line))


def foot(place, a, b):
    squared = math.dist(a, b) ** 2
    along = (place[0] - a[0]) * (b[0] - a[0]) + (place[1] - a[1]) * (b[1] - a[1])
    share = along / squared if squared else 0
    return between(a, b, min(1, max(0, share)))


def between(a, b, share):
    return a[0] + share * (b[0] - a[0]), a[1] + share * (b[1] - a[1])


class Truth:
    """What was sent to the engine, on a town of straight two-way roads."""

    def __init__(self, town):
        self.town = town
        self.closures = {}
        """Rows of (road, start, end)."""
        self.zones = {}
        """Rows of (centre, radius, start, end)."""
        self.storms = {}
        """For a node, rows of (start, end)."""
        self.vehicles = {}
        """Rows of (place, time)."""
        self.road_at = functools.cache(self._road_at)
        self.roads_through = functools.cache(self._roads_through)
        self.graph = functools.cache(self._graph)
        self.metres_from = functools.cache(self._metres_from)

    def _road_at(self, place):
        nodes = self.town.nodes
        return min(
            self.town.roads, key=lambda road: math.dist(place, foot(place, nodes[road[0]], nodes[road[1]]))
        )

    def obstacle_on(self, line, waits, time):
        """Drive the line, a few metres at a time, and name the first thing that is met."""
        for a, b in pairwise(line):
            if (metres := math.dist(a, b)) < CLOSE_M:
                continue
            time = max([time] + [until for place, until in waits if math.dist(place, a) < CLOSE_M])
            tail, head, duration, *_ = self.road_at(between(a, b, 0.5))
            ends = {name: self.town.nodes[name] for name in (tail, head)}
            duration *= metres / math.dist(*ends.values())
            shares = [(i + 0.5) / 12 for i in range(12)] if self._has_obstacle_near(ends) else []
            for share in shares:
                if found := self._obstacle_at(ends, between(a, b, share), time + share * duration):
                    return found
            time += duration
        return None

    def _has_obstacle_near(self, ends):
        """At any time. Most roads have none."""
        return (
            any(node in self.storms for node in ends)
            or any(set(road) == ends.keys() for road, *_ in self.closures.values())
            or any(
                math.dist(at, foot(at, *ends.values())) < 2 * radius for at, radius, *_ in self.zones.values()
            )
        )

    def _obstacle_at(self, ends, place, time):
        def is_now(start, end):
            return start + 0.02 < time < end - 0.02

        for name, (road, *times) in self.closures.items():
            if set(road) == ends.keys() and is_now(*times):
                return "closure", name
        for name, (centre, radius, *times) in self.zones.items():
            if math.dist(place, centre) < radius - CLOSE_M and is_now(*times):
                return "zone", name
        # A gale of 40 falls to the limit of 20 half-way to a calm node.
        for node, at in ends.items():
            is_near = math.dist(place, at) < 0.49 * math.dist(*ends.values())
            if is_near and any(is_now(*times) for times in self.storms.get(node, ())):
                return "storm", node
        return None

    def _roads_through(self, place):
        nodes = self.town.nodes
        ends = [road[:2] for road in self.town.roads]
        return {(a, b) for a, b in ends if math.dist(place, foot(place, nodes[a], nodes[b])) < CLOSE_M}

    def _graph(self, closed):
        graph = nx.Graph()
        graph.add_nodes_from(self.town.nodes)
        roads = [road for road in self.town.roads if road[:2] not in closed]
        graph.add_weighted_edges_from((a, b, metres) for a, b, _, metres, *_ in roads)
        return graph

    def _metres_from(self, node, closed):
        return nx.single_source_dijkstra_path_length(self.graph(closed), node)

    def metres_by_road(self, origin, target, closed=()):
        closed = frozenset(closed)
        first, last = (self.roads_through(place) - closed for place in (origin, target))
        if first & last:
            return math.dist(origin, target)
        nodes = self.town.nodes
        ways = [
            math.dist(origin, nodes[a])
            + self.metres_from(b, closed).get(a, math.inf)
            + math.dist(nodes[b], target)
            for a in chain(*first)
            for b in chain(*last)
        ]
        return min(ways, default=math.inf)
