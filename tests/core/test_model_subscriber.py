"""Whatever happens, the route that a subscriber holds is clear, and its fence has the right members."""

import math
from collections import Counter
from functools import partial
from random import Random

import orjson
import pytest

from streamroute import Engine
from tests.core.oracle import START
from tests.core.schedules import Lock, Schedule
from tests.core.subscriber import CLOSE_M, Subscriber, Truth, between
from tests.core.test_route_properties import WIND
from tests.core.test_zones_and_closures import box
from tests.core.worlds import Town, grid_town

SIDE = 6
TTL_S = 400
STEP_S = 300
STEPS = 40
BAND_M = 25
VANS = [f"v{i}" for i in range(5)]


def xy(place):
    return dict(zip("xy", place, strict=True))


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    town = grid_town(Random(1), SIDE)
    town = Town(town.nodes, [(*road[:4], False, []) for road in town.roads])
    return town, town.build(tmp_path_factory.mktemp("town"))


class Day:
    """Sends random updates to an engine, keeps the truth of them, and passes on what the engine says."""

    def __init__(self, built, seed):
        self.town, self.path = built
        self.random = Random(seed)
        self.schedule = Schedule(self.random)
        self.truth = Truth(self.town)
        self.now = START
        self.log = []
        self.queries = {}
        self.subscribers = {}
        self.last_places = {}
        self.heard = set()
        self.checked = Counter()
        self.engine = self.new_engine()
        points = [{"at": {"node": node}, "values": [0] * STEPS} for node in self.town.nodes]
        self.send("weather", {"variable": "wind_speed", "start": START, "step_s": STEP_S, "points": points})
        self.send("zones", {"set": "fires", "id": 0, "delete": True})
        for van in VANS:
            self.place(van, self.anywhere())

    def new_engine(self):
        engine = Engine(self.path, clock=lambda: self.now, vehicle_ttl_s=TTL_S, timeout_s=60)
        world, watches = engine._world, engine._watches
        updater = world.road_updater
        locks = [(world, "lock"), (world.fleet, "lock"), (watches, "_lock"), (watches, "_looking")]
        for owner, name in [*locks, (updater, "_world_lock"), (updater, "_writing")]:
            setattr(owner, name, Lock(self.schedule, getattr(owner, name)))
        return engine

    def send(self, kind, update):
        assert not self.engine.update(kind, update).rejected
        if kind != "positions":
            self.log.append((kind, update))

    def anywhere(self, near=None):
        nodes = self.town.nodes
        roads = [road for road in self.town.roads if not near or math.dist(near, nodes[road[0]]) < 130]
        a, b, *_ = self.random.choice(roads or self.town.roads)
        return between(nodes[a], nodes[b], self.random.choice([0, 0.3, 0.5, 0.7, 1]))

    def place(self, van, place, time=None):
        """Withdrawn first, so that the fix is taken as it is, however far it jumps."""
        time = time or self.now
        self.send("positions", [{"id": van, "delete": True}, {"id": van, "time": time, **xy(place)}])
        self.truth.vehicles[van] = place, time

    def where(self, van):
        place, time = self.truth.vehicles.get(van, (None, 0))
        return place if time >= self.now - TTL_S else None

    def new_query(self, name):
        random = self.random
        if name.startswith("trip"):
            origin = {"vehicle": random.choice(VANS)} if random.random() < 0.8 else xy(self.anywhere())
            trip = {"type": "route", "from": origin, "to": xy(self.anywhere()), "wait": random.random() < 0.6}
            via = [xy(self.anywhere())] * (random.random() < 0.25)
            return trip | {"via": via, "weather": WIND, "avoid_zones": ["fires"]}
        if name.startswith("yard"):
            x, y = random.uniform(0, 300), random.uniform(0, 300)
            return {"type": "in_region", "geometry": box(x, y, x + 230, y + 230)}
        return {"type": "within", "to": {"vehicle": random.choice(VANS)}, "max_distance_m": 280}

    def watch(self, name):
        """Start, renew or replace."""
        is_renewal = name in self.queries and self.random.random() < 0.6
        query = self.queries[name] if is_renewal else self.new_query(name)
        if name not in self.queries:
            self.subscribers[name] = Subscriber()
        subscriber = self.subscribers[name]
        reply = self.engine.query({"id": name, "type": "watch", "query": query, "ttl_s": 86400})
        subscriber.take_reply(reply)
        if reply["status"] == "error":
            assert reply["error"]["code"] == "unknown_vehicle"
        else:
            self.queries[name] = query

    def start_over(self, name):
        if self.queries.pop(name, None):
            assert self.engine.query({"id": "q", "type": "unwatch", "watch": name})["status"] == "ok"
        self.watch(name)

    def deliver(self):
        for event in self.engine.events():
            assert event.get("error", {}).get("code") != "internal"
            self.subscribers[event["watch"]].take_event(event)
            self.heard.add(event["event"])

    def restart(self):
        records = orjson.loads(orjson.dumps(self.engine._watches.take_records()))
        self.engine = self.new_engine()
        for kind, update in self.log:
            self.engine.update(kind, update)
        for van, (place, time) in list(self.truth.vehicles.items()):
            self.place(van, place, time)
        for record in records.values():
            self.engine._watches.restore(record)

    def some_route(self):
        """The vehicle, if any, and the line of a route that someone holds."""
        names = [name for name in self.queries if self.subscribers[name].route]
        if not names:
            return None, [self.anywhere()] * 2
        name = self.random.choice(names)
        return self.queries[name]["from"].get("vehicle"), self.subscribers[name].route.line

    def move(self):
        random = self.random
        van, line = self.some_route()
        if van is None or random.random() < 0.2:
            self.place(random.choice(VANS), self.anywhere())
        elif random.random() < 0.1:
            self.send("positions", {"id": van, "delete": True})
            self.truth.vehicles.pop(van, None)
        else:
            index = random.randrange(min(3, len(line) - 1))
            place = between(line[index], line[index + 1], random.choice([0.4, 1]))
            self.place(van, place if random.random() < 0.5 else self.anywhere(near=place))

    def obstruct(self):
        random, truth = self.random, self.truth
        line = self.some_route()[1]
        index = random.randrange(len(line) - 1)
        place = between(line[index], line[index + 1], 0.5) if random.random() < 0.7 else self.anywhere()
        road = truth.road_at(place)[:2]
        start = self.now + random.choice([-5, -5, 3, 40, 120])
        end = max(start, self.now) + random.choice([20, 60, 300])
        name = random.randrange(4)
        kind = random.choice(["closure"] * 4 + ["zone", "storm", "opening"])
        if kind == "closure":
            self.send(
                "roads", {"id": name, "closed": True, "edges": [list(road)], "start": start, "end": end}
            )
            truth.closures[name] = road, start, end
        elif kind == "opening":
            self.send("roads", {"id": name, "delete": True})
            truth.closures.pop(name, None)
        elif kind == "zone":
            circle = {"center": xy(place), "radius_m": 22}
            self.send("zones", {"set": "fires", "id": name, "circle": circle, "start": start, "end": end})
            truth.zones[name] = place, 22, start, end
        else:
            start -= (start - START) % STEP_S
            points = [{"at": {"node": road[0]}, "values": [40]}]
            self.send(
                "weather", {"variable": "wind_speed", "start": start, "step_s": STEP_S, "points": points}
            )
            truth.storms.setdefault(road[0], []).append((start, start + STEP_S))

    def check(self):
        for name, query in self.queries.items():
            check = {"route": self.check_route, "in_region": self.check_yard, "within": self.check_convoy}
            check[query["type"]](self.subscribers[name], query)

    def check_route(self, subscriber, query):
        if not (route := subscriber.route):
            return
        van = query["from"].get("vehicle")
        place = self.where(van) if van else route.line[0]
        if place is None:
            # It is taken to be where it was when its subscriber was last checked with this route.
            if not (place := self.last_places.get(route)):
                return
            self.checked["gone"] += 1
        self.last_places[route] = place
        line, off_m = route.ahead_of(place)
        # A route with a via may come by one place twice, and then nobody can say how far the vehicle is.
        if query["via"] and van and (off_m > CLOSE_M or route.comes_twice_by(place)):
            return
        self.checked["off" if off_m > CLOSE_M else "on"] += 1
        # It stays for a wait that it has only just overshot.
        waits = [
            (line[0] if math.dist(at, line[0]) <= BAND_M + 1 else at, until) for at, until in route.waits
        ]
        found = [self.truth.obstacle_on(line, told, self.now) for told in (route.waits, route.waits + waits)]
        assert not all(found), (found, query, place, route.line, subscriber.heard[-1:])

    def check_members(self, subscriber, metres_outside):
        """Between the fence's two lines, either answer is right."""
        assert subscriber.members <= {van for van in VANS if self.where(van)}
        for van in filter(self.where, VANS):
            least, most = metres_outside(self.where(van))
            assert van in subscriber.members or most > -0.5, (van, subscriber.heard[-3:])
            assert van not in subscriber.members or least < BAND_M + 0.5, (van, subscriber.heard[-3:])
            self.checked["member"] += van in subscriber.members

    def check_yard(self, subscriber, query):
        xs, ys = zip(*query["geometry"]["coordinates"][0], strict=True)
        self.check_members(
            subscriber,
            lambda at: [max(min(xs) - at[0], at[0] - max(xs), min(ys) - at[1], at[1] - max(ys))] * 2,
        )

    def check_convoy(self, subscriber, query):
        if not (leader := self.where(query["to"]["vehicle"])):
            assert subscriber.is_failing
            assert all(map(self.where, subscriber.members))
            return
        closed = [road for road, _, end in self.truth.closures.values() if end >= self.now]
        self.check_members(
            subscriber,
            lambda at: [
                self.truth.metres_by_road(at, leader, roads) - query["max_distance_m"]
                for roads in ((), closed)
            ],
        )


NAMES = [f"trip{i}" for i in range(6)] + ["yard", "convoy0", "convoy1"]


@pytest.mark.parametrize("seed", range(3))
def test_a_subscriber_is_right_after_any_updates_fixes_renewals_and_restarts(built, seed):
    day = Day(built, seed)
    random = day.random
    for name in NAMES:
        day.watch(name)
    for _ in range(200):
        day.now += random.choice([0, 1, 2, 4, 15, 40])
        for _ in range(random.randint(0, 2)):
            renew = partial(random.choice([day.watch, day.start_over]), random.choice(NAMES))
            random.choices([day.move, day.obstruct, renew], [10, 7, 2])[0]()
        day.deliver()
        day.check()
        if random.random() < 0.03:
            day.restart()
    assert day.heard >= {"blocked", "available", "deviation", "vehicle_expired", "enter", "leave"}
    assert min(day.checked[kind] for kind in ("on", "off", "gone", "member")) > 3


@pytest.mark.parametrize("seed", range(3))
def test_a_subscriber_is_right_however_threads_take_turns(built, seed):
    checked = Counter()
    for number in range(12):
        day = Day(built, f"{seed}-{number}")
        random = day.random

        def update(day=day):
            for _ in range(4):
                day.schedule.switch()
                day.random.choice([day.move, day.obstruct, day.obstruct])()

        def deliver(day=day):
            for _ in range(3):
                day.deliver()

        for _ in range(5):
            day.now += random.choice([0, 1, 15])
            starts = [partial(day.watch, name) for name in random.sample(NAMES, 3)]
            day.schedule.run(*starts, update, deliver, deliver)
            day.deliver()
            day.check()
        checked += day.checked
    assert min(checked["on"], checked["member"]) > 10
