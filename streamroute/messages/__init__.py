"""The wire contract: what may be sent, in which units, within which limits."""

from streamroute.messages import limits
from streamroute.messages.catalogue import QUERY_MODELS
from streamroute.messages.codec import (
    brief,
    check_size,
    collector_paused,
    decode,
    encode,
    suggestion,
    update_items,
    validate,
)
from streamroute.messages.fleet_queries import (
    EncountersQuery,
    InRegionQuery,
    InterceptQuery,
    MatrixQuery,
    NearestQuery,
    PairsQuery,
    PositionQuery,
    SharedWaypointsQuery,
    WithinQuery,
)
from streamroute.messages.geojson import parts
from streamroute.messages.isochrone_queries import IsochroneQuery
from streamroute.messages.limits import MIN_STEP_S, TEXT_LENGTH
from streamroute.messages.map_queries import MapQuery
from streamroute.messages.match_queries import TRACE_FIXES, MatchQuery
from streamroute.messages.outcomes import Reply, UpdateResult, error_reply, id_of, rejection
from streamroute.messages.queries import (
    Algorithm,
    DeparturesQuery,
    DrivingQuery,
    ForecastQuery,
    HazardsQuery,
    ObstacleQuery,
    PaceMargin,
    Period,
    Query,
    RouteQuery,
    RoutingQuery,
    Rule,
    Slowdown,
    StatusQuery,
    Stop,
    TripQuery,
    VehicleQuery,
)
from streamroute.messages.safest_queries import SafestPathQuery
from streamroute.messages.snap_queries import SnapQuery
from streamroute.messages.units import DEFAULT_UNITS, canonical_unit, convert, tidy
from streamroute.messages.updates import (
    UPDATE_MODELS,
    Coordinates,
    Forecast,
    ForecastPoint,
    Position,
    RoadsUpdate,
    Temporary,
    Track,
    UpdateKind,
    ZoneUpdate,
)
from streamroute.messages.values import (
    Lenient,
    Located,
    Place,
    PlainName,
    Text,
    check_issued,
    format_time,
    is_plain_name,
    number_as_text,
    parse_time,
    to_ms,
)
from streamroute.messages.via_queries import AlternativesQuery, KShortestQuery
from streamroute.messages.watch_queries import UnwatchQuery, WatchQuery
