"""What the forecasts that were sent say about a drive, by the rules of `docs/protocol.md`.

Where those leave open whether a site still counts, a place is unsafe only if it is so either way.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from benchmarks.soak.roads import GEOD, TOLERANCE_M, TOLERANCE_S, Json, Motion, Roads, in_space

SAMPLE_M = 50
TOLERANCE_VALUE = 1e-3
"""Values are stored in single precision."""
TOLERANCE_NODE_M = 1e-3
"""A node this near the border of two sites' areas may take either, so its roads are not judged by them."""
TOLERANCE_LENGTH_M = 1.0
"""For the lengths that decide which rule holds on a road."""

_PER_DEFAULT_UNIT = {None: 1.0, "km/h": 3.6}


class Samples(NamedTuple):
    time: np.ndarray
    xy: np.ndarray
    road: np.ndarray
    fraction: np.ndarray
    space: np.ndarray
    nodes: np.ndarray
    """The motion's nodes in space."""
    ends: np.ndarray
    """Which of those are the road's two; at a node, that one twice."""


def sample(roads: Roads, motion: Motion, edges: np.ndarray) -> Samples:
    """Each bend, each side of each change of step, and points between.

    Within a step the value between two nodes is linear, so its extremes are among these.
    """
    metres = GEOD.inv(*motion.xy[:, 0].T, *motion.xy[:, 1].T)[2]
    counts = (metres // SAMPLE_M).astype(int) + 2
    piece = np.repeat(np.arange(len(counts)), counts)
    share = (np.arange(len(piece)) - (np.cumsum(counts) - counts)[piece]) / (counts[piece] - 1)
    margin = 1.1 * TOLERANCE_S
    moments = np.concatenate([edges - margin, edges + margin])
    moments = moments[(moments > motion.time[0, 0]) & (moments < motion.time[-1, 1])]
    then = np.searchsorted(motion.time[:, 1], moments)
    piece = np.append(piece, then)
    share = np.append(share, (moments - motion.time[then, 0]) / np.diff(motion.time[then])[:, 0])
    time, fraction = (
        ends[piece, 0] + share * np.diff(ends)[piece, 0] for ends in (motion.time, motion.fraction)
    )
    xy = motion.xy[piece, 0] + share[:, None] * np.diff(motion.xy, axis=1)[piece, 0]
    ends = np.where(motion.road[:, None, None] < 0, motion.xy, roads.end_xy[motion.road])
    nodes, index = np.unique(ends[..., 0].ravel() + 1j * ends[..., 1].ravel(), return_inverse=True)
    nodes = in_space(np.column_stack([nodes.real, nodes.imag]))
    return Samples(time, xy, motion.road[piece], fraction, in_space(xy), nodes, index.reshape(-1, 2)[piece])


class Rule:
    def __init__(self, rule: Json) -> None:
        self._sign = 1 if "above" in rule else -1
        self._limit = rule.get("above", rule.get("below")) / _PER_DEFAULT_UNIT[rule.get("unit")]
        self.probability = rule.get("probability", 0.5) + 1e-6

    def bad(self, value: np.ndarray) -> np.ndarray:
        return self._sign * (value - self._limit) > TOLERANCE_VALUE


class Table(NamedTuple):
    """A row for each span of time, with one before and one after; a column for each site, then for none."""

    value: np.ndarray
    confidence: np.ndarray
    doubtful: np.ndarray
    """A newer grid may have retired the value."""


class Verdict(NamedTuple):
    """Flags for each sample."""

    between_ends: np.ndarray
    on_stretch: np.ndarray
    """On a road that is checked stretch by stretch."""


def _places(message: Json) -> np.ndarray:
    if "points" in message:
        return np.array([(point["at"]["lon"], point["at"]["lat"]) for point in message["points"]])
    return np.array([(lon, lat) for lat in message["grid"]["lat"] for lon in message["grid"]["lon"]])


def _values(message: Json) -> np.ndarray:
    if "points" in message:
        return np.array([point["values"] for point in message["points"]], float).T
    return np.array(message["values"], float)


def _edges(message: Json) -> np.ndarray:
    return message["start"] + message["step_s"] * np.arange(len(_values(message)) + 1)


def _radius_m(message: Json) -> float:
    if "radius_m" in message:
        return message["radius_m"]
    lon, lat = np.meshgrid(message["grid"]["lon"], message["grid"]["lat"])
    across = GEOD.inv(lon[:, :-1], lat[:, :-1], lon[:, 1:], lat[:, 1:])[2]
    return max(across.max(), GEOD.inv(lon[:-1], lat[:-1], lon[1:], lat[1:])[2].max())


class Field:
    """One source's issues of one variable on one set of places."""

    def __init__(self, roads: Roads, messages: list[Json]) -> None:
        self._roads = roads
        self.messages = messages
        self.source = messages[0]["source"]
        self.is_grid = "grid" in messages[0]
        self.radius_m = _radius_m(messages[0])
        self.tree = KDTree(in_space(_places(messages[0])))
        self._road_rules: dict[int, tuple[bool, bool]] = {}

    def tabulate(self, edges: np.ndarray) -> None:
        shape = len(edges) + 1, self.tree.n + 1
        self.table = Table(np.full(shape, np.nan), np.zeros(shape), np.zeros(shape, bool))
        self.issued = np.full(len(edges) + 1, np.nan)
        for message in sorted(self.messages, key=lambda message: message["issued"]):
            values = _values(message)
            confidence = np.where(np.isnan(values), 0, message.get("confidence", 1))
            steps = (edges - message["start"]) // message["step_s"]
            spans = np.flatnonzero((steps >= 0) & (steps < len(values)))
            self.table.value[spans + 1, :-1] = values[steps[spans].astype(int)]
            self.table.confidence[spans + 1, :-1] = confidence[steps[spans].astype(int)]
            self.issued[spans + 1] = message["issued"]

    def give_way_to(self, others: list["Field"]) -> None:
        """Only a site beyond the reach of a newer grid is sure to stay. Then work out what persists."""
        value, confidence, doubtful = self.table
        for other in others:
            if other is not self and other.is_grid and other.source == self.source:
                newer = other.issued > np.fmax.accumulate(self.issued)
                if newer.any():
                    doubtful[newer, :-1] |= other.site(self.tree.data) < other.tree.n
        spans = np.arange(len(value))[:, None]
        last_known = np.maximum.accumulate(np.where(np.isnan(value), 0, spans))
        last_doubt = np.maximum.accumulate(np.where(doubtful, spans, -1))
        held = (np.take_along_axis(column, last_known, axis=0) for column in (value, confidence))
        self.persisting = Table(*held, last_doubt >= last_known)

    def site(self, space: np.ndarray) -> np.ndarray:
        return self.tree.query(space, distance_upper_bound=self.radius_m)[1]

    def on_border(self, space: np.ndarray, tolerance_m: float) -> np.ndarray:
        """Whether each point is so near the border of a site's area that it may lie on either side."""
        nearest, second = self.tree.query(space, k=2)[0].T
        is_tied = (second - nearest < 2 * tolerance_m) & (nearest < self.radius_m)
        return is_tied | (np.abs(nearest - self.radius_m) < tolerance_m)

    def road_rules(self, road: int) -> tuple[bool, bool]:
        """Whether the rule between its ends holds, and that for its stretches. Borders are bisected."""
        if road not in self._road_rules:
            roads = self._roads
            metres = GEOD.line_length(*zip(*roads.lines[road], strict=True)) if roads.lines[road][1:] else 0
            at = np.union1d(roads.fractions(road), np.linspace(0, 1, int(metres // SAMPLE_M) + 2))
            while True:
                sites = self.site(in_space(roads.points(road, at)))
                gaps = np.diff(at)
                border = (np.diff(sites) != 0) & (gaps * metres > TOLERANCE_M)
                if not border.any():
                    break
                at = np.union1d(at, (at[:-1] + gaps / 2)[border])
            other = ~np.isin(sites[:-1], sites[[0, -1]])
            passes_a_site = (other & (sites[:-1] < self.tree.n)).any()
            is_long = metres > self.radius_m - TOLERANCE_LENGTH_M
            by_stretches = gaps[other].sum() * metres > TOLERANCE_LENGTH_M
            self._road_rules[road] = not (passes_a_site and is_long), by_stretches
        return self._road_rules[road]

    def judge(self, samples: Samples, span: np.ndarray, rule: Rule, persist: bool, verdict: Verdict) -> None:
        """Add to the verdict where this field breaks the rule."""
        value, confidence, doubtful = self.persisting if persist else self.table
        spans = slice(span.min(), span.max() + 1)
        if not (rule.bad(value[spans]) & ~doubtful[spans]).any():
            return
        ends = span[:, None], self.site(samples.nodes)[samples.ends]
        own = span, self.site(samples.space)
        by_own = ~doubtful[own] & (confidence[own] * rule.bad(value[own]) >= rule.probability)
        by_ends = (rule.bad(value[ends]) & ~doubtful[ends]).any(axis=1)
        if by_ends.any():
            wu, wv = value[ends].T
            between = rule.bad((1 - samples.fraction) * wu + samples.fraction * wv)
            for retired in product((False, True), repeat=2):
                pu, pv = np.where(doubtful[ends] & retired, 0, confidence[ends]).T
                chance = pu * pv * between + pu * (1 - pv) * rule.bad(wu) + (1 - pu) * pv * rule.bad(wv)
                by_ends &= (
                    np.where(ends[1][:, 0] == ends[1][:, 1], pu * rule.bad(wu), chance) >= rule.probability
                )
        if not (by_ends.any() or by_own.any()):
            return

        by_own[by_own] = ~self.on_border(samples.space[by_own], TOLERANCE_M)
        is_sure = ~self.on_border(samples.nodes, TOLERANCE_NODE_M)[samples.ends].any(axis=1)
        holds = np.tile([True, False], (len(span), 1))
        for road in np.unique(samples.road[(by_ends | by_own) & (samples.road >= 0)]).tolist():
            holds[samples.road == road] = self.road_rules(road)
        verdict.between_ends[by_ends & holds[:, 0] & is_sure] = True
        verdict.on_stretch[by_own & holds[:, 1] & is_sure] = True


class Variable:
    """All that was sent of one variable."""

    def __init__(self, roads: Roads) -> None:
        self._roads = roads
        self._fields: dict[tuple[str, bytes], Field] = {}
        self.edges = np.empty(0)

    def hear(self, message: Json) -> None:
        key = message["source"], _places(message).tobytes()
        if key in self._fields:
            self._fields[key].messages.append(message)
        else:
            self._fields[key] = Field(self._roads, [message])
        self.edges = np.union1d(self.edges, _edges(message))
        fields = list(self._fields.values())
        for field in fields:
            field.tabulate(self.edges)
        for field in fields:
            field.give_way_to(fields)

    def _spans(self, samples: Samples) -> tuple[np.ndarray, np.ndarray]:
        """Each sample's span, and whether it is so within the tolerance."""
        span = np.searchsorted(self.edges, samples.time - TOLERANCE_S, side="right")
        return span, span == np.searchsorted(self.edges, samples.time + TOLERANCE_S, side="right")

    def unknown(self, samples: Samples) -> np.ndarray:
        """Where no forecast has a value, at the vehicle or at an end that speaks for its road."""
        span, is_sure = self._spans(samples)
        known = np.zeros((len(span), 3), bool)
        for field in self._fields.values():
            sites = np.column_stack([field.site(samples.nodes)[samples.ends], field.site(samples.space)])
            has_value = ~np.isnan(field.table.value[span[:, None], sites])
            for road in np.unique(samples.road[has_value[:, 2] & ~has_value.all(axis=1)]).tolist():
                if not field.road_rules(road)[0]:
                    has_value[(samples.road == road) & has_value[:, 2]] = True
            known |= has_value
        unknown = is_sure & ~known.all(axis=1)
        for field in self._fields.values() if unknown.any() else ():
            unknown &= ~field.on_border(samples.nodes, TOLERANCE_NODE_M)[samples.ends].any(axis=1)
            unknown &= ~field.on_border(samples.space, TOLERANCE_M)
        return unknown

    def judge(self, samples: Samples, rule: Rule, persist: bool) -> Verdict:
        span, is_sure = self._spans(samples)
        verdict = Verdict(*np.zeros((2, len(span)), bool))
        for field in self._fields.values():
            field.judge(samples, span, rule, persist, verdict)
        return Verdict(*(flags & is_sure for flags in verdict))
