"""A watched route. It is kept for as long as it is clear and nothing is clearly better.

Invariants:

1. The subscriber holds `reported.route`, through errors too, until it is sent another or is told that it
   is blocked. That route is the one checked, never one that was found but not sent.
2. Silence means that it is clear for a departure now, from the vehicle's place, with no waits but those
   that were sent. Off the route, that goes for each way in which the vehicle may take it up again. If it
   kept its margin, what is left of it on the route still keeps nine tenths.
3. Only what is sent replaces `reported`. The vehicle's progress is a fact, and is noted in place.
4. `passed` never falls, even when the watch is renewed with the same places.
5. A look starts with an interest in every bin. Only a route that no other could replace narrows it, to
   every road that the subscriber may drive. A wake-up comes before the clock alone could block them.
6. Such a route at the map's speeds, with its vehicle on it and a forecast all along, is a `Course`. While
   that stays clear and covered, no change of obstacles can give a look anything to tell.
"""

from contextlib import suppress

import numpy as np

from streamroute.arrays import Records
from streamroute.engine.answers import (
    Request,
    WatchedTrip,
    obstacles_on,
    open_journey,
    out_of_time,
    route_reply,
)
from streamroute.engine.watches.held_route import HeldRoute
from streamroute.engine.watches.route_judge import Finding, RouteJudge
from streamroute.engine.watches.route_report import RouteReport, SentRoute
from streamroute.engine.watches.screen import Screen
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
from streamroute.messages import Reply, RouteQuery, to_ms
from streamroute.network import Spot
from streamroute.routing import (
    NO_MARGIN,
    Constraints,
    Course,
    CourseCheck,
    Journey,
    Verdict,
    arrival,
    copy_steps,
    has_waits,
    safe_delay,
    unhindered_route,
)


def _is_on_route(journey: Journey, finding: Finding) -> bool:
    """If so, the steps found are what is left of the held route, and the next look finds them too."""
    return len(finding.drives) <= 1 and not journey.has_turned_round


class RouteWatch(StandingQuery):
    query: RouteQuery
    report_type = RouteReport
    reported: RouteReport

    @property
    def progress(self) -> int:
        return self.reported.passed

    def trip(self) -> WatchedTrip | None:
        told = self.reported
        if not (vehicle := self.query.origin.vehicle):
            return None
        trip = WatchedTrip(self.terms.id, vehicle, told.error, bool(told.is_hindered))
        if not (sent := told.route):
            return trip
        return trip._replace(
            steps=sent.steps, depart=sent.depart, has_gaps=sent.has_gaps, keeps_margin=sent.keeps_margin
        )

    def renew(self, earlier: StandingQuery) -> None:
        if isinstance(earlier, RouteWatch) and earlier.query.places() == self.query.places():
            self.reported = RouteReport(passed=earlier.reported.passed)

    def look(self, request: Request) -> list[Reply]:
        query = self.query
        if query.straight_on or any(stop.is_directed for stop in (query.origin, *query.via, query.to)):
            raise InputError("a watch cannot keep to heading_deg, side or straight_on")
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
            finding = self._judge.judge(journey, held)
            changes = [self._tell(journey, finding, ahead, warnings)] if finding.event else []
            if changes and query.origin.vehicle and ahead.via and (sent := self._held(request)):
                # A via where the vehicle stands is passed now, and not only if another look finds it there.
                self._follow(sent, journey.stops[0])
            self._look_ahead(journey, finding, now)
            if (steps := finding.found.steps) is None:
                return changes
            if _is_on_route(journey, finding):
                self.interest.course = self._course(journey, steps)
            else:
                for drive in finding.drives:
                    self._guard(request, journey, drive.on(journey))
            self._guard(request, journey, steps)
        return changes

    def is_spared(self, screen: Screen) -> bool:
        if (course := self.interest.course) is None:
            return False
        self.take_presets(screen.request)
        depart = self._depart(screen.request.now_ms)
        return self._keeps(course, screen.check_for(self.query, depart), depart)

    def failed(self, request: Request, error: InputError) -> list[Reply]:
        """The held route is still checked, against whatever is known."""
        self.interest.course = None
        changes = super().failed(request, error)
        self.interest.bins = ALL_BINS
        self.interest.roads = None
        if not (held := self._held(request)):
            return changes
        passed = self.reported.passed
        stops = held.sent.stops[passed - held.sent.first_leg :]
        stops[0] = held.spot(self._judge.marks(held)[0]) or stops[0]
        with request.world.workspace() as workspace:
            depart = self._depart(request.now_ms)
            journey = Journey(
                workspace, stops, self._known_constraints(request, depart), depart, request.deadline
            )
            for steps in (drive.on(journey) for drive in self._judge.drives(held)):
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

    @property
    def _judge(self) -> RouteJudge:
        return RouteJudge(self.query, self.reported, self._threshold_ms, is_first_look=not self.ends_ms)

    def _held(self, request: Request) -> HeldRoute | None:
        sent = self.reported.route
        return HeldRoute(request.world.network, sent, self.terms.threshold_m) if sent else None

    def _follow(self, held: HeldRoute, spot: Spot) -> None:
        told = self.reported
        if mark := held.find(spot, told.passed):
            told.passed = held.leg(mark)
            told.marks = [mark]
        else:
            told.marks = [held.nearest(spot, told.passed), self._judge.marks(held)[-1]]

    def _is_quiet_between_searches(self, request: Request, journey: Journey, held: HeldRoute | None) -> bool:
        """A hindered route seeks a better way by the clock, however often it is looked at.

        Only silence may rest on that earlier moment, and only if the held route is clear at this one.
        """
        told = self.reported
        now = request.now_ms
        if not told.is_hindered or told.at is None or told.error:
            return False
        searched = max(told.at, now - now % RETRY_MS)
        if self._depart(searched) >= journey.depart:
            return False
        earlier = journey.leaving_at(self._depart(searched), journey.halfway)
        finding = self._judge.judge(earlier, held)
        ways = [drive.on(journey) for drive in finding.drives]
        if finding.event or not all(journey.is_clear(steps) for steps in ways):
            return False
        if held and ways and self._judge.has_lost_margin(journey, held, ways[0]):
            return False
        self._look_ahead(earlier, finding, searched)
        if told.at is None:
            # No retry will follow, and this moment has not been judged.
            self.interest.wake_by(now)
        for steps in ways:
            self._guard(request, journey, steps)
        return True

    def _tell(self, journey: Journey, finding: Finding, query: RouteQuery, warnings: list[str]) -> Reply:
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
            measure = self._judge.measure(journey, steps)
            has_gaps = journey.forecast_coverage(steps) < 1
            sent = steps, list(journey.stops), told.passed, journey.depart, measure, has_gaps
            told.route = SentRoute(*sent, journey.keeps_margin(steps))
            if not found.is_direct:
                told.blocks = (self.reported.blocks or 0) + (finding.event == "blocked")
        self.reported = told
        return change

    def _look_ahead(self, journey: Journey, finding: Finding, now: int) -> None:
        """Note what could bring a better way, or move the arrival."""
        told = self.reported
        found = finding.found
        steps = found.steps
        fastest = unhindered_route(journey)
        told.is_hindered = may_improve = True
        if steps is not None and fastest is not None:
            is_makeshift = has_waits(steps, journey.depart) or bool(
                told.route and not told.route.keeps_margin
            )
            lost_ms = arrival(steps) - arrival(fastest)
            told.is_hindered = may_improve = is_makeshift or lost_ms > self._threshold_ms
            if not is_makeshift and _is_on_route(journey, finding) and not journey.constraints.times.vary:
                # Neither time moves with the clock, so a detour that loses too little is kept for good.
                may_improve = lost_ms > self._judge.least_gain(journey, steps)
        told.at = now if may_improve else None
        if steps is None or may_improve:
            is_still = journey.constraints.last_change < journey.depart and (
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

    def _course(self, journey: Journey, steps: Records) -> Course | None:
        """`steps` are what is left of the held route."""
        sent = self.reported.route
        if not sent or sent.has_gaps or self.interest.roads is None:
            return None
        if journey.constraints.times.vary or arrival(steps) == journey.depart:
            return None
        return Course(copy_steps(steps[:1]), sent.steps[len(sent.steps) - len(steps) + 1 :])

    def _keeps(self, course: Course, check: CourseCheck, depart: int) -> bool:
        """Whether it is clear and covered for sure. If so, wake before the clock alone could change that."""
        interest = self.interest
        if check.constraints.times.vary:
            return False
        latest = max(depart, interest.wake_ms - 1) if self._is_moving else depart
        margin = RouteJudge.least_margin(check.constraints) or NO_MARGIN
        doubt = check.first_doubt(course, (depart, latest), margin)
        if doubt > depart and self._is_moving:
            interest.wake_by(doubt)
        return doubt > depart

    def _guard(self, request: Request, journey: Journey, steps: Records) -> None:
        """Note what could block these steps, which are clear now."""
        interest = self.interest
        roads = steps["link"][steps["link"] >= 0] >> 1
        if interest.roads is not None:
            interest.roads = np.concatenate([interest.roads, roads])
            interest.bins = interest.bins | request.world.fleet.bins.of_roads(roads)
        if not self._is_moving:
            return
        constraints = journey.constraints
        if len(roads) and not has_waits(steps, journey.depart):
            check = CourseCheck(journey.workspace, constraints)
            if self._keeps(Course(steps[:1], steps[1:]), check, journey.depart):
                return
        least = RouteJudge.least_margin(constraints)
        delay = safe_delay(journey, steps, least.late if least and journey.is_clear(steps, least) else 0.0)
        interest.wake_by(journey.depart + (delay if len(roads) else 1))
