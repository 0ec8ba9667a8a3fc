"""Speeds, slowdowns, waits and margins written out plainly, sharing no code with the product.

Every obstacle is a box: a stretch of one road during a span of time. The brute force widens the boxes a
little and the replay narrows them, so that rounding decides nothing.
"""

import heapq
import math
from bisect import bisect_right
from dataclasses import dataclass
from datetime import datetime
from itertools import combinations, count, pairwise
from typing import NamedTuple
from zoneinfo import ZoneInfo

from tests.core.oracle import START
from tests.times import seconds

ROUNDING_S = 0.06
TICK_S = 20
STEP_S = 300
WIND = [{"variable": "wind_speed", "above": 20}]


class Piece(NamedTuple):
    """The part of the road from `u` to `v` between two fractions. It leads from `tail` to `head`."""

    u: str
    v: str
    first: float
    last: float
    tail: str
    head: str


class Stop(NamedTuple):
    place: str
    until: float


@dataclass
class Scene:
    """A town without parallel roads, and the updates for it. A place is a node or (road, fraction)."""

    town: object
    series: dict
    """For each variable and node, the values in steps from `START`."""
    roads: list
    """`roads` updates that select by `edges`, or by a polygon that is a band of x."""
    zones: list
    time_zone: str = "UTC"

    def send(self, engine):
        for variable, nodes in self.series.items():
            points = [{"at": {"node": node}, "values": values} for node, values in nodes.items()]
            message = {"variable": variable, "start": START, "step_s": STEP_S, "points": points}
            assert not engine.update("weather", message).rejected
        for topic, updates in ("roads", self.roads), ("zones", self.zones):
            for update in updates:
                outcome = engine.update(topic, update)
                assert not outcome.rejected, outcome

    def place(self, place):
        return {"node": place} if isinstance(place, str) else self.town.point_on(*place)


class Clock:
    """What one query sees of a scene."""

    def __init__(self, scene, query, places=(), top_kmh=math.inf):
        self.scene = scene
        self.query = query
        self.top_kmh = top_kmh
        self.rows = {}
        for road in scene.town.roads:
            for ends in [road[:2]] if road[4] else [road[:2], road[1::-1]]:
                self.rows[ends] = road
        self.speeds = {ends: list(self._selecting(*ends)) for ends in self.rows}
        self.boxes = {ends: list(self._boxes(*ends)) for ends in self.rows}
        self.exposed = {node for road in scene.town.roads if "bridge" in road[5] for node in road[:2]}
        self.names = [p if isinstance(p, str) else f"place {i}" for i, p in enumerate(places)]
        self.spots = {name: p for name, p in zip(self.names, places, strict=True) if name != p}
        self.pieces = {}
        for u, v in self.rows:
            marks = [(0, u), *sorted(self._spots_on(u, v)), (1, v)]
            for (first, tail), (last, head) in combinations(marks, 2):
                self.pieces.setdefault(tail, []).append(Piece(u, v, first, last, tail, head))
        self.standing = {name: list(self._spans_at(name)) for name in [*scene.town.nodes, *self.spots]}

    def _spots_on(self, u, v):
        for name, (road, fraction) in self.spots.items():
            if road is self.rows[u, v]:
                yield fraction if road[0] == u else 1 - fraction, name

    def _selecting(self, u, v):
        """Each update that concerns the road, with its stretch."""
        for update in self.scene.roads:
            if "edges" in update:
                if [u, v] in update["edges"] or ([v, u] in update["edges"] and not update.get("oneway")):
                    yield 0, 1, update
                continue
            band = [x for x, _ in update["geometry"]["coordinates"][0]]
            xu, xv = self.scene.town.nodes[u][0], self.scene.town.nodes[v][0]
            first, last = sorted((x - xu) / (xv - xu) for x in (min(band), max(band)))
            if first < 1 and last > 0:
                yield max(first, 0), min(last, 1), update

    def _steps(self, rule, *nodes):
        series = [self.scene.series[rule["variable"]][node] for node in nodes]
        for step, values in enumerate(zip(*series, strict=True)):
            is_held = self.query.get("unknown") == "persist" and step + 1 == len(series[0])
            yield START + step * STEP_S, math.inf if is_held else START + (step + 1) * STEP_S, *values

    def _boxes(self, u, v):
        for rule in self.query.get("weather", []):
            for start, end, wu, wv in self._steps(rule, u, v):
                if max(wu, wv) > rule["above"]:
                    x = (rule["above"] - wu) / (wv - wu) if wu != wv else 0
                    yield 0 if wu > rule["above"] else x, 1 if wv > rule["above"] else x, start, end
        for first, last, update in self.speeds[u, v]:
            if update.get("closed"):
                yield first, last, update.get("start", -math.inf), update.get("end", math.inf)
        for zone in self.scene.zones * bool(self.query.get("avoid_zones")):
            a, b = (complex(*self.scene.town.nodes[node]) for node in (u, v))
            center = (complex(*zone["circle"]["center"].values()) - a) / (b - a)
            squared = (zone["circle"]["radius_m"] / abs(b - a)) ** 2 - center.imag**2
            if squared > 0 and abs(center.real - 0.5) < 0.5 + squared**0.5:
                yield center.real - squared**0.5, center.real + squared**0.5, zone["start"], zone["end"]

    def _spans_at(self, name):
        """When nobody may stand at a place. A closure bars driving only."""
        if name in self.spots:
            road, x = self.spots[name]
            closures = [(a, b, u.get("start"), u.get("end")) for a, b, u in self.speeds[road[:2]]]
            for box in self.boxes[road[:2]]:
                if box[0] <= x <= box[1] and box not in closures:
                    yield box[2:]
            return
        for rule in self.query.get("weather", []):
            yield from ((start, end) for start, end, w in self._steps(rule, name) if w > rule["above"])
        for zone in self.scene.zones * bool(self.query.get("avoid_zones")):
            circle = zone["circle"]
            if math.dist(circle["center"].values(), self.scene.town.nodes[name]) <= circle["radius_m"]:
                yield zone["start"], zone["end"]

    def _typical(self, week, time):
        local = datetime.fromtimestamp(time, ZoneInfo(self.scene.time_zone))
        minute = local.hour * 60 + local.minute
        if len(week) == 24:
            return week[minute // 60]
        return week[(local.weekday() * 1440 + minute) * len(week) // 10080]

    def _rate(self, u, v, x, time):
        """The share of the road that is driven in a second."""
        _, _, duration, metres, *_ = self.rows[u, v]
        updates = [
            update
            for first, last, update in self.speeds[u, v]
            if first <= x < last and update.get("start", -math.inf) <= time < update.get("end", math.inf)
        ]
        sent = [update["speed_kmh"] for update in updates if "speed_kmh" in update]
        typical = [self._typical(update["week_kmh"], time) for update in updates if "week_kmh" in update]
        kmh = min(*(sent or typical or [3.6 * metres / duration]), self.top_kmh)
        factors = [
            rule["factor"]
            for rule in self.query.get("slowdowns", [])
            for start, end, *values in self._steps(rule, u, v)
            if start <= time < end and max(values) > rule["above"]
        ]
        return kmh * min(factors, default=1) / 3.6 / metres

    def exit(self, piece, time):
        updates = self.speeds[piece[:2]]
        marks = sorted({piece.last, *(x for update in updates for x in update[:2])})
        changes = [update[key] for *_, update in updates for key in ("start", "end") if key in update]
        x = piece.first
        while x < piece.last:
            rate = self._rate(piece.u, piece.v, x, time)
            mark = marks[bisect_right(marks, x)]
            change = min([(time // STEP_S + 1) * STEP_S, *(t for t in changes if t > time)])
            if time + (mark - x) / rate <= change:
                x, time = mark, time + (mark - x) / rate
            else:
                x, time = x + (change - time) * rate, change
        return time

    def meets(self, piece, enter, leave, widen):
        for first, last, start, end in self.boxes[piece[:2]]:
            if first <= piece.last and last >= piece.first:
                pace = (leave - enter) / (piece.last - piece.first)
                since = enter + (max(first, piece.first) - piece.first) * pace
                until = enter + (min(last, piece.last) - piece.first) * pace
                if since < end + widen and until > start - widen:
                    return True
        return False

    def may_stand(self, place, since, until, widen):
        return not any(since < end + widen and until > start - widen for start, end in self.standing[place])

    def earliest(self, depart, *, wait, horizon_s=2400):
        """An arrival that can be had: by every tick with `wait`, and else by every path with no repeat."""
        names = self.names
        order = count()
        due = [(depart, next(order), names[0], 1, frozenset(names[:1]), True)]
        done = set()
        while due and self.may_stand(names[0], depart, depart, ROUNDING_S):
            time, _, place, leg, seen, is_origin = heapq.heappop(due)
            if place == names[leg]:
                leg += 1
                seen = frozenset([place])
                if leg == len(names):
                    return time
            key = place, leg, is_origin, time // 10
            if wait and (key in done or time > depart + horizon_s):
                continue
            done.add(key)
            for piece in self.pieces.get(place, []):
                if (piece.head in seen and not wait) or piece.head in self.spots.keys() - {names[leg]}:
                    continue
                leave = self.exit(piece, time)
                if not self.meets(piece, time, leave, ROUNDING_S):
                    heapq.heappush(due, (leave, next(order), piece.head, leg, seen | {piece.head}, False))
            tick = (time // TICK_S + 1) * TICK_S + 1
            is_shelter = is_origin or place not in {*self.exposed, *self.spots}
            if wait and is_shelter and self.may_stand(place, time, tick, ROUNDING_S):
                heapq.heappush(due, (tick, next(order), place, leg, seen, is_origin))
        return None

    def plan(self, route):
        """A reply's route as pieces with their seconds, and stops. Its times must be those of the speeds."""
        names = route["nodes"]
        names = [*[self.names[0]] * (self.names[0] in self.spots), *names]
        names += [self.names[-1]] * (self.names[-1] in self.spots)
        time = seconds(route["depart"])
        waits = list(route["waits"])
        plan = []
        for tail, head in pairwise(names):
            while waits and waits[0]["node"] in (tail, None) and abs(seconds(waits[0]["start"]) - time) < 1:
                assert not plan or tail not in self.exposed
                wait = waits.pop(0)
                assert abs(seconds(wait["start"]) - time) < ROUNDING_S
                time = seconds(wait["start"]) + wait["duration_s"]
                plan.append(Stop(tail, time))
            (piece,) = (piece for piece in self.pieces[tail] if piece.head == head)
            leave = self.exit(piece, time)
            plan.append((piece, leave - time))
            time = leave
        assert not waits
        assert abs(time - seconds(route["arrive"])) < ROUNDING_S, time - seconds(route["arrive"])
        return plan

    def is_clear(self, plan, depart, pace=1.0, widen=-ROUNDING_S):
        time = depart
        for part in plan:
            if isinstance(part, Stop):
                if time < part.until and not self.may_stand(part.place, time, part.until, widen):
                    return False
                time = max(time, part.until)
            else:
                piece, duration = part
                if self.meets(piece, time, time + pace * duration, widen):
                    return False
                time += pace * duration
        return self.may_stand(self.names[0], depart, depart, widen)

    def keeps(self, plan, depart, early, late, widen=-ROUNDING_S):
        paces = [1 - early + (early + late) * step / 40 for step in range(41)]
        return all(self.is_clear(plan, depart, pace, widen) for pace in [1, *paces])

    def paths(self, place=None, seen=()):
        """Every path from the first place to the last that repeats no node."""
        place = place or self.names[0]
        if place == self.names[-1]:
            yield []
            return
        for piece in self.pieces.get(place, []):
            if piece.head not in seen and piece.head != self.names[0]:
                yield from ([piece, *rest] for rest in self.paths(piece.head, {*seen, piece.head}))

    def driven(self, path, leave):
        """The plan that waits at the origin until `leave` and then follows a path, and its arrival."""
        plan = [Stop(self.names[0], leave)]
        for piece in path:
            duration = self.exit(piece, leave) - leave
            plan.append((piece, duration))
            leave += duration
        return plan, leave


def band(low, high):
    return {"type": "Polygon", "coordinates": [[[low, -9], [high, -9], [high, 5009], [low, 5009], [low, -9]]]}


def random_scene(random, town, *, storms=0.13, speeds=5):
    def span():
        start = START + random.randrange(-200, 1200)
        return {"start": start, "end": start + random.randrange(60, 900)}

    def selection():
        if random.random() < 0.25:
            x = town.point_on(random.choice(town.roads), random.random())["x"]
            return {"geometry": band(x - random.uniform(50, 900), x + random.uniform(50, 900))}
        edges = [list(road[:2]) for road in random.sample(town.roads, random.randint(1, 4))]
        return {"edges": edges, "oneway": random.random() < 0.4}

    def series(low, high, chance):
        return {
            n: [random.choice(high if random.random() < chance else low) for _ in range(6)]
            for n in town.nodes
        }

    roads = [{"closed": True, **selection(), **span()} for _ in range(random.randint(0, 2))]
    for _ in range(random.randint(0, speeds)):
        week = [random.randint(12, 70) for _ in range(random.choice([24, 168, 672, 2016]))]
        speed = {"week_kmh": week} if random.random() < 0.4 else {"speed_kmh": random.randint(12, 70)}
        roads.append(speed | selection() | (span() if random.random() < 0.6 else {}))
    x, y = random.choice(list(town.nodes.values()))
    circle = {"center": {"x": x + random.uniform(-500, 500), "y": y}, "radius_m": random.uniform(100, 600)}
    weather = {"wind_speed": series([4, 12], [28, 36], storms), "precipitation": series([0], [3, 9], 0.2)}
    updates = [{"id": f"u{number}", **update} for number, update in enumerate(roads)]
    return Scene(town, weather, updates, [{"set": "fires", "id": "z", "circle": circle, **span()}])
