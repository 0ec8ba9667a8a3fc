"""A watched route. It is kept for as long as it is clear and nothing is clearly better.

Invariants:

1. The subscriber holds `reported.route`, through errors too, until it is sent another or is told that it
   is blocked. That route is the one checked, never one that was found but not sent.
2. Silence means that it is clear for a departure now, from the vehicle's place, with no waits but those
   that were sent. Off the route, that goes for each way in which the vehicle may take it up again. If it
   kept its margin, what is left of it on the route still keeps nine tenths.
3. Only what is sent replaces `reported`. The vehicle's progress is a fact, and is noted in place.
4. `passed` never falls, even when the watch is renewed with the same places.
5. A look starts with an interest in every bin. Only a route that nothing hinders narrows it, and then to
   every road that the subscriber may drive. A wake-up comes before the clock alone could block them.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Records
from streamroute.engine.answers import Request, obstacles_on, open_journey, out_of_time, route_reply
from streamroute.engine.watches.held_route import Drive, HeldRoute
from streamroute.engine.watches.route_report import Mark, RouteReport, SentRoute
from streamroute.engine.watches.watch import (
    RETRY_MS,
    Interest,
    StandingQuery,
    failure,
    next_retry,
    obstacle_subjects,
)
from streamroute.errors import InputError
from streamroute.index import ALL_BINS, NO_BINS
from streamroute.kernel import working_time
from streamroute.messages import Reply, RouteQuery, to_ms
from streamroute.network import Spot
from streamroute.routing import (
    Constraints,
    Journey,
    Margin,
    SearchResult,
    Verdict,
    arrival,
    copy_steps,
    plan,
    plan_or_turn_round,
    safe_delay,
    unhindered_route,
    waits,
)

_CLEARLY_BETTER = 0.05
_BLOCKS_BEFORE_A_MARGIN = 2
_MOST_MARGIN_MS = 120_000
_USED_UP = 0.9
"""A route may lie right on its margin, where the noise of every fix would take it over."""


class _Finding(NamedTuple):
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


def _halfway(journey: Journey) -> float:
    """The deadline for a search that must leave time for another."""
    return (working_time() + journey.deadline) / 2


class RouteWatch(StandingQuery):
    query: RouteQuery
    report_type = RouteReport
    reported: RouteReport

    @property
    def progress(self) -> int:
        return self.reported.passed

    def renew(self, earlier: StandingQuery) -> None:
        if isinstance(earlier, RouteWatch) and earlier.query.places() == self.query.places():
            self.reported = RouteReport(passed=earlier.reported.passed)

    def look(self, request: Request) -> list[Reply]:
        query = self.query
        now = request.now_ms
        vehicles = frozenset(place.vehicle for place in query.places().values() if place.vehicle)
        self.interest = Interest(obstacle_subjects(query), ALL_BINS, vehicles)
        held = self._held(request)
        if held and query.origin.vehicle:
            self._follow(held, request.locate("from", query.origin, query).spot)
        ahead = query.model_copy(update={"via": query.via[self.reported.passed :]})
        with open_journey(request, ahead, self._depart(now)) as (journey, warnings):
            if self._is_quiet_between_searches(request, journey, held):
                return []
            finding = self._judge(journey, held)
            changes = [self._tell(journey, finding, ahead, warnings)] if finding.event else []
            self._look_ahead(journey, finding.found, now)
            if finding.found.steps is not None and (finding.event or len(finding.drives) > 1):
                self._guard(request, journey, finding.found.steps)
            for drive in finding.drives:
                self._guard(request, journey, drive.on(journey))
        return changes

    def failed(self, request: Request, error: InputError) -> list[Reply]:
        """The held route is still checked, against whatever is known."""
        changes = super().failed(request, error)
        self.interest.bins = ALL_BINS
        self.interest.roads = None
        if not (held := self._held(request)):
            return changes
        passed = self.reported.passed
        stops = held.sent.stops[passed - held.sent.first_leg :]
        stops[0] = held.spot(self._marks(held)[0]) or stops[0]
        with request.world.workspace() as workspace:
            depart = self._depart(request.now_ms)
            journey = Journey(
                workspace, stops, self._known_constraints(request, depart), depart, request.deadline
            )
            for steps in (drive.on(journey) for drive in self._drives(held)):
                if not journey.is_clear(steps):
                    blame = obstacles_on(journey, steps, np.arange(len(steps)))
                    self.reported = RouteReport(error=error.code, passed=passed)
                    return [*changes, {"event": "blocked", **failure(error), "was_blocked_by": blame}]
                self._guard(request, journey, steps)
        return changes

    def _known_constraints(self, request: Request, depart: int) -> Constraints:
        """A forecast or a set of zones that has not been sent must not hide the other obstacles."""
        usable = self.query.model_copy(
            update={"weather": [], "slowdowns": [], "avoid_zones": [], "avoid": []}
        )
        for field in "weather", "slowdowns", "avoid_zones", "avoid":
            for item in getattr(self.query, field):
                wider = usable.model_copy(update={field: [*getattr(usable, field), item]})
                with suppress(InputError):
                    request.world.take_constraints(wider)
                    usable = wider
        return request.world.take_constraints(usable, (depart, depart))

    @property
    def _is_moving(self) -> bool:
        return self.query.depart is None or self.query.origin.vehicle is not None

    def _depart(self, now: int) -> int:
        return now if self.query.depart is None else max(to_ms(self.query.depart), now * self._is_moving)

    @property
    def _threshold_ms(self) -> int:
        return to_ms(self.terms.threshold_s)

    def _held(self, request: Request) -> HeldRoute | None:
        sent = self.reported.route
        return HeldRoute(request.world.network, sent, self.terms.threshold_m) if sent else None

    def _marks(self, held: HeldRoute) -> list[Mark]:
        return self.reported.marks or [held.start_of(self.reported.passed)]

    def _drives(self, held: HeldRoute) -> tuple[Drive, ...]:
        """One on the route, and two off it."""
        return tuple(held.ahead_of(mark, self.reported.passed) for mark in self._marks(held))

    def _follow(self, held: HeldRoute, spot: Spot) -> None:
        told = self.reported
        if mark := held.find(spot, told.passed):
            told.passed = held.leg(mark)
            told.marks = [mark]
        else:
            told.marks = [held.nearest(spot, told.passed), self._marks(held)[-1]]

    def _is_quiet_between_searches(self, request: Request, journey: Journey, held: HeldRoute | None) -> bool:
        """A hindered route seeks a better way by the clock, however often it is looked at.

        Only silence may rest on that earlier moment, and only if the held route is clear at this one.
        """
        told = self.reported
        now = request.now_ms
        if not told.is_hindered or told.error:
            return False
        searched = max(told.at or 0, now - now % RETRY_MS)
        if self._depart(searched) >= journey.depart:
            return False
        earlier = journey.leaving_at(self._depart(searched), _halfway(journey))
        finding = self._judge(earlier, held)
        ways = [drive.on(journey) for drive in finding.drives]
        if finding.event or not all(journey.is_clear(steps) for steps in ways):
            return False
        if held and ways and self._has_lost_margin(journey, held, ways[0]):
            return False
        self._look_ahead(earlier, finding.found, searched)
        for steps in ways:
            self._guard(request, journey, steps)
        return True

    def _judge(self, journey: Journey, held: HeldRoute | None) -> _Finding:
        if held is None:
            return self._judge_without_route(journey)
        drives = self._drives(held)
        kept = drives[0].on(journey)
        if not journey.is_clear(kept):
            return _Finding("blocked", self._plan(journey, is_blocked=True), blocked=kept)
        is_same_trip = self._stops_match(journey, held)
        if len(drives) == 1 and is_same_trip and not self.reported.error:
            finding = self._judge_on_route(journey, held, kept)
            return finding if finding.event else finding._replace(drives=drives)

        found = self._plan(journey, is_blocked=False)
        if found.steps is None:
            return _Finding("blocked", found)
        if self.reported.error:
            return _Finding("available", found)
        if self._has_lost_margin(journey, held, kept):
            return _Finding("margin", found)
        if not is_same_trip:
            return _Finding("deviation", found)
        return self._judge_off_route(journey, held, drives, found)

    def _judge_without_route(self, journey: Journey) -> _Finding:
        found = self._plan(journey, is_blocked=False)
        if found.steps is not None:
            return _Finding("available", found)
        # After the first look, "blocked" is news only if it ends an error.
        is_same_error = self.reported.error == "timeout" and found.verdict is Verdict.UNDECIDED
        is_news = not self.ends_ms or (self.reported.error and not is_same_error)
        return _Finding("blocked" if is_news else None, found)

    def _judge_off_route(
        self, journey: Journey, held: HeldRoute, drives: tuple[Drive, ...], found: SearchResult
    ) -> _Finding:
        """No news if the new way soon rejoins the held route, and is clear as it would be driven."""
        steps = found.steps
        assert steps is not None
        apart_ms, way_back = held.rejoined_by(steps)
        if apart_ms > self._threshold_ms:
            return _Finding("deviation", found)
        # The search may have cleared the same roads by a wait of which the subscriber knows nothing.
        if not journey.is_clear(driven := way_back.on(journey)):
            return _Finding("blocked", found, blocked=driven)
        # The vehicle may yet go back to where it left the route.
        if self._drift(journey, held, steps) or not journey.is_clear(drives[1].on(journey)):
            return _Finding("deviation", found)
        return _Finding(None, found, (*drives, way_back))

    def _judge_on_route(self, journey: Journey, held: HeldRoute, kept: Records) -> _Finding:
        """`kept`, the rest of the held route, is clear."""
        fastest = unhindered_route(journey)
        held_result = _as_result(kept, fastest)
        if self._has_lost_margin(journey, held, kept):
            found = self._plan(journey, is_blocked=False)
            return _Finding("margin", held_result if found.steps is None else found)
        gain = max(self._threshold_ms, _CLEARLY_BETTER * (arrival(kept) - journey.depart))
        if not held.sent.keeps_margin or (fastest is not None and arrival(kept) - arrival(fastest) > gain):
            found = self._plan(journey, is_blocked=False)
            if found.steps is not None:
                keeps_margin = journey.keeps_margin(found.steps)
                if keeps_margin > held.sent.keeps_margin:
                    return _Finding("margin", found)
                if keeps_margin == held.sent.keeps_margin and arrival(kept) - arrival(found.steps) > gain:
                    return _Finding("better", found)
        drift = self._drift(journey, held, kept)
        if drift and held.sent.keeps_margin and not journey.keeps_margin(kept):
            found = self._plan(journey, is_blocked=False)
            return _Finding(drift, held_result if found.steps is None else found)
        return _Finding(drift, held_result)

    @staticmethod
    def _least_margin(journey: Journey) -> Margin | None:
        margin = journey.constraints.margin
        return margin and Margin(_USED_UP * margin.early, _USED_UP * margin.late)

    def _has_lost_margin(self, journey: Journey, held: HeldRoute, kept: Records) -> bool:
        least = self._least_margin(journey)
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
            wary = Journey(journey.workspace, journey.stops, widened, journey.depart, _halfway(journey))
            steps = plan(wary, *how).steps
            fastest = unhindered_route(journey)
            if steps is not None and fastest is not None and journey.is_clear(steps):
                return _as_result(steps, fastest)
        return plan_or_turn_round(journey, *how)

    def _drift(self, journey: Journey, held: HeldRoute, steps: Records) -> str | None:
        if (journey.forecast_coverage(steps) < 1) != held.sent.has_gaps:
            return "coverage"
        has_moved = abs(self._measure(journey, steps) - held.sent.measure) > self._threshold_ms
        return "arrival" if has_moved else None

    def _measure(self, journey: Journey, steps: Records) -> int:
        """A trip that always leaves "now" from one place has a duration to watch, but no fixed arrival."""
        is_timeless = self.query.depart is None and self.query.origin.vehicle is None
        if is_timeless and not waits(steps, journey.depart).any():
            return arrival(steps) - journey.depart
        return arrival(steps)

    def _stops_match(self, journey: Journey, held: HeldRoute) -> bool:
        stops = list(journey.stops[bool(self.query.origin.vehicle) :])
        return held.sent.stops[-len(stops) :] == stops

    def _tell(self, journey: Journey, finding: _Finding, query: RouteQuery, warnings: list[str]) -> Reply:
        found = finding.found
        told = RouteReport(passed=self.reported.passed, blocks=0)
        change: Reply = {"event": finding.event}
        if found.verdict is Verdict.UNDECIDED:
            if not self.ends_ms:
                raise out_of_time()
            change |= failure(out_of_time())
            told.error = "timeout"
        else:
            change |= route_reply(journey, found, query, warnings)
        if finding.blocked is not None:
            change["was_blocked_by"] = obstacles_on(journey, finding.blocked, np.arange(len(finding.blocked)))
        if found.steps is not None:
            steps = copy_steps(found.steps)
            measure = self._measure(journey, steps)
            has_gaps = journey.forecast_coverage(steps) < 1
            sent = steps, list(journey.stops), told.passed, journey.depart, measure, has_gaps
            told.route = SentRoute(*sent, journey.keeps_margin(steps))
            if not found.is_direct:
                told.blocks = (self.reported.blocks or 0) + (finding.event == "blocked")
        self.reported = told
        return change

    def _look_ahead(self, journey: Journey, found: SearchResult, now: int) -> None:
        """Note what could bring a better way, or move the arrival."""
        told = self.reported
        steps = found.steps
        fastest = unhindered_route(journey)
        told.is_hindered = (
            steps is None
            or fastest is None
            or arrival(steps) - arrival(fastest) > self._threshold_ms
            or bool(waits(steps, journey.depart).any())
            or bool(told.route and not told.route.keeps_margin)
        )
        told.at = now
        if steps is None or told.is_hindered:
            is_still = journey.constraints.last_change() < journey.depart and (
                steps is None or not self.query.origin.vehicle
            )
            if (self._is_moving and not is_still) or journey.is_late or found.verdict is Verdict.UNDECIDED:
                self.interest.wake_by(next_retry(now))
            return
        # Rain that lifts anywhere may bring a better way.
        if steps["link"].max() >= 0 and not journey.constraints.times.is_slowed:
            self.interest.bins = NO_BINS
            self.interest.roads = np.empty(0, np.int64)
        if self.query.origin.vehicle and told.route:
            slack_ms = told.route.measure + self._threshold_ms - arrival(steps)
            self.interest.wake_by(journey.depart + slack_ms + 1)

    def _guard(self, request: Request, journey: Journey, steps: Records) -> None:
        """Note what could block these steps, which are clear now."""
        interest = self.interest
        roads = steps["link"][steps["link"] >= 0] >> 1
        if interest.roads is not None:
            interest.roads = np.concatenate([interest.roads, roads])
            interest.bins = interest.bins | request.world.fleet.bins.of_roads(roads)
        if self._is_moving:
            least = self._least_margin(journey)
            delay = safe_delay(
                journey, steps, least.late if least and journey.is_clear(steps, least) else 0.0
            )
            interest.wake_by(journey.depart + (delay if len(roads) else 1))
