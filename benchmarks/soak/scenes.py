"""Seeded updates and queries for one district of a map. They never depend on the answers."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely

from benchmarks.soak.roads import GEOD, Json, Roads, as_place

START = 1_768_032_000
ROUNDS = 4

Update = tuple[str, Json]


class Scene:
    """Storms cross a district of `radius_m`, and each round forecasts them anew on another grid."""

    def __init__(self, roads: Roads, radius_m: float, seed: list[int]) -> None:
        self._roads = roads
        self._radius_m = radius_m
        self._random = np.random.default_rng(seed)
        self._settle()
        self.now = START
        self._storms = self._random.uniform(-1, 1, (4, 2))
        self._drift = self._random.normal(0, 0.2, (4, 2))
        self._frost_grid = self._grid(1.3)
        self._obstacles: list[Update] = []

    def _settle(self) -> None:
        """Find a district with routes. Obstacles go on these, and steps last about half of one."""
        roads = self._roads
        routes: list[Json] = []
        while len(routes) < 8:
            self._centre = self._pick(roads.end_xy)[0]
            east_m = GEOD.inv(*self._centre, *(self._centre + (0.01, 0)))[2] * 100
            self._degrees = self._radius_m / np.array([east_m, 111_000])
            self._near = np.flatnonzero(
                (np.abs(roads.end_xy[:, 0] - self._centre) < self._degrees).all(axis=1)
            )
            trips = (roads.free_route(self._node(), self._node()) for _ in range(12))
            routes = [route for route in trips if route and len(route["nodes"]) > 4]
        self._busy = [route["nodes"] for route in routes]
        self._step_s = 300 * int(np.clip(np.median([route["duration_s"] for route in routes]) // 600, 1, 12))

    def _pick(self, choices: Any) -> Any:
        return choices[self._random.integers(len(choices))]

    def _chance(self, share: float) -> bool:
        return bool(self._random.random() < share)

    def _node(self) -> Json:
        return {"node": self._pick(self._roads.ends[self._pick(self._near)])}

    def _place(self) -> Json:
        """A node, a point on a road, or an address beside one."""
        if self._chance(0.6):
            return self._node()
        xy = self._roads.points(self._pick(self._near), self._random.uniform(0.1, 0.9, 1))[0]
        return as_place(xy + self._random.normal(0, 1e-4, 2) * self._chance(0.5))

    def _grid(self, reach: float) -> Json:
        middle = self._centre + self._degrees * self._random.uniform(-1, 1, 2) * (0.1 if reach > 1 else 0.6)
        axis = np.linspace(-reach, reach, self._pick([6, 12, 24, 48]))
        lon, lat = (middle + axis[:, None] * self._degrees).round(6).T
        return {"lon": lon.tolist(), "lat": lat.tolist()}

    def _intensity(self, grid: Json, times: np.ndarray) -> np.ndarray:
        """From 0 to 1 for each time and site, with lone squalls and gaps. No two issues quite agree."""
        random = self._random
        sites = (
            np.stack(np.meshgrid(grid["lon"], grid["lat"]), -1).reshape(-1, 2) - self._centre
        ) / self._degrees
        steps = (times - START) / self._step_s
        eyes = self._storms + random.normal(0, 0.15, (4, 2)) + steps[:, None, None] * self._drift
        gaps = np.linalg.norm((sites[:, None] - eyes[:, None] + 1.5) % 3 - 1.5, axis=3).min(axis=2)
        intensity = 0.5 ** ((gaps / random.uniform(0.1, 0.3)) ** 2)
        intensity[random.random(gaps.shape) < 0.015] = 1
        intensity[random.random(gaps.shape) < self._pick([0, 0, 0.02])] = np.nan
        return intensity

    def _forecast(self, source: str, variable: str, grid: Json, calm: float, worst: float) -> Json:
        step_s = self._step_s * self._pick([1, 1, 2])
        start = self.now + self._step_s * self._pick([-1, 0, 0, 1])
        values = calm + (worst - calm) * self._intensity(
            grid, start + step_s * np.arange(self._pick([2, 4, 8]))
        )
        message = {
            "source": source,
            "variable": variable,
            "issued": self.now,
            "start": start,
            "step_s": step_s,
        }
        return message | {"grid": grid, "values": np.where(np.isnan(values), None, values.round(1)).tolist()}

    def _weather(self) -> Iterator[Json]:
        wind = self._forecast("model", "wind_speed", self._grid(self._pick([1.3, 1.3, 0.6])), 4, 36)
        yield wind
        if self._chance(0.25):
            overtaken = self._forecast("model", "wind_speed", self._grid(1.3), 4, 36)
            yield overtaken | {"issued": self.now - 60}
        if self._chance(0.4):
            at = as_place((self._centre + self._degrees * self._random.uniform(-0.5, 0.5, 2)).round(6))
            station = {"issued": self.now + 1, "radius_m": self._radius_m / 2}
            shared = {key: wind[key] for key in ("source", "variable", "start", "step_s")}
            yield shared | station | {"points": [{"at": at, "values": [2] * len(wind["values"])}]}
        if self._chance(0.15):
            yield self._forecast("radar", "wind_speed", self._grid(0.6), 4, 36)
        frost = self._forecast("model", "temperature", self._frost_grid, 6, -6)
        yield frost | {
            "confidence": self._random.choice([0.35, 0.6, 0.9, 1], np.shape(frost["values"])).tolist()
        }

    def _busy_edges(self, count: int) -> list[list[str]]:
        nodes = self._pick(self._busy)
        first = self._random.integers(len(nodes) - count)
        return [nodes[i : i + 2] for i in range(first, first + count)]

    def _busy_road(self) -> int:
        return self._roads.between[tuple(self._busy_edges(1)[0])][0][0]

    def _busy_point(self) -> np.ndarray:
        return self._roads.points(self._busy_road(), self._random.random(1))[0]

    def _polygon(self, size: float) -> Json:
        """A star, sometimes with a hole, and sometimes two."""
        stars = []
        for _ in range(self._pick([1, 1, 2])):
            angles = (np.arange(7) + self._random.random(7)) * 2 * np.pi / 7
            rays = np.column_stack([np.cos(angles), np.sin(angles)]) * self._random.uniform(0.3, 1, (7, 1))
            rays *= size * self._degrees
            middle = self._busy_point() + self._random.normal(0, size / 2, 2) * self._degrees
            stars.append(shapely.Polygon(middle + rays, [middle + rays / 2] if self._chance(0.3) else []))
        return shapely.union_all(stars).__geo_interface__

    def _period(self) -> Json:
        start = round(self.now + self._step_s * self._random.uniform(-1, 3), 3)
        end = round(start + self._step_s * self._random.uniform(0.2, 3), 3)
        return self._pick([{}, {"start": start}, {"end": end}, *[{"start": start, "end": end}] * 3])

    def _closure(self) -> Json:
        line = self._roads.lines[self._busy_road()]
        selections = [
            {"edges": self._busy_edges(3)},
            {"edges": self._busy_edges(1), "oneway": True},
            {"geometry": self._polygon(0.04)},
            {"geometry": {"type": "Point", "coordinates": self._busy_point().tolist()}},
        ]
        if len(line) > 1:
            selections.append({"geometry": {"type": "LineString", "coordinates": line}})
        return {"id": f"works-{self._random.integers(8)}", "closed": True} | self._pick(selections)

    def _zone(self, group: str) -> Json:
        zone = {"set": group, "id": f"{group}-{self._random.integers(3)}"}
        if self._chance(0.5):
            return zone | {"geometry": self._polygon(0.15)}
        radius_m = self._radius_m * self._random.uniform(0.01, 0.12)
        centre = self._busy_point() + self._random.normal(0, 0.03, 2) * self._degrees
        return zone | {"circle": {"center": as_place(centre), "radius_m": radius_m}}

    def next_round(self) -> list[Update]:
        """Move the clock on. Ids recur, so some obstacles replace others, and one is withdrawn."""
        updates: list[Update] = []
        if self._obstacles:
            self.now += self._step_s * self._pick([1, 1, 2, 5])
            kind, message = self._pick(self._obstacles)
            updates.append(
                (kind, {key: message[key] for key in ("set", "id") if key in message} | {"delete": True})
            )
        updates += [("weather", message) for message in self._weather()]
        self._obstacles = [("roads", self._closure() | self._period()) for _ in range(4)]
        self._obstacles += [
            ("zones", self._zone(group) | self._period()) for group in ("fires", "fires", "floods")
        ]
        return updates + self._obstacles

    def query(self) -> Json:
        query = {"type": "route", "from": self._place(), "to": self._place(), "nodes": True}
        query["depart"] = round(self.now + self._step_s * self._random.uniform(0, 3), 3)
        query["wait"] = self._chance(0.5)
        query["unknown"] = self._pick(["allow", "allow", "persist", "persist", "avoid"])
        wind = [{"above": 20.05}, {"above": 26.05}, {"above": 65, "unit": "km/h"}]
        query["weather"] = [{"variable": "wind_speed"} | self._pick(wind)] if self._chance(0.85) else []
        if self._chance(0.25):
            frost = {"variable": "temperature", "below": -0.05, "probability": self._pick([0.3, 0.5, 0.8])}
            query["weather"].append(frost)
        query["avoid_zones"] = self._pick([[], ["fires"], ["fires", "floods"]])
        if self._chance(0.1):
            query["avoid_areas"] = self._polygon(0.1)
        if self._chance(0.15):
            query["type"] = "alternatives"
        elif self._chance(0.2):
            query["via"] = [self._place() for _ in range(self._pick([1, 2]))]
        return query
