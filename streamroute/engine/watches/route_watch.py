"""A watched route. It is kept for as long as it is clear and nothing is clearly better.

What is checked is always the route that the subscriber holds, never one that was found but not sent.
It holds that route, through errors too, until it is sent another or is told that it is blocked.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Records
from streamroute.engine.answers import Request, obstacles_on, open_journey, out_of_time, route_reply
from streamroute.engine.watches.held_route import Drive, HeldRoute, Mark, is_clear, waits
from streamroute.engine.watches.watch import (
    RETRY_MS,
    Interest,
    StandingQuery,
    failure,
    next_retry,
    obstacle_topics,
)
from streamroute.errors import InputError
from streamroute.index import ALL_BINS, NO_BINS, as_set
from streamroute.kernel import working_time
from streamroute.messages import Reply, RouteQuery, to_ms
from streamroute.network import Spot
from streamroute.routing import (
    Constraints,
    Journey,
    SearchResult,
    Verdict,
    arrival,
    plan,
    safe_delay,
    unhindered_route,
)

_CLEARLY_BETTER = 0.05
_BLOCKS_BEFORE_A_MARGIN = 2
_MOST_MARGIN_MS = 120_000


class _Finding(NamedTuple):
    event: str | None
    plan: SearchResult
    """The way to go from here, whether or not it is sent."""
    drives: tuple[Drive, ...] = ()
    """With no event, the ways in which the subscriber may follow the route that it holds."""
    blocked: Records | None = None


class RouteWatch(StandingQuery):
    """Beside the route, `reported` has `passed`, the count of vias behind the vehicle, and `marks`.

    These are its place on the route. Off it, they are the nearest place and then the last where it was seen.
    """

    query: RouteQuery

    def renew(self, earlier: StandingQuery) -> None:
        if isinstance(earlier, RouteWatch) and earlier.query.places() == self.query.places():
            self.reported = {"passed": earlier.reported.get("passed", 0)}

    def look(self, request: Request) -> list[Reply]:
        query = self.query
        now = request.now_ms
        self.interest = Interest(
            obstacle_topics(query),
            ALL_BINS,
            frozenset(filter(None, (p.vehicle for p in query.places().values()))),
        )
        held = self._held(request)
        if held and query.origin.vehicle:
            self._follow(held, request.locate("from", query.origin, query).spot)
        ahead = query.model_copy(update={"via": query.via[self.reported.get("passed", 0) :]})
        with open_journey(request, ahead, self._depart(now)) as (journey, warnings):
            if self._is_quiet_between_searches(request, journey, held):
                return []
            finding = self._judge(request, journey, held)
            changes = [self._tell(journey, finding, ahead, warnings)] if finding.event else []
            self._look_ahead(journey, finding.plan, now)
            if finding.plan.steps is not None and (finding.event or len(finding.drives) > 1):
                self._guard(journey, finding.plan.steps)
            for drive in finding.drives:
                self._guard(journey, drive.leaving_at(journey.depart))
        return changes

    def failed(self, request: Request, error: InputError) -> list[Reply]:
        changes = super().failed(request, error)
        self.interest.bins = ALL_BINS
        self.interest.roads = None
        if not (held := self._held(request)):
            return changes
        told = self.reported
        stops = [Spot(*stop) for stop in told["stops"][told["passed"] - told["first_leg"] :]]
        stops[0] = held.spot(self._marks(held)[0]) or stops[0]
        with request.world.workspace() as workspace:
            depart = self._depart(request.now_ms)
            journey = Journey(workspace, stops, self._known_restrictions(request), depart, request.deadline)
            for steps in (drive.leaving_at(depart) for drive in self._drives(held)):
                if not is_clear(journey, steps):
                    blame = obstacles_on(journey, steps, np.arange(len(steps)))
                    self.reported = {"passed": told["passed"], "error": error.code}
                    return [*changes, {"event": "blocked", **failure(error), "was_blocked_by": blame}]
                self._guard(journey, steps)
        return changes

    def _known_restrictions(self, request: Request) -> Constraints:
        """A forecast or a set of zones that has not been sent must not hide the other obstacles."""
        usable = self.query.model_copy(update={"weather": [], "avoid_zones": [], "avoid": []})
        for field in "weather", "avoid_zones", "avoid":
            for item in getattr(self.query, field):
                wider = usable.model_copy(update={field: [*getattr(usable, field), item]})
                with suppress(InputError):
                    request.world.take_constraints(wider)
                    usable = wider
        return request.world.take_constraints(usable)

    @property
    def _is_moving(self) -> bool:
        return self.query.depart is None or self.query.origin.vehicle is not None

    def _depart(self, now: int) -> int:
        return now if self.query.depart is None else max(to_ms(self.query.depart), now * self._is_moving)

    def _held(self, request: Request) -> HeldRoute | None:
        told = self.reported
        return HeldRoute(request.world.network, told, self.terms.threshold_m) if "steps" in told else None

    def _marks(self, held: HeldRoute) -> list[Mark]:
        told = self.reported
        return [Mark(*mark) for mark in told.get("marks", ())] or [held.start_of(told["passed"])]

    def _drives(self, held: HeldRoute) -> tuple[Drive, ...]:
        return tuple(held.ahead_of(mark, self.reported["passed"]) for mark in self._marks(held))

    def _follow(self, held: HeldRoute, spot: Spot) -> None:
        told = self.reported
        if mark := held.find(spot, told["passed"]):
            told["passed"] = held.leg(mark)
            told["marks"] = [list(mark)]
        else:
            told["marks"] = [list(held.nearest(spot, told["passed"])), list(self._marks(held)[-1])]

    def _is_quiet_between_searches(self, request: Request, journey: Journey, held: HeldRoute | None) -> bool:
        """A hindered route seeks a better way by the clock, however often it is looked at.

        Only silence may rest on that earlier moment, and only if the held route is clear at this one.
        """
        told = self.reported
        now = request.now_ms
        if not told.get("is_hindered") or "error" in told:
            return False
        searched = max(told["at"], now - now % RETRY_MS)
        if self._depart(searched) >= journey.depart:
            return False
        earlier = journey.leaving_at(self._depart(searched), (working_time() + journey.deadline) / 2)
        finding = self._judge(request, earlier, held)
        ways = [drive.leaving_at(journey.depart) for drive in finding.drives]
        if finding.event or not all(is_clear(journey, steps) for steps in ways):
            return False
        self._look_ahead(earlier, finding.plan, searched)
        for steps in ways:
            self._guard(journey, steps)
        return True

    def _judge(self, request: Request, journey: Journey, held: HeldRoute | None) -> _Finding:
        told = self.reported
        if held is None:
            found = self._plan(request, journey, is_blocked=False)
            if found.steps is not None:
                return _Finding("available", found)
            if found.verdict is Verdict.UNDECIDED:
                is_news = not self.ends_ms or told.get("error", "timeout") != "timeout"
            else:
                is_news = not self.ends_ms or "error" in told
            return _Finding("blocked" if is_news else None, found)

        drives = self._drives(held)
        kept = drives[0].leaving_at(journey.depart)
        if not is_clear(journey, kept):
            return _Finding("blocked", self._plan(request, journey, is_blocked=True), blocked=kept)
        is_same_trip = self._stops_match(journey)
        if len(drives) == 1 and is_same_trip and "error" not in told:
            finding = self._judge_clear(request, journey, kept)
            return finding if finding.event else finding._replace(drives=drives)

        found = self._plan(request, journey, is_blocked=False)
        if found.steps is None:
            return _Finding("blocked", found)
        if "error" in told:
            return _Finding("available", found)
        apart_ms, way_back = held.rejoined_by(found.steps)
        if apart_ms > to_ms(self.terms.threshold_s) or not is_same_trip:
            return _Finding("deviation", found)
        # The search may have cleared the same roads by a wait of which the subscriber knows nothing.
        if not is_clear(journey, steps := way_back.leaving_at(journey.depart)):
            return _Finding("blocked", found, blocked=steps)
        # The vehicle may yet go back to where it left the route.
        if self._drift(journey, found.steps) or not is_clear(journey, drives[1].leaving_at(journey.depart)):
            return _Finding("deviation", found)
        return _Finding(None, found, (*drives, way_back))

    def _judge_clear(self, request: Request, journey: Journey, kept: Records) -> _Finding:
        margin = max(to_ms(self.terms.threshold_s), _CLEARLY_BETTER * (arrival(kept) - journey.depart))
        fastest = unhindered_route(journey)
        if fastest is not None and arrival(kept) - arrival(fastest) > margin:
            found = self._plan(request, journey, is_blocked=False)
            if found.steps is not None and arrival(kept) - arrival(found.steps) > margin:
                return _Finding("better", found)
        is_best = fastest is not None and arrival(kept) <= arrival(fastest)
        bound = arrival(kept if fastest is None else fastest)
        return _Finding(
            self._drift(journey, kept),
            SearchResult(Verdict.OPTIMAL if is_best else Verdict.UNPROVED, kept, bound),
        )

    def _plan(self, request: Request, journey: Journey, *, is_blocked: bool) -> SearchResult:
        """The fastest route may pass a storm by a millisecond, and then every fix would block it anew.

        So from the second block in a row on, routes keep a margin of time, where there is such a route.
        """
        how = request.world.metrics, self.query.wait, self.query.algorithm
        margin = min(to_ms(self.terms.threshold_s), _MOST_MARGIN_MS)
        if self.reported.get("blocks", 0) + is_blocked >= _BLOCKS_BEFORE_A_MARGIN and margin:
            wary = Journey(
                journey.workspace,
                journey.stops,
                journey.constraints.widened(margin),
                journey.depart,
                (working_time() + journey.deadline) / 2,
            )
            steps = plan(wary, *how).steps
            fastest = unhindered_route(journey)
            if steps is not None and fastest is not None and is_clear(journey, steps):
                return SearchResult(
                    Verdict.OPTIMAL if arrival(steps) == arrival(fastest) else Verdict.UNPROVED,
                    steps,
                    arrival(fastest),
                )
        return plan(journey, *how)

    def _drift(self, journey: Journey, steps: Records) -> str | None:
        if (journey.forecast_coverage(steps) < 1) != self.reported["has_gaps"]:
            return "coverage"
        return (
            "arrival"
            if abs(self._measure(journey, steps) - self.reported["measure"]) > to_ms(self.terms.threshold_s)
            else None
        )

    def _measure(self, journey: Journey, steps: Records) -> int:
        """A trip that always leaves "now" from one place has a duration to watch, but no fixed arrival."""
        floats = (
            self.query.depart is None
            and self.query.origin.vehicle is None
            and not waits(steps, journey.depart).any()
        )
        return arrival(steps) - journey.depart * floats

    def _stops_match(self, journey: Journey) -> bool:
        stops = [list(stop) for stop in journey.stops[bool(self.query.origin.vehicle) :]]
        return bool(self.reported["stops"][-len(stops) :] == stops)

    def _tell(self, journey: Journey, finding: _Finding, query: RouteQuery, warnings: list[str]) -> Reply:
        found = finding.plan
        passed = self.reported.get("passed", 0)
        blocks = self.reported.get("blocks", 0) + (finding.event == "blocked")
        told = {"passed": passed, "blocks": 0 if found.is_direct or found.steps is None else blocks}
        change: Reply = {"event": finding.event}
        if found.verdict is Verdict.UNDECIDED:
            if not self.ends_ms:
                raise out_of_time()
            change |= failure(out_of_time())
            told["error"] = "timeout"
        else:
            change |= route_reply(journey, found, query, warnings)
        if finding.blocked is not None:
            change["was_blocked_by"] = obstacles_on(journey, finding.blocked, np.arange(len(finding.blocked)))
        if found.steps is not None:
            told |= {
                "steps": found.steps.tolist(),
                "stops": [list(stop) for stop in journey.stops],
                "first_leg": passed,
                "depart": journey.depart,
                "measure": self._measure(journey, found.steps),
                "has_gaps": journey.forecast_coverage(found.steps) < 1,
            }
        self.reported = told
        return change

    def _look_ahead(self, journey: Journey, found: SearchResult, now: int) -> None:
        """Note what could bring a better way, or move the arrival."""
        told = self.reported
        steps = found.steps
        fastest = unhindered_route(journey)
        threshold = to_ms(self.terms.threshold_s)
        told["is_hindered"] = (
            steps is None
            or fastest is None
            or arrival(steps) - arrival(fastest) > threshold
            or bool(waits(steps, journey.depart).any())
        )
        told["at"] = now
        if steps is None or told["is_hindered"]:
            is_still = journey.constraints.last_change() < journey.depart and (
                steps is None or not self.query.origin.vehicle
            )
            if (self._is_moving and not is_still) or journey.is_late or found.verdict is Verdict.UNDECIDED:
                self.interest.wake_by(next_retry(now))
            return
        if steps["link"].max() >= 0:
            self.interest.bins = NO_BINS
            self.interest.roads = np.empty(0, np.int64)
        if self.query.origin.vehicle:
            self.interest.wake_by(journey.depart + told["measure"] + threshold + 1 - arrival(steps))

    def _guard(self, journey: Journey, steps: Records) -> None:
        """Note what could block these steps, which are clear now."""
        interest = self.interest
        roads = steps["link"][steps["link"] >= 0] >> 1
        if interest.roads is not None:
            interest.roads = np.concatenate([interest.roads, roads])
            interest.bins = interest.bins | as_set(journey.network.road_bin[roads])
        if self._is_moving:
            delay = safe_delay(journey.obstacles, steps, len(journey.constraints.weather.rules))
            interest.wake_by(journey.depart + (delay if len(roads) else 1))
