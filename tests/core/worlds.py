"""Small seeded networks and skies, built through the public API."""

import csv
import functools
import math
from dataclasses import dataclass
from fractions import Fraction

import networkx as nx

from streamroute import build_network
from streamroute.engine import ServiceEngine
from tests.core.oracle import START, Edge, Sky

KEYWORDS = ["toll", "bridge", "unpaved"]


@dataclass
class Town:
    nodes: dict
    roads: list
    """Rows of (from, to, seconds, metres, is one way, keywords)."""

    @functools.cached_property
    def edges(self):
        return [
            Edge(*ends, Fraction(str(seconds)), metres, frozenset(keywords))
            for a, b, seconds, metres, is_one_way, keywords in self.roads
            for ends in ([(a, b)] if is_one_way else [(a, b), (b, a)])
        ]

    def graph(self, avoid=()):
        graph = nx.MultiDiGraph()
        graph.add_nodes_from(self.nodes)
        for edge in self.edges:
            if edge.keywords.isdisjoint(avoid):
                graph.add_edge(edge.tail, edge.head, duration=float(edge.duration), distance=edge.length)
        return graph

    def build(self, folder):
        folder.mkdir(exist_ok=True)
        with (folder / "nodes.csv").open("w", newline="") as file:
            csv.writer(file).writerows([("id", "x", "y"), *((name, *xy) for name, xy in self.nodes.items())])
        with (folder / "edges.csv").open("w", newline="") as file:
            rows = [(*road[:4], "yes" if road[4] else "no", "|".join(road[5])) for road in self.roads]
            csv.writer(file).writerows(
                [("from", "to", "duration_s", "length_m", "oneway", "keywords"), *rows]
            )
        build_network(folder, folder / "net")
        return folder / "net"

    def engine(self, folder, sky=None, **options):
        engine = ServiceEngine(self.build(folder), **{"clock": lambda: START, "timeout_s": 60} | options)
        for message in sky.messages if sky else []:
            assert not engine.update("weather", message).rejected
        return engine

    def point_on(self, road, fraction):
        (ax, ay), (bx, by) = self.nodes[road[0]], self.nodes[road[1]]
        return {"x": ax + float(fraction) * (bx - ax), "y": ay + float(fraction) * (by - ay)}


def random_town(random, nodes=8, roads=18, durations=range(0, 400, 20), tangled=True):
    """With loops, parallel roads and zero weights if `tangled`."""
    places = {f"n{i}": (random.uniform(0, 5000), random.uniform(0, 5000)) for i in range(nodes)}
    pairs = [tuple(random.choices(list(places), k=2)) for _ in range(roads)]
    if not tangled:
        pairs = list({frozenset(pair): pair for pair in pairs if pair[0] != pair[1]}.values())
    return Town(
        places,
        [
            (
                a,
                b,
                random.choice(durations),
                8 * random.randint(1, 300),
                random.random() < 0.4,
                some(random, KEYWORDS, 0.12),
            )
            for a, b in pairs
        ],
    )


def grid_town(random, side, one_way=0.0, spacing=100):
    places = {
        f"{x}-{y}": (spacing * (x + random.uniform(-0.2, 0.2)), spacing * (y + random.uniform(-0.2, 0.2)))
        for x in range(side)
        for y in range(side)
    }
    roads = []
    for x in range(side):
        for y in range(side):
            for other in f"{x + 1}-{y}", f"{x}-{y + 1}":
                if other in places:
                    ends = random.sample([f"{x}-{y}", other], 2)
                    metres = round(math.dist(*map(places.get, ends)), 1)
                    seconds = random.randint(5_000, 30_000) / 1000
                    roads.append(
                        (*ends, seconds, metres, random.random() < one_way, some(random, KEYWORDS, 0.05))
                    )
    return Town(places, roads)


def some(random, items, chance):
    return [item for item in items if random.random() < chance]


def random_sky(random, town, members=(None,), shifts=(0, 0, 0, -120, 60)):
    """Two sources with their own steps, gaps, doubts, and newer issues that start between steps."""
    messages = []
    for issue in range(random.randint(2, 4)):
        source, variable = random.choice("ab"), "wind_speed" if issue else "temperature"
        start, step_s = START + random.choice(shifts), random.choice([300, 300, 600])
        calm, wild = ([4, 12, 20], [28, 36]) if issue else ([0, 4, 8], [-4, -8])
        for member in members:
            points = []
            for node in some(random, town.nodes, 0.9) or list(town.nodes):
                steps = range(random.randint(3, 5))
                values = [random.choice(wild if random.random() < 0.17 else [*calm * 5, None]) for _ in steps]
                confidence = [random.choice([1, 1, 1, 0.75, 0.5, 0.25]) for _ in steps]
                points.append({"at": {"node": node}, "values": values, "confidence": confidence})
            message = {"source": source, "issued": START - 100 + issue, "variable": variable}
            message |= {"start": start, "step_s": step_s, "points": points}
            messages.append(message | ({"member": member} if member else {}))
    return Sky(messages)


def random_obstacles(random):
    rules = [{"variable": "wind_speed", "above": 20, "probability": random.choice([0.25, 0.5, 0.5, 0.75, 1])}]
    return {
        "weather": rules + some(random, [{"variable": "temperature", "below": 0}], 0.3),
        "avoid": some(random, KEYWORDS, 0.15),
        "unknown": "avoid" if random.random() < 0.15 else "allow",
    }


def ask(engine, kind, **fields):
    return engine.query({"id": "q", "type": kind, **fields})


def route(engine, origin, target, kind="route", **fields):
    origin, target = ({"node": place} if isinstance(place, str) else place for place in (origin, target))
    return ask(engine, kind, **{"from": origin, "to": target}, **fields)
