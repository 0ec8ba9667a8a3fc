"""One handler for each type of query."""

from streamroute.engine.answers.changing_costs import stormy_roads
from streamroute.engine.answers.handlers import TYPES, parse_query
from streamroute.engine.answers.movements import in_zone
from streamroute.engine.answers.nearest import within
from streamroute.engine.answers.presets import PRESET_VARIABLES, with_presets
from streamroute.engine.answers.reasons import obstacles_on
from streamroute.engine.answers.request import Request, WatchedTrip
from streamroute.engine.answers.route import route_reply
from streamroute.engine.answers.trips import open_journey, out_of_time
