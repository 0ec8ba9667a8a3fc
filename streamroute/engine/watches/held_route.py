"""The route that a subscriber holds, and what is left of it for a vehicle that has set off."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Floats, Ints, Records, ranges
from streamroute.earth import in_space
from streamroute.engine.watches.route_report import Mark, SentRoute
from streamroute.index import Network, spot_at
from streamroute.network import EITHER_WAY, Spot
from streamroute.routing import Journey, arrival, copy_steps, has_waits, waits_until


class Drive(NamedTuple):
    """Steps to be driven without a stop, but for the waits that the subscriber was told of."""

    steps: Records
    waits_until: Ints

    def on(self, journey: Journey) -> Records:
        """From its departure, at its speeds."""
        return journey.timed(self.steps, self.waits_until)


class HeldRoute:
    def __init__(self, network: Network, sent: SentRoute, jitter_m: float) -> None:
        self._network = network
        self.sent = sent
        self._steps = steps = sent.steps
        self._jitter_m = jitter_m
        self._waits_until = (
            waits_until(steps, sent.depart)
            if has_waits(steps, sent.depart)
            else np.zeros(len(steps), np.int64)
        )

    @cached_property
    def _legs(self) -> Ints:
        return self._steps["tail"] // (self._network.vertex_count + 1) + self.sent.first_leg

    @cached_property
    def _jitter(self) -> Floats:
        """A vehicle that waits seems to wander about its spot."""
        return 10 * self._jitter_m / self._network.roads.length[self._steps["link"] >> 1].clip(1)

    def leg(self, mark: Mark) -> int:
        """How many vias lie before it."""
        return int(self._legs[mark.step])

    def spot(self, mark: Mark) -> Spot | None:
        """None if the step lies on no road, as at a stop."""
        link = int(self._steps["link"][mark.step])
        fraction = 1 - mark.along if link & 1 else mark.along
        return spot_at(self._network, link >> 1, fraction) if link >= 0 else None

    def start_of(self, leg: int) -> Mark:
        step = int(np.argmax(self._legs >= leg)) if leg > self.sent.first_leg else 0
        return Mark(step, float(self._steps["start"][step]))

    def find(self, spot: Spot, passed: int) -> Mark | None:
        """Where the route first comes by a spot, after the vias that have been passed."""
        steps = self._steps
        links = steps["link"]
        tails = self._network.roads.link_tail
        if spot.road >= 0:
            along = np.where(links & 1, 1 - spot.fraction, spot.fraction)
            along[links >> 1 != spot.road] = -1
        else:
            along = np.where(tails[links ^ 1] == spot.node, 1.0, -1.0)
            along[tails[links] == spot.node] = 0
        is_here = (
            (links >= 0)
            & (along >= (steps["start"] - self._jitter).clip(0))
            & (along <= steps["end"])
            & (self._legs >= passed)
            & ((spot.node >= EITHER_WAY) | (links & 1 == EITHER_WAY - 1 - spot.node))
        )
        step = int(np.argmax(is_here))
        return Mark(step, float(along[step])) if is_here[step] else None

    def nearest(self, spot: Spot, passed: int) -> Mark:
        """The point before the next via that is nearest to a spot, as the crow flies."""
        network = self._network
        shapes = network.shapes
        driven = np.flatnonzero((self._legs == passed) & (self._steps["link"] >= 0))
        if not len(driven):
            return self.start_of(passed)
        roads = self._steps["link"][driven] >> 1
        segments = shapes.first_point[roads + 1] - shapes.first_point[roads] - 1
        step = np.repeat(driven, segments)
        point = ranges(shapes.first_point[roads], segments)
        steps = self._steps[step]
        is_reversed = steps["link"] & 1 == 1
        before, after = (
            np.where(is_reversed, 1 - shapes.fraction[at], shapes.fraction[at]) for at in (point, point + 1)
        )
        centre = in_space(np.array([network.xy(spot)]), network.geographic)
        tail, head = (in_space(shapes.points[at], network.geographic) - centre for at in (point, point + 1))
        span = head - tail
        share = (-(tail * span).sum(axis=1) / np.maximum((span * span).sum(axis=1), 1e-12)).clip(0, 1)
        along = (before + share * (after - before)).clip(steps["start"], steps["end"])
        share = np.divide(along - before, after - before, out=share, where=after != before)
        distance = np.linalg.norm(tail + share[:, None] * span, axis=1)
        distance[np.abs(share - 0.5) > 0.5 + 1e-6] = np.inf
        # Of equals, to the millimetre, the first leaves the most ahead.
        best = int(np.argmin(distance.round(3)))
        return Mark(int(step[best]), float(along[best]))

    def ahead_of(self, mark: Mark, passed: int) -> Drive:
        """With its states numbered for a trip that leaves out the vias that have been passed."""
        steps = copy_steps(self._steps[mark.step :])
        ends = self._waits_until[mark.step :].copy()
        if dropped := passed - self.sent.first_leg:
            for end in "tail", "head":
                steps[end] -= dropped * (self._network.vertex_count + 1)
        first = steps[0]
        if first["link"] < 0:
            return Drive(steps, ends)
        if mark.step and self._steps["link"][mark.step - 1] < 0:
            ends[0] = max(self._waits_until[mark.step - 1 : mark.step + 1])
        if ends[0]:
            # The turn is behind the vehicle now, but the road opens no sooner for that.
            ends[0] += first["turn"]
            ends[0] *= mark.along <= first["start"] + self._jitter[mark.step]
        first["tail"] = 0
        first["start"] = mark.along
        first["turn"] = 0
        if mark.along == 1:
            # The road that ends here lies behind, and may close.
            first["link"] = -1
            first["start"] = first["end"] = 0
        return Drive(steps, ends)

    def rejoined_by(self, steps: Records) -> tuple[int, Drive]:
        """How long another route runs before it is this one to the end, and a drive by way of it."""
        most = min(len(steps), len(self._steps))
        own = self._steps[-most:]
        other = steps[-most:]
        is_same = (own["link"] == other["link"]) & (own["end"] == other["end"])
        shared = int(np.cumprod(is_same[::-1]).sum())
        apart = steps[: len(steps) - shared]
        ends = np.zeros(len(steps), np.int64)
        ends[len(apart) :] = self._waits_until[len(self._steps) - shared :]
        return arrival(apart) - int(steps["enter"][0]) if len(apart) else 0, Drive(steps, ends)
