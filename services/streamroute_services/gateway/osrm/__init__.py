"""OSRM's HTTP API, as a translation to and from bus queries."""

from streamroute_services.gateway.osrm.endpoint import MAX_URL_BYTES, OsrmApi, is_osrm, osrm_refusal
from streamroute_services.gateway.osrm.parameters import parameters
from streamroute_services.gateway.osrm.replies import REPLIES, OsrmFailure, OsrmRefusal
