"""The reply with the status `ok`, for each type of query."""

from typing import Any, Literal, NotRequired

from typing_extensions import TypedDict

from streamroute.messages.replies.routes import (
    Alternative,
    Assumed,
    LineString,
    MatchedRoute,
    PlanePath,
    Point,
    Route,
    SafestRoute,
    Shares,
    Snapped,
    Time,
)


class AnyReply(TypedDict):
    id: str | None
    warnings: NotRequired[list[str]]
    assumed: NotRequired[Assumed]
    lag_s: NotRequired[float]
    instance: NotRequired[str]


class _Ok(AnyReply):
    status: Literal["ok"]


class _Proved(_Ok):
    optimal: bool
    lower_bound_s: NotRequired[float]


class RouteReply(_Proved):
    routes: list[Route]
    leave_at: NotRequired[Time]


class AlternativesReply(_Proved):
    routes: list[Alternative]
    diversity: float


class Departure(TypedDict):
    depart: Time
    duration_s: float | None
    optimal: bool
    lower_bound_s: NotRequired[float]
    arrive: NotRequired[Time]
    forecast_coverage: NotRequired[float]
    margin_kept: NotRequired[bool]


class DeparturesReply(RouteReply):
    departures: list[Departure]
    best: Departure


class SafestPathReply(_Ok):
    optimal: bool
    lower_bound_m: NotRequired[float]
    routes: list[SafestRoute] | list[PlanePath]


class Period(TypedDict):
    start: Time
    end: Time


_Ends = TypedDict("_Ends", {"from": str, "to": str})


class BlockedRoad(_Ends, Period):
    street: str | None
    blocked: list[Period]


class Hazard(TypedDict):
    type: Literal["Feature"]
    geometry: LineString
    properties: BlockedRoad


class Hazards(TypedDict):
    type: Literal["FeatureCollection"]
    features: list[Hazard]


class HazardsReply(_Ok):
    hazards: Hazards
    truncated: bool


class MultiPolygon(TypedDict):
    type: Literal["MultiPolygon"]
    coordinates: list[list[list[list[float]]]]


class Reach(TypedDict):
    max_duration_s: float


class Isochrone(TypedDict):
    type: Literal["Feature"]
    geometry: MultiPolygon
    properties: Reach


class Isochrones(TypedDict):
    type: Literal["FeatureCollection"]
    features: list[Isochrone]


class IsochroneReply(_Ok):
    depart: Time
    isochrones: Isochrones
    snapped: list[Snapped]


class MatchedFix(TypedDict):
    place: Point
    moved_m: float
    edge: list[str]
    street: str | None
    route: int


class MatchReply(_Ok):
    fixes: list[MatchedFix | None]
    routes: list[MatchedRoute]


class ForecastValue(TypedDict):
    source: str
    value: float
    unit: str | None
    confidence: float
    issued: Time
    members: NotRequired[dict[str, float]]


class ForecastReply(_Ok):
    time: Time
    values: list[ForecastValue]


class _OfManyTrips(_Ok):
    optimal: NotRequired[bool]
    conditions_at: NotRequired[Time]


class SnappedSides(TypedDict):
    sources: list[Snapped]
    targets: list[Snapped]


class MatrixReply(_OfManyTrips):
    durations_s: NotRequired[list[list[float | None]]]
    distances_m: NotRequired[list[list[float | None]]]
    waits_s: NotRequired[list[list[float | None]]]
    snapped: SnappedSides


class NearRoad(TypedDict):
    place: Point
    moved_m: float
    edge: list[str]
    street: str


class SnapReply(_Ok):
    roads: list[list[NearRoad]]


class NearVehicle(TypedDict):
    id: str
    duration_s: NotRequired[float]
    distance_m: NotRequired[float]
    forecast_coverage: NotRequired[float]
    margin_kept: NotRequired[bool]


class NearestReply(_OfManyTrips):
    vehicles: list[NearVehicle]
    truncated: bool
    snapped: list[Snapped]


class PairsReply(_Ok):
    pairs: list[list[str]]
    truncated: bool


class PositionReply(_Ok):
    time: Time
    last_fix: Time
    basis: Literal["recorded", "expected"]
    tags: list[str]
    place: Point
    off_map: bool
    road_place: NotRequired[Point]
    accuracy_m: NotRequired[float]
    label: NotRequired[str]
    node: NotRequired[str]
    edge: NotRequired[list[str]]
    street: NotRequired[str | None]


class Visit(TypedDict):
    enters: Time
    leaves: Time


class Visitor(Visit):
    id: str
    visits: list[Visit]


class InRegionReply(_Ok):
    vehicles: list[Visitor]
    truncated: bool


class Encounter(TypedDict):
    id: str
    time: Time
    place: Point


class EncountersReply(_Ok):
    vehicles: list[Encounter]
    truncated: bool


class InterceptReply(_Ok):
    time: Time
    place: Point
    routes: list[Route]


class UnwatchReply(_Ok):
    watch: str


class _Layer(_Ok):
    bounds: list[float]


class RoadsLayer(_Layer):
    unit: float
    points: list[int]
    counts: list[int]
    speeds_kmh: list[int]
    truncated: bool


class VehiclesLayer(_Layer):
    now: Time
    revision: int
    ids: list[str]
    points: list[float]
    total: int


class WeatherLayer(_Layer):
    side: int
    unit: str | None
    values: list[float | None]


class Disc(TypedDict):
    center: Point
    radius_m: float


class DrawnZone(TypedDict):
    set: str
    id: str
    circle: NotRequired[Disc]
    geometry: NotRequired[dict[str, Any]]


class ZonesLayer(_Layer):
    zones: list[DrawnZone]
    truncated: bool


class SpeedsLayer(RoadsLayer):
    percent: list[int]
    sent: list[int]


class ClosuresLayer(_Layer):
    ids: list[str]
    truncated: bool


class VehicleTrip(TypedDict):
    vehicle: str
    watch: str | None
    state: Literal["no_route", "error", "margin_lost", "forecast_gaps", "held_up", "clear", "unwatched"]
    error_code: NotRequired[str]
    stops: NotRequired[list[Point]]
    arrive: NotRequired[Time]
    arrive_range: NotRequired[list[Time]]
    waits_until: NotRequired[list[Time]]
    geometry: NotRequired[LineString]


class TripsLayer(_Layer):
    trips: list[VehicleTrip]
    total: int
    at_risk: int


class NetworkSummary(TypedDict):
    format: int
    nodes: int
    roads: int
    geographic: bool
    bounds: list[float]
    keywords: list[str]
    labels: dict[str, dict[str, Any]]
    time_zone: NotRequired[str]
    drives_on_left: NotRequired[bool]
    containers: NotRequired[dict[str, int]]


class HeldForecast(Period):
    source: str
    variable: str
    unit: str | None
    sites: int
    members: int
    issued: Time


class LearnedSpeeds(TypedDict):
    links: int
    until: Time | None
    spread: Shares


class Holdings(TypedDict):
    now: Time
    network: NetworkSummary
    forecast_hours: float
    forecasts: list[HeldForecast]
    vehicles: int
    vehicles_off_map: int
    watches: int
    zones: dict[str, int]
    road_changes: int
    sent_speeds: int
    learned_speeds: NotRequired[LearnedSpeeds]


class StatusReply(_Ok, Holdings):
    pass


ANSWERS: dict[str, tuple[Any, ...]] = {
    "route": (RouteReply,),
    "departures": (DeparturesReply,),
    "alternatives": (AlternativesReply,),
    "k_shortest": (RouteReply,),
    "safest_path": (SafestPathReply,),
    "isochrone": (IsochroneReply,),
    "hazards": (HazardsReply,),
    "forecast": (ForecastReply,),
    "match": (MatchReply,),
    "snap": (SnapReply,),
    "matrix": (MatrixReply,),
    "nearest": (NearestReply,),
    "within": (NearestReply,),
    "pairs": (PairsReply,),
    "position": (PositionReply,),
    "in_region": (InRegionReply,),
    "encounters": (EncountersReply,),
    "shared_waypoints": (PairsReply,),
    "intercept": (InterceptReply,),
    "unwatch": (UnwatchReply,),
    "map": (RoadsLayer, VehiclesLayer, WeatherLayer, ZonesLayer, SpeedsLayer, ClosuresLayer, TripsLayer),
    "status": (StatusReply,),
}
"""A `watch` gives a `WatchReply`."""
