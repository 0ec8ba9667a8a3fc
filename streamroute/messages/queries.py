"""What clients ask."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from streamroute.messages import limits
from streamroute.messages.geojson import Area, Areas
from streamroute.messages.values import Count, Number, Place, PlainName, Strict, Switch, Text, Time

Algorithm = Literal["auto", "hierarchy", "pivots", "dijkstra", "containers"]
_Limit = Annotated[Number, Field(ge=-limits.FORECAST_VALUE, le=limits.FORECAST_VALUE)]


class Rule(Strict):
    """Weather that blocks a road: `variable` strictly `above` or `below` a limit."""

    variable: Text
    above: _Limit | None = None
    below: _Limit | None = None
    unit: Text | None = Field(None, description="Default: the variable's own.")
    probability: Number = Field(0.5, ge=0.0001, le=1, description="This chance or more counts.")

    @model_validator(mode="after")
    def _one_side(self) -> Self:
        if (self.above is None) == (self.below is None):
            raise ValueError("give exactly one of above and below")
        return self


class Slowdown(Rule):
    """While either end of a road breaks the rule, the speed there is multiplied by `factor`."""

    factor: Number = Field(gt=0, le=1, description="Of several, the lowest holds.")


class PaceMargin(Strict):
    """A route must be clear at every steady pace from `1 - early` to `1 + late` times its plan's."""

    early: Number = Field(0, ge=0, le=1)
    late: Number = Field(0, ge=0, le=10)


class Stop(Place):
    """A place that may also say in which direction it is passed."""

    heading_deg: Number | None = Field(
        None, ge=0, le=360, description="Clockwise from north. Takes the nearest road that runs that way."
    )
    heading_within_deg: Number = Field(45, ge=0, le=180)
    side: Literal["curb", "opposite"] | None = Field(
        None, description="Where the place must lie on a two-way road: on the driving side, or across."
    )

    @property
    def is_directed(self) -> bool:
        return self.heading_deg is not None or self.side is not None

    @model_validator(mode="after")
    def _has_coordinates(self) -> Self:
        if self.is_directed and (self.node or self.vehicle):
            raise ValueError("heading_deg and side go with coordinates, not with a node or a vehicle")
        return self


class Query(Strict):
    """Every query has these fields."""

    id: Text
    type: str
    reply_to: PlainName = Field("default", description="The reply goes to `replies/<reply_to>`.")
    timeout_s: Number | None = Field(None, gt=0, le=limits.TIMEOUT_S, description="How long to search.")
    max_snap_m: Number = Field(
        limits.SNAP_M, gt=0, le=limits.RADIUS_M, description="How far from a road a place may be."
    )


class VehicleQuery(Query):
    vehicle_type: Literal["car", "van", "truck"] | None = Field(
        None, description="Picks the access rules, the speeds, the size and practical defaults."
    )
    height_m: Number | None = Field(None, gt=0, le=100, description="Each size overrides the type's.")
    width_m: Number | None = Field(None, gt=0, le=100)
    length_m: Number | None = Field(None, gt=0, le=1_000)
    weight_t: Number | None = Field(None, gt=0, le=10_000)
    axle_load_t: Number | None = Field(None, gt=0, le=1_000)
    hazmat: Switch = Field(False, description="The vehicle carries hazardous goods.")


class ObstacleQuery(VehicleQuery):
    avoid: list[Text] = Field(
        default_factory=list, max_length=limits.KEYWORDS, description="Keywords of roads to keep off."
    )
    avoid_zones: list[Text] = Field(
        default_factory=list, max_length=limits.KEYWORDS, description="Sets of zones to keep out of."
    )
    avoid_areas: Areas | None = Field(
        None, description="Polygons to keep out of: one, a list or a collection."
    )
    weather: list[Rule] = Field(default_factory=list, max_length=limits.RULES)
    unknown: Literal["allow", "avoid", "persist"] = Field(
        "allow", description="Where there is no forecast: drive, keep off, or hold the last known value."
    )


class DrivingQuery(ObstacleQuery):
    slowdowns: list[Slowdown] = Field(default_factory=list, max_length=limits.RULES)
    margin: PaceMargin | None = None


class Period(Strict):
    start: Time | None = Field(None, description="Default: now.")
    end: Time | None = None

    @model_validator(mode="after")
    def _ends_later(self) -> Self:
        if self.start is not None and self.end is not None and self.end < self.start:
            raise ValueError("end must not be before start")
        return self


class TripQuery(DrivingQuery):
    origin: Place = Field(alias="from")
    to: Place
    via: list[Place] = Field(
        default_factory=list, max_length=limits.VIAS, description="Places to pass, in this order."
    )
    depart: Time | None = Field(None, description="Default: now.")
    nodes: Switch = Field(False, description="Add the route's node ids.")
    steps: Switch = Field(False, description="Add turn-by-turn directions.")
    segments: Switch = Field(False, description="Add the length and time between the line's points.")
    end_streets: Switch = Field(False, description="Add the names of the first and the last road.")
    profile: Switch = Field(False, description="Add the worst weather on each part of the route.")

    def places(self) -> dict[str, Place]:
        """In driving order, by the name of their field."""
        return {
            "from": self.origin,
            **{f"via[{i}]": place for i, place in enumerate(self.via)},
            "to": self.to,
        }


class RoutingQuery(TripQuery):
    origin: Stop = Field(alias="from")
    to: Stop
    via: list[Stop] = Field(  # type: ignore[assignment]
        default_factory=list, max_length=limits.VIAS, description="Places to pass, in this order."
    )
    straight_on: Switch = Field(False, description="Do not turn round at a via that lies within a road.")
    wait: Switch = Field(False, description="Let the vehicle stand and wait where that is safe.")
    algorithm: Algorithm = Field("auto", description="All give the same answer; `auto` is the fastest.")


class RouteQuery(RoutingQuery):
    """The fastest route that meets no obstacle at the time the vehicle gets there."""

    type: Literal["route"]


class DeparturesQuery(Period, RoutingQuery):
    """The trip's time for each departure from `start` to `end` (default: six hours on), and the best."""

    type: Literal["departures"]
    step_s: Number = Field(900, ge=1, le=limits.MAX_STEP_S)


class HazardsQuery(Period, ObstacleQuery):
    """The roads that are blocked at some time from `start` to `end` (default: the whole forecast)."""

    type: Literal["hazards"]
    geometry: Area | None = Field(None, description="Default: the whole network.")
    limit: Count = Field(
        limits.REPLY_ITEMS, le=10 * limits.REPLY_ITEMS, description="The most roads to list."
    )


class ForecastQuery(Query):
    """What each source forecasts for a place."""

    type: Literal["forecast"]
    place: Place
    variable: Text
    time: Time | None = Field(None, description="Default: now.")
    unit: Text | None = None


class StatusQuery(Query):
    """The network's area, the clock, and what the service holds."""

    type: Literal["status"]
