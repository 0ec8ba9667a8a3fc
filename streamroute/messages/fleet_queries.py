"""What clients ask about vehicles."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from streamroute.messages import limits
from streamroute.messages.geojson import Area
from streamroute.messages.queries import DrivingQuery, Period, Query, Stop
from streamroute.messages.values import Count, Number, Place, Strict, Switch, Tags, Text, Time

MetricName = Literal["duration", "distance"]
_FOLLOWED = 62_500
_Reach = Annotated[Number, Field(ge=0, le=1e9)]


def _id_even_if_a_place(value: Any) -> Any:
    return value["vehicle"] if isinstance(value, dict) and value.keys() == {"vehicle"} else value


def _place_even_if_an_id(value: Any) -> Any:
    return value if isinstance(value, dict) else {"vehicle": value}


_Vehicle = Annotated[Text, BeforeValidator(_id_even_if_a_place)]


class _Tagged(Strict):
    tags: Tags = Field([], description="Only vehicles with all of these.")


class _AtOneTime(_Tagged):
    time: Time | None = Field(None, description="Use the positions then. Default: the last known.")


class DispatchQuery(DrivingQuery):
    depart: Time | None = Field(None, description="Default: `time` where there is one, or now.")
    wait: Switch = Field(False, description="Let vehicles wait for obstacles to pass.")


class MatrixQuery(DispatchQuery):
    """The time or distance by road from each source to each target, meeting no obstacle."""

    type: Literal["matrix"]
    sources: list[Stop] = Field(min_length=1, max_length=limits.MATRIX_SIDE)
    targets: list[Stop] = Field(min_length=1, max_length=limits.MATRIX_SIDE)
    metric: MetricName = "duration"
    follow: Switch = Field(
        False, description="Route each pair in full, and add the fastest route's distance and waits. Slower."
    )

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if len(self.sources) * len(self.targets) > limits.MATRIX_CELLS:
            raise ValueError(f"sources times targets is over the limit of {limits.MATRIX_CELLS:,}")
        if self.follow and (self.metric != "duration" or len(self.sources) * len(self.targets) > _FOLLOWED):
            raise ValueError(f"follow is for the metric duration, and at most {_FOLLOWED:,} cells")
        if not self.follow and any(stop.is_directed for stop in (*self.sources, *self.targets)):
            raise ValueError('heading_deg and side need "follow": true')
        return self


class NearestQuery(_AtOneTime, DispatchQuery):
    """The vehicles that can reach a place soonest by road, meeting no obstacle."""

    type: Literal["nearest"]
    to: Place
    k: Count = Field(1, le=limits.REPLY_ITEMS)
    metric: MetricName = "duration"


class WithinQuery(_AtOneTime, DispatchQuery):
    """The vehicles that can reach a place within a time or a distance by road, meeting no obstacle."""

    type: Literal["within"]
    to: Place
    max_duration_s: _Reach | None = None
    max_distance_m: _Reach | None = None

    @model_validator(mode="after")
    def _one_bound(self) -> Self:
        if (self.max_duration_s is None) == (self.max_distance_m is None):
            raise ValueError("give exactly one of max_duration_s and max_distance_m")
        return self


class PairsQuery(_AtOneTime, Query):
    """The pairs of vehicles within a distance by road of each other, in either direction."""

    type: Literal["pairs"]
    max_distance_m: _Reach


class PositionQuery(Query):
    """Where a vehicle is, was, or is expected to be."""

    type: Literal["position"]
    vehicle: _Vehicle
    time: Time | None = Field(None, description="Default: that of its last fix.")


class InRegionQuery(_Tagged, Period, Query):
    """The vehicles in an area at some time from `start` to `end` (default: that moment alone)."""

    type: Literal["in_region"]
    geometry: Area


class EncountersQuery(_Tagged, Period, Query):
    """Who comes within a distance by road of a vehicle, from `start` to `end` (default: an hour on)."""

    type: Literal["encounters"]
    vehicle: _Vehicle
    max_distance_m: _Reach = 0


class SharedWaypointsQuery(_Tagged, Query):
    """The pairs of vehicles whose planned routes still share a junction."""

    type: Literal["shared_waypoints"]
    place: Place | None = Field(None, description="Only the junction nearest to this.")


class InterceptQuery(DispatchQuery):
    """The earliest time and place at which a chaser can meet a vehicle, meeting no obstacle."""

    type: Literal["intercept"]
    chaser: Annotated[Place, BeforeValidator(_place_even_if_an_id)] = Field(description="Or a vehicle's id.")
    target: _Vehicle
    nodes: Switch = Field(False, description="Add the route's node ids.")
    steps: Switch = Field(False, description="Add turn-by-turn directions.")
