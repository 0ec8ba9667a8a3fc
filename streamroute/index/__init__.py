"""What is computed once per network to make queries fast."""

from streamroute.index.assembly import assemble
from streamroute.index.bins import ALL_BINS, BIN_WORDS, NO_BINS, as_set, meeting
from streamroute.index.mainland import Mainland, Role
from streamroute.index.network import Network, arc_weights, link_weights, times_without
from streamroute.index.profiles import Profile, Profiles
from streamroute.index.road_choice import SURE, RoadSearch, choose_road
from streamroute.index.rules import VehicleRules
from streamroute.index.snapping import Snapped, Snapper, coordinates, spot_at, wrong_coordinates
