"""Every field of OSRM's replies, with our own, for the OpenAPI document. Units are metres and seconds."""

from typing import Literal, NotRequired

from typing_extensions import TypedDict

from streamroute.messages.replies import LineString, Obstacle, Time, Wait
from streamroute_services.gateway.osrm.errors import Code

_Geometry = str | LineString
_Table = list[list[float | None]]


class OsrmFailure(TypedDict):
    """`NoSegment` may have a `reason`, and `NoRoute` may say what blocks the trip and when to leave."""

    code: Code
    message: str
    reason: NotRequired[str]
    blocked_by: NotRequired[list[Obstacle]]
    leave_at: NotRequired[Time]


class OsrmRefusal(TypedDict):
    """The gateway's own errors, such as `Unauthorized`, `Forbidden`, `Timeout` and `Overloaded`."""

    code: str
    message: str


class OsrmWaypoint(TypedDict):
    """`location` is longitude and latitude, and `distance` is from the coordinate given."""

    location: list[float]
    name: str
    distance: float
    hint: NotRequired[str]


class OsrmRoad(OsrmWaypoint):
    nodes: list[int]


class OsrmTracepoint(OsrmWaypoint):
    matchings_index: int
    waypoint_index: int | None
    alternatives_count: int


class OsrmManeuver(TypedDict):
    type: str
    modifier: NotRequired[str]
    exit: NotRequired[int]
    location: list[float]
    bearing_before: int
    bearing_after: int


OsrmIntersection = TypedDict(
    "OsrmIntersection",
    {
        "location": list[float],
        "bearings": list[int],
        "entry": list[bool],
        "in": NotRequired[int],
        "out": NotRequired[int],
    },
)


class _Totals(TypedDict):
    distance: float
    duration: float
    weight: float
    wait: float


class OsrmStep(_Totals):
    """Its `wait` comes before the drive, and counts in its `duration`."""

    geometry: _Geometry
    maneuver: OsrmManeuver
    intersections: list[OsrmIntersection]
    name: str
    ref: NotRequired[str]
    destinations: NotRequired[str]
    mode: Literal["driving", "ferry"]
    driving_side: Literal["left", "right"]


class OsrmMetadata(TypedDict):
    datasource_names: list[str]


class OsrmAnnotation(TypedDict, total=False):
    distance: list[float]
    duration: list[float]
    weight: list[float]
    speed: list[float]
    nodes: list[int]
    datasources: list[int]
    metadata: OsrmMetadata


class OsrmLeg(_Totals):
    steps: list[OsrmStep]
    summary: str
    geometry: NotRequired[_Geometry]
    annotation: NotRequired[OsrmAnnotation]


class _Drive(_Totals):
    legs: list[OsrmLeg]
    weight_name: Literal["duration"]
    geometry: NotRequired[_Geometry]
    depart: Time
    arrive: Time
    waits: list[Wait]


class OsrmRoute(_Drive):
    """With a `wait` above 0 it is clear only if its `waits` are kept. They count in its `duration`."""

    margin_kept: NotRequired[bool]


class OsrmMatching(_Drive):
    confidence: float


class _Ok(TypedDict):
    code: Literal["Ok"]
    warnings: NotRequired[list[str]]


class OsrmRouteReply(_Ok):
    routes: list[OsrmRoute]
    waypoints: NotRequired[list[OsrmWaypoint]]


class OsrmTableReply(_Ok):
    """A row for each source; null where there is no route. `waits` count in `durations`."""

    durations: NotRequired[_Table]
    distances: NotRequired[_Table]
    waits: NotRequired[_Table]
    sources: NotRequired[list[OsrmWaypoint]]
    destinations: NotRequired[list[OsrmWaypoint]]


class OsrmNearestReply(_Ok):
    """For several coordinates, `waypoints` has a list of roads, or a failure, for each."""

    waypoints: NotRequired[list[OsrmRoad] | list[list[OsrmRoad] | OsrmFailure]]


class OsrmMatchReply(_Ok):
    matchings: list[OsrmMatching]
    tracepoints: NotRequired[list[OsrmTracepoint | None]]


REPLIES = {
    "route": OsrmRouteReply,
    "table": OsrmTableReply,
    "nearest": OsrmNearestReply,
    "match": OsrmMatchReply,
}
