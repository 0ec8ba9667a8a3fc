"""A route, and the parts that replies share with it."""

from typing import Any, Literal, NotRequired

from typing_extensions import TypedDict

Time = str


class LatLon(TypedDict):
    lat: float
    lon: float


class XY(TypedDict):
    x: float
    y: float


class MovedLatLon(LatLon):
    moved_m: float


class MovedXY(XY):
    moved_m: float


Point = LatLon | XY
Snapped = MovedLatLon | MovedXY


class LineString(TypedDict):
    type: Literal["LineString"]
    coordinates: list[list[float]]


class Shares(TypedDict):
    """Of a route's planned time."""

    early: float
    late: float


class Wait(TypedDict):
    node: str | None
    place: Point
    start: Time
    duration_s: float


class Worst(TypedDict):
    """One rule's worst value on a route; null if it has none."""

    variable: str
    value: float | None
    unit: NotRequired[str | None]
    source: NotRequired[str]
    place: NotRequired[Point]
    time: NotRequired[Time]


class _Cause(TypedDict, total=False):
    variable: str
    above: float
    below: float
    unit: str
    probability: float
    source: str
    forecast_ends: bool
    keyword: str
    limit: str
    value: float
    condition: str
    set: str
    id: str
    index: int


class Obstacle(_Cause):
    """Beside its `cause` stand the fields that name the rule, closure, zone or area."""

    cause: Literal[
        "weather", "no_forecast", "keyword", "vehicle_limit", "schedule", "closure", "zone", "area"
    ]
    place: Point
    street: str | None
    time: Time
    until: Time | None


class Detour(TypedDict):
    time_lost_s: float
    avoided: list[Obstacle]


class ProfilePart(TypedDict):
    start: Time
    wait_s: float
    end: Time
    distance_m: float
    values: list[float | None]


class Maneuver(TypedDict):
    type: str
    modifier: NotRequired[str]
    exit: NotRequired[int]
    location: Point
    bearing_before: int
    bearing_after: int


class Step(TypedDict):
    instruction: str
    type: str
    modifier: str | None
    exit: int | None
    maneuver: Maneuver
    name: str
    ref: str
    destinations: str
    mode: Literal["driving", "ferry"]
    distance_m: float
    duration_s: float
    time: Time
    leg: int
    geometry_range: list[int]


class Segments(TypedDict):
    """One entry for each two neighbouring points of the line."""

    edges: list[list[str | None]]
    distances_m: list[float]
    durations_s: list[float]
    waits_s: list[float]


class Drive(TypedDict):
    duration_s: float
    distance_m: float
    depart: Time
    arrive: Time
    waits: list[Wait]
    streets: list[str]
    geometry: LineString
    snapped: list[Snapped]
    steps: NotRequired[list[Step]]
    nodes: NotRequired[list[str]]
    segments: NotRequired[Segments]


class MatchedRoute(Drive):
    confidence: float


class Route(Drive):
    arrive_range: list[Time]
    forecast_coverage: float
    worst: list[Worst]
    margin_kept: NotRequired[bool]
    slack: NotRequired[Shares]
    detour: NotRequired[Detour]
    last_known_hazards: NotRequired[list[Obstacle]]
    warnings: NotRequired[list[str]]
    profile: NotRequired[list[ProfilePart]]
    end_streets: NotRequired[list[str]]


class Alternative(Route):
    stretch: float
    via_node_fraction: float | None
    chain_cost_fraction: float | None


class SafestRoute(Route):
    unsafe_m: float
    cost_m: float


class PlanePath(TypedDict):
    distance_m: float
    unsafe_m: float
    zones: list[str]
    geometry: LineString


class Assumed(TypedDict, total=False):
    """The query's fields that its `vehicle_type` filled in."""

    wait: bool
    unknown: str
    margin: Shares
    weather: list[dict[str, Any]]
    slowdowns: list[dict[str, Any]]
