"""Road networks as flat arrays, their importers and their stored form."""

from streamroute.network.access import BANNED_TURN, Passage, RoadKind
from streamroute.network.graph import EITHER_WAY, SPOT, UNREACHABLE, Copies, Graph, Roads, Shapes, Spot
from streamroute.network.line_text import BYTES_A_POINT, write_line
from streamroute.network.offsets import measure_offsets
from streamroute.network.roadmap import STANDARD_KEYWORDS, Progress, RoadMap, Sign, TurnRestriction
from streamroute.network.rules import Access
from streamroute.network.schedules import clock_settings, closed_times, describe_schedule
from streamroute.network.shapes import (
    extend_line,
    fill_fractions,
    may_leave,
    metres_per_unit,
    on_link,
    point_at,
)
from streamroute.network.spans import AGAINST, ALONG, NO_SPANS, SPAN, STANDING, Spans
from streamroute.network.spool import Spool
from streamroute.network.store import Stored, read_arrays, verify_all, write_arrays
from streamroute.network.turns import TurnGraph, turn_graph
from streamroute.network.vehicles import VEHICLE_TYPES, TurnCosts, Vehicle
