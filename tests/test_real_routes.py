"""A checker that knows only a reply's line, nodes and times drives it through real forecasts."""

from bisect import bisect_right
from collections import Counter
from functools import cache
from itertools import pairwise
from random import Random

import numpy as np
import pytest
from pyproj import Geod

from streamroute import Engine
from streamroute.messages.codec import decode
from streamroute.network.graph import Spot
from streamroute_services.feeds.read import read_updates
from tests.core.worlds import ask, route
from tests.samples import sample
from tests.times import seconds

GEOD = Geod(ellps="WGS84")


class Checker:
    def __init__(self, network, messages):
        self.network, self.messages = network, messages
        lon, lat = np.meshgrid(messages[0]["grid"]["lon"], messages[0]["grid"]["lat"])
        self.lon, self.lat = lon.ravel(), lat.ravel()
        self.members = len({message.get("member") for message in messages})
        self.cells = {}
        self.at_cell = cache(self.at_cell)
        self.starts = [seconds(message["start"]) for message in messages]
        self.changes = sorted(
            {
                start + step * message["step_s"]
                for start, message in zip(self.starts, messages, strict=True)
                for step in range(len(message["values"]) + 1)
            }
        )
        self.seconds = {}
        for link in np.flatnonzero(network.roads.link_duration >= 0):
            ends = tuple(network.roads.link_tail[[link, link ^ 1]])
            self.seconds[ends] = min(self.seconds.get(ends, np.inf), network.roads.link_duration[link] / 1000)

    def values(self, node, time):
        if node not in self.cells:
            lon, lat = (np.full(len(self.lon), degrees) for degrees in self.network.shapes.node_xy[node])
            self.cells[node] = np.argmin(GEOD.inv(lon, lat, self.lon, self.lat)[2])
        return self.at_cell(self.cells[node], self.changes[bisect_right(self.changes, time) - 1])

    def at_cell(self, cell, time):
        steps = [
            int((time - start) // m["step_s"]) for start, m in zip(self.starts, self.messages, strict=True)
        ]
        pairs = zip(self.messages, steps, strict=True)
        return np.array([m["values"][step][cell] for m, step in pairs if 0 <= step < len(m["values"])], float)

    def share(self, u, v, x, time, limit):
        between = (1 - x) * self.values(u, time) + x * self.values(v, time)
        return np.count_nonzero(between > limit + 1e-3) / self.members

    def nodes_by_step(self, found):
        line = np.asarray(found["geometry"]["coordinates"])
        node_at = {}
        point = -1
        for node in map(self.network.find_node, found["nodes"]):
            is_there = np.abs(line[point + 1 :] - self.network.shapes.node_xy[node]).max(axis=1) < 1e-7
            point += 1 + np.flatnonzero(is_there)[0]
            node_at[point] = node
        for step in found["steps"]:
            first, last = step["geometry_range"]
            yield step, [node for point, node in node_at.items() if first <= point <= last]

    def worst_share(self, found, limit):
        """The largest share of the members above the limit that the route meets."""
        shares = [0]
        for step, nodes in self.nodes_by_step(found):
            time = seconds(step["time"])
            if step["type"] == "wait":
                moments = np.arange(time, time + step["duration_s"], 300)
                shares += [self.share(nodes[0], nodes[0], 0, moment, limit) for moment in moments]
                continue
            # A reply does not say at which of a step's nodes its turns take their time.
            turning = step["duration_s"] - sum(self.seconds[ends] for ends in pairwise(nodes))
            assert -0.01 < turning < 180
            for u, v in pairwise(nodes):
                for x in 0.001, 0.5, 0.999:
                    moment = time + x * self.seconds[u, v]
                    shares.append(min(self.share(u, v, x, moment + late, limit) for late in (0, turning)))
                time += self.seconds[u, v]
        return max(shares)


def load(path, forecast, variable, now):
    engine = Engine(path, clock=lambda: seconds(now), timeout_s=1)
    payloads = read_updates(
        "weather",
        [sample(f"data/weather/{forecast}")],
        area=engine.status()["network"]["bounds"],
        report=print,
    )
    messages = [
        m
        for p in map(decode, payloads)
        for m in (p if isinstance(p, list) else [p])
        if m["variable"] == variable
    ]
    assert not engine.update("weather", messages).rejected
    return engine, Checker(engine._world.network, messages)


@pytest.mark.parametrize(
    ("roads", "forecast", "variable", "now"),
    [
        ("rhein-neckar.osm.pbf", "ecmwf-ens-gust-europe.grib1", "wind_gust", "2013-10-28T03:00:00Z"),
        ("porto.osm.pbf", "gfs-iberia-72h.grib1", "wind_speed", "2013-02-15T06:00:00Z"),
    ],
)
def test_returned_routes_meet_no_hazard(built, roads, forecast, variable, now):
    engine, checker = load(built(roads), forecast, variable, now)
    network, random, seen = checker.network, Random(1), Counter()
    nodes = network.roads.link_tail[::2][network.road_on_mainland]
    for _ in range(40):
        ends, depart = random.choices(nodes, k=2), seconds(now) + random.randrange(7200)
        # Just above what the two ends have, so that the limit bites somewhere between them.
        limit = max(np.median(checker.values(end, depart)) for end in ends[: random.randint(1, 2)]) + 0.01
        rule = {"variable": variable, "above": float(limit)}
        fields = {"depart": depart, "wait": True, "nodes": True, "steps": True}
        reply = route(engine, *network.node_ids(ends), weather=[rule], **fields)
        if reply["status"] == "ok":
            assert checker.worst_share(reply["routes"][0], limit) < 0.5
        if "detour" in reply.get("routes", [{}])[0]:
            heedless = route(engine, *network.node_ids(ends), **fields)["routes"][0]
            seen["caught"] += checker.worst_share(heedless, limit) >= 0.5
        seen[reply["status"], "detour" in reply.get("routes", [{}])[0]] += 1
    assert min(seen["ok", True], seen["ok", False], seen["caught"]) >= 2, seen


def test_the_chance_is_the_share_of_a_real_ensembles_members(built):
    now = "2013-10-28T03:00:00Z"
    engine, checker = load(built("rhein-neckar.osm.pbf"), "ecmwf-ens-gust-europe.grib1", "wind_gust", now)
    gusts, (node,) = np.sort(checker.values(0, seconds(now))), checker.network.node_ids([0])
    assert (
        len(gusts)
        == len(ask(engine, "forecast", place={"node": node}, variable="wind_gust")["values"][0]["members"])
        == 51
    )
    rule = {"variable": "wind_gust", "above": float(gusts[-11:-9].mean())}
    statuses = [
        route(engine, node, node, weather=[rule | {"probability": n / 51}])["status"] for n in (10, 11)
    ]
    assert statuses == ["no_route", "ok"]


def test_a_matrix_of_several_batches_agrees_with_routes_under_turn_restrictions(built):
    engine, random = Engine(built("porto.osm.pbf")), Random(2)
    network = engine._world.network
    restricted = np.flatnonzero(np.diff(network.copies.first_vertex) > 1)
    roads = np.flatnonzero(network.road_on_mainland & np.isin(network.roads.link_tail[::2], restricted))
    places = [network.place(Spot(-1, int(road), random.random())) for road in random.choices(roads, k=70)]
    found = ask(engine, "matrix", sources=places, targets=places[:6])["durations_s"]
    replies = [[ask(engine, "route", **{"from": a, "to": b}) for b in places[:6]] for a in places]
    expected = [[reply.get("routes", [{}])[0].get("duration_s") for reply in row] for row in replies]
    np.testing.assert_allclose(np.array(found, float), np.array(expected, float), atol=0.002)
