"""Where vehicles are, and questions about them by road."""

import warnings

from streamroute.fleet.distance_index import UNITS, DistanceIndex
from streamroute.fleet.distances import DistanceOracle
from streamroute.fleet.fleet import DOUBTED_AHEAD_MS, Fleet, off_map_error
from streamroute.fleet.matching import NO_TIME, OFF_MAP_M
from streamroute.fleet.matrix import Closed, cost_matrix
from streamroute.fleet.meetings import first_meetings
from streamroute.fleet.motion import BY_ROAD, PIECE, Interval
from streamroute.fleet.nearest import FleetPositions, NearestCriteria
from streamroute.fleet.plain_fixes import plain_fix_reader
from streamroute.fleet.records import spot_of
from streamroute.fleet.regions import (
    candidates,
    off_road_candidates,
    off_road_in,
    roads_leading_to,
    roads_near,
    touching,
    visits,
)
from streamroute.fleet.screening import COARSE_M
from streamroute.fleet.snapshot import Snapshot
from streamroute.fleet.traces import TRACE_FIX, MatchedPart, match_trace

# A vehicle's record starts like a spot's on purpose, so that one compiled function serves both.
warnings.filterwarnings("ignore", message=r".*Record\(node.* has been considered a subtype")
