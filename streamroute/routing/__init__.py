"""Searches that keep clear of obstacles."""

from streamroute.routing.blockers import BLAME, BY_CHECK, BY_KIND, BY_SPAN, blame, blocked_times, mark_stormy
from streamroute.routing.bounds import Bounds, period_for
from streamroute.routing.constraints import NO_MARGIN, Constraints, Margin
from streamroute.routing.course import Course, CourseCheck
from streamroute.routing.direct import DirectRouter
from streamroute.routing.journey import LONGEST_TRIP_MS, Journey
from streamroute.routing.leeway import arrival_at
from streamroute.routing.measures import WORST, find_worst, flagged_steps, line_of
from streamroute.routing.metrics import MetricCache
from streamroute.routing.outlook import safe_delay
from streamroute.routing.planner import leaving_later, plan, plan_or_turn_round
from streamroute.routing.reach import has_gaps, reached_from, reaching
from streamroute.routing.result import BlockedAt, SearchResult, Verdict
from streamroute.routing.search import is_steady
from streamroute.routing.shortest_path import shortest_steps
from streamroute.routing.step_metrics import StepMetrics
from streamroute.routing.summary import Summary
from streamroute.routing.timing import has_waits, leaves_at, waits, waits_until
from streamroute.routing.trip import STEP, Trip, Way, arrival, copy_steps, lay_hops
from streamroute.routing.unhindered import shortest_route, unhindered_route
from streamroute.routing.workspace import Workspace
