"""Whether the route that a subscriber holds is still the one to drive, and if not, what to tell them."""

from typing import NamedTuple

from streamroute.arrays import Records
from streamroute.engine.watches.held_route import Drive, HeldRoute
from streamroute.engine.watches.route_report import Mark, RouteReport
from streamroute.messages import RouteQuery
from streamroute.routing import (
    Constraints,
    Journey,
    Margin,
    SearchResult,
    Verdict,
    arrival,
    has_waits,
    plan,
    plan_or_turn_round,
    unhindered_route,
)

_CLEARLY_BETTER = 0.05
_BLOCKS_BEFORE_A_MARGIN = 2
_MOST_MARGIN_MS = 120_000
_USED_UP = 0.9
"""A route may lie right on its margin, where the noise of every fix would take it over."""


class Finding(NamedTuple):
    event: str | None
    found: SearchResult
    """The way to go from here, whether or not it is sent."""
    drives: tuple[Drive, ...] = ()
    """With no event, the ways in which the subscriber may follow the route that it holds."""
    blocked: Records | None = None
    """The held steps that are no longer clear."""


def _as_result(steps: Records, fastest: Records | None) -> SearchResult:
    """For clear steps that no exact search has found: only the unhindered route can prove them best."""
    if fastest is None:
        return SearchResult(Verdict.UNPROVED, steps, arrival(steps))
    is_best = arrival(steps) <= arrival(fastest)
    return SearchResult(Verdict.OPTIMAL if is_best else Verdict.UNPROVED, steps, arrival(fastest))


class RouteJudge:
    """It changes nothing."""

    def __init__(
        self, query: RouteQuery, reported: RouteReport, threshold_ms: int, *, is_first_look: bool
    ) -> None:
        self.query = query
        self.reported = reported
        self._threshold_ms = threshold_ms
        self._is_first_look = is_first_look

    def judge(self, journey: Journey, held: HeldRoute | None) -> Finding:
        if held is None:
            return self._judge_without_route(journey)
        drives = self.drives(held)
        kept = drives[0].on(journey)
        if not journey.is_clear(kept):
            return Finding("blocked", self._plan(journey, is_blocked=True), blocked=kept)
        is_same_trip = self._stops_match(journey, held)
        if len(drives) == 1 and is_same_trip and not self.reported.error:
            finding = self._judge_on_route(journey, held, kept)
            return finding if finding.event else finding._replace(drives=drives)

        found = self._plan(journey, is_blocked=False)
        if found.steps is None:
            return Finding("blocked", found)
        if self.reported.error:
            return Finding("available", found)
        if self.has_lost_margin(journey, held, kept):
            return Finding("margin", found)
        if not is_same_trip:
            return Finding("deviation", found)
        return self._judge_off_route(journey, held, drives, found)

    def _judge_without_route(self, journey: Journey) -> Finding:
        found = self._plan(journey, is_blocked=False)
        if found.steps is not None:
            return Finding("available", found)
        # After the first look, "blocked" is news only if it ends an error.
        is_same_error = self.reported.error == "timeout" and found.verdict is Verdict.UNDECIDED
        is_news = self._is_first_look or (self.reported.error and not is_same_error)
        return Finding("blocked" if is_news else None, found)

    def _judge_off_route(
        self, journey: Journey, held: HeldRoute, drives: tuple[Drive, ...], found: SearchResult
    ) -> Finding:
        """No news if the new way soon rejoins the held route, and is clear as it would be driven."""
        steps = found.steps
        assert steps is not None
        apart_ms, way_back = held.rejoined_by(steps)
        if apart_ms > self._threshold_ms:
            return Finding("deviation", found)
        # The search may have cleared the same roads by a wait of which the subscriber knows nothing.
        if not journey.is_clear(driven := way_back.on(journey)):
            return Finding("blocked", found, blocked=driven)
        # The vehicle may yet go back to where it left the route.
        if self._drift(journey, held, steps) or not journey.is_clear(drives[1].on(journey)):
            return Finding("deviation", found)
        return Finding(None, found, (*drives, way_back))

    def _judge_on_route(self, journey: Journey, held: HeldRoute, kept: Records) -> Finding:
        """`kept`, the rest of the held route, is clear."""
        fastest = unhindered_route(journey)
        held_result = _as_result(kept, fastest)
        if self.has_lost_margin(journey, held, kept):
            return Finding("margin", self._plan_or_keep(journey, held_result))
        gain = self.least_gain(journey, kept)
        if not held.sent.keeps_margin or (fastest is not None and arrival(kept) - arrival(fastest) > gain):
            found = self._plan(journey, is_blocked=False)
            if found.steps is not None:
                keeps_margin = journey.keeps_margin(found.steps)
                if keeps_margin > held.sent.keeps_margin:
                    return Finding("margin", found)
                if keeps_margin == held.sent.keeps_margin and arrival(kept) - arrival(found.steps) > gain:
                    return Finding("better", found)
        drift = self._drift(journey, held, kept)
        if drift and held.sent.keeps_margin and not journey.keeps_margin(kept):
            return Finding(drift, self._plan_or_keep(journey, held_result))
        return Finding(drift, held_result)

    def least_gain(self, journey: Journey, kept: Records) -> float:
        """Another route is better only if it saves more than this."""
        return max(self._threshold_ms, _CLEARLY_BETTER * (arrival(kept) - journey.depart))

    def _plan_or_keep(self, journey: Journey, held: SearchResult) -> SearchResult:
        found = self._plan(journey, is_blocked=False)
        return held if found.steps is None else found

    @staticmethod
    def least_margin(constraints: Constraints) -> Margin | None:
        margin = constraints.margin
        return margin and Margin(_USED_UP * margin.early, _USED_UP * margin.late)

    def has_lost_margin(self, journey: Journey, held: HeldRoute, kept: Records) -> bool:
        least = self.least_margin(journey.constraints)
        return least is not None and held.sent.keeps_margin and not journey.is_clear(kept, least)

    def _plan(self, journey: Journey, *, is_blocked: bool) -> SearchResult:
        """The fastest route may pass a storm by a millisecond, and then every fix would block it anew.

        So from the second block in a row on, routes keep a margin of time, where there is such a route.
        """
        how = self.query.wait, self.query.algorithm
        margin = min(self._threshold_ms, _MOST_MARGIN_MS)
        is_wary = (self.reported.blocks or 0) + is_blocked >= _BLOCKS_BEFORE_A_MARGIN
        if is_wary and margin and not journey.constraints.margin:
            widened = journey.constraints.widened(margin)
            wary = Journey(journey.workspace, journey.stops, widened, journey.depart, journey.halfway)
            steps = plan(wary, *how).steps
            fastest = unhindered_route(journey)
            if steps is not None and fastest is not None and journey.is_clear(steps):
                return _as_result(steps, fastest)
        return plan_or_turn_round(journey, *how)

    def _drift(self, journey: Journey, held: HeldRoute, steps: Records) -> str | None:
        if (journey.forecast_coverage(steps) < 1) != held.sent.has_gaps:
            return "coverage"
        has_moved = abs(self.measure(journey, steps) - held.sent.measure) > self._threshold_ms
        return "arrival" if has_moved else None

    def measure(self, journey: Journey, steps: Records) -> int:
        """A trip that always leaves "now" from one place has a duration to watch, but no fixed arrival."""
        is_timeless = self.query.depart is None and self.query.origin.vehicle is None
        if is_timeless and not has_waits(steps, journey.depart):
            return arrival(steps) - journey.depart
        return arrival(steps)

    def _stops_match(self, journey: Journey, held: HeldRoute) -> bool:
        stops = list(journey.stops[bool(self.query.origin.vehicle) :])
        return held.sent.stops[-len(stops) :] == stops

    def marks(self, held: HeldRoute) -> list[Mark]:
        return self.reported.marks or [held.start_of(self.reported.passed)]

    def drives(self, held: HeldRoute) -> tuple[Drive, ...]:
        """One on the route, and two off it."""
        return tuple(held.ahead_of(mark, self.reported.passed) for mark in self.marks(held))
