"""What feeds and vehicles publish."""

from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import AfterValidator, Field, PlainValidator, model_validator

from streamroute.messages import limits
from streamroute.messages.geojson import Area, Shape, parts
from streamroute.messages.values import (
    TIME_SCHEMA,
    Latitude,
    Lenient,
    Located,
    Location,
    Metres,
    Number,
    Radius,
    Switch,
    Tags,
    Text,
    Time,
    parse_time,
)

UpdateKind = Literal["weather", "positions", "zones", "roads"]

_Value = Annotated[Number, Field(ge=-limits.FORECAST_VALUE, le=limits.FORECAST_VALUE)] | None
_Confidence = Annotated[Number, Field(ge=0, le=1)]
# A long list reports only its first fault, since millions of them would take gigabytes.
_Item = TypeVar("_Item")
_Long = Annotated[list[_Item], Field(fail_fast=True)]
_Speed = Annotated[Number, Field(gt=0, le=limits.SPEED_KMH)]
_WEEK_STEPS = (24, 168, 672, 2016)
_SiteLongitude = Annotated[Number, Field(ge=-360, le=360)]


def _refuse_other_radius(given: dict[str, Any]) -> None:
    for key in "radius", "radius_km":
        if key in given and "radius_m" not in given:
            raise ValueError(f"{key} is not read; give radius_m, in metres")


class ForecastPoint(Lenient):
    at: Location
    values: _Long[_Value] = Field(min_length=1, max_length=limits.STEPS, description="One for each step.")
    confidence: _Long[_Confidence | None] | _Confidence | None = None
    radius_m: Radius | None = None

    @model_validator(mode="before")
    @classmethod
    def _no_misplaced_key(cls, point: Any) -> Any:
        if isinstance(point, dict) and len(point) > 2:
            if misplaced := sorted(point.keys() & {"unit", "units", "start", "step_s", "member"}):
                raise ValueError(f"{misplaced[0]} belongs beside variable, not in a point")
            _refuse_other_radius(point)
        return point

    @model_validator(mode="after")
    def _confidence_fits(self) -> Self:
        if isinstance(self.confidence, list) and len(self.confidence) != len(self.values):
            raise ValueError(f"{len(self.values)} values but {len(self.confidence)} confidences")
        return self


class Coordinates(Lenient):
    """Lists of `lat` and `lon`, or of `x` and `y`."""

    lat: _Long[Latitude] | None = Field(None, min_length=1, max_length=limits.SITES)
    lon: _Long[_SiteLongitude] | None = Field(None, min_length=1, max_length=limits.SITES)
    x: _Long[Metres] | None = Field(None, min_length=1, max_length=limits.SITES)
    y: _Long[Metres] | None = Field(None, min_length=1, max_length=limits.SITES)

    @model_validator(mode="after")
    def _one_pair(self) -> Self:
        given = [name for name in ("lat", "lon", "x", "y") if getattr(self, name) is not None]
        if given not in (["lat", "lon"], ["x", "y"]):
            raise ValueError("give lat and lon, or x and y")
        return self

    @property
    def eastings(self) -> list[float]:
        return self.lon or self.x or []

    @property
    def northings(self) -> list[float]:
        return self.lat or self.y or []


class Forecast(Lenient):
    """One variable from one source, at `points`, on a `grid`, or at scattered `sites`."""

    source: Text = "default"
    issued: Time | None = Field(None, description="The newest wins. Default: when it arrives.")
    variable: Text
    unit: Text | None = None
    member: Text | None = Field(None, description="Which member of an ensemble this is.")
    start: Time
    step_s: Number = Field(ge=limits.MIN_STEP_S, le=limits.MAX_STEP_S)
    radius_m: Radius | None = Field(None, description="Default: a grid's cell size, otherwise 25 km.")
    points: _Long[ForecastPoint] | None = Field(None, max_length=limits.SITES)
    grid: Coordinates | None = Field(None, description="The two axes; a row runs along lon or x.")
    sites: Coordinates | None = Field(None, description="One pair of coordinates for each site.")
    values: _Long[_Long[_Value]] | None = Field(
        None, min_length=1, max_length=limits.STEPS, description="With grid or sites: [step][site]."
    )
    confidence: _Long[_Long[_Confidence]] | _Confidence = Field(1, description="One for all, or like values.")

    @model_validator(mode="before")
    @classmethod
    def _radius_in_metres(cls, forecast: Any) -> Any:
        if isinstance(forecast, dict):
            _refuse_other_radius(forecast)
        return forecast

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if (self.points is not None) + (self.grid is not None) + (self.sites is not None) != 1:
            raise ValueError("give exactly one of points, grid or sites")
        if self.grid:
            self._check_table(len(self.grid.eastings) * len(self.grid.northings))
        elif self.sites:
            if len(self.sites.eastings) != len(self.sites.northings):
                raise ValueError("sites: the two lists of coordinates differ in length")
            self._check_table(len(self.sites.eastings))
        elif isinstance(self.confidence, list):
            raise ValueError("confidence: with points, give the lists in each point")
        return self

    def _check_table(self, sites: int) -> None:
        if self.values is None:
            raise ValueError("values: this field is required with grid or sites")
        tables: dict[str, Any] = {"values": self.values, "confidence": self.confidence}
        for name, table in tables.items():
            if isinstance(table, list):
                if len(table) != len(self.values):
                    raise ValueError(f"{name}: {len(table)} steps, but values has {len(self.values)}")
                for step, row in enumerate(table):
                    if len(row) != sites:
                        raise ValueError(f"{name}[{step}]: {len(row)} numbers for {sites} sites")


def _fix_time(value: object) -> float:
    """Trackers often send milliseconds. Plain seconds are tried first, since this runs for every fix."""
    if type(value) is int or type(value) is float:
        if 0 <= value <= limits.LATEST_TIME_S:
            return value
        value = value / 1000 if 1e11 < value < 1e14 else value
    return parse_time(value)


def _not_marked_invalid(valid: object) -> object:
    if valid in (False, "false", "False", "0"):
        raise ValueError("the tracker marks this fix as not valid")
    return valid


class Position(Located):
    """Where a vehicle is: `lat` and `lon`, `x` and `y`, or `node`."""

    id: Text
    time: Annotated[float, PlainValidator(_fix_time), TIME_SCHEMA] | None = Field(
        None, description="The newest wins. Default: when it arrives."
    )
    speed_mps: Number | None = Field(None, description="A negative speed means unknown.")
    heading_deg: Number | None = Field(None, le=360, description="Clockwise from north; negative: unknown.")
    accuracy_m: Number | None = Field(None, description="The fix's likely error. Default: 10.")
    destination: Location | None = Field(
        None, description="Without one, the vehicle is expected to stay put."
    )
    via: list[Location] | None = Field(None, max_length=limits.VIAS)
    tags: Tags | None = Field(None, description="Kept until a later position gives others.")
    valid: Annotated[Any, AfterValidator(_not_marked_invalid)] = Field(
        True, exclude=True, description="A fix with false is refused."
    )
    delete: Switch = False

    @model_validator(mode="after")
    def _located(self) -> Self:
        if self.delete or (self.lat and self.lon and self.x is None is self.y and self.node is None):
            return self
        if self.forms() != 1:
            raise ValueError("give exactly one of lat and lon, x and y, or node")
        if self.lat == 0 and self.lon == 0:
            raise ValueError("lat 0, lon 0 is what a tracker sends when it has no fix")
        return self


class Match(Lenient):
    """Where a tracker put a fix. It means something only on the same built network."""

    network: Text
    link: int = Field(strict=True, ge=0)
    along: Number = Field(ge=0, le=1)

    def on(self, network: str, link_duration: Any) -> tuple[int, float]:
        is_valid = (
            self.network == network and self.link < len(link_duration) and link_duration[self.link] >= 0
        )
        return (self.link, self.along) if is_valid else (-1, 0)


class Track(Position):
    """A position as a tracker passes it on."""

    match: Match | None = None


class Temporary(Lenient):
    """Something that is in force for a time, and is replaced or withdrawn by its id."""

    id: Text
    start: Time | None = Field(None, description="Default: always.")
    end: Time | None = Field(None, description="Default: never.")
    issued: Time | None = Field(None, description="The newest wins. Default: the last to arrive.")
    delete: Switch = False

    @model_validator(mode="after")
    def _ends_later(self) -> Self:
        if self.start is not None and self.end is not None and self.end <= self.start:
            raise ValueError("end must be after start")
        return self


class Circle(Lenient):
    center: Location
    radius_m: Radius


class ZoneUpdate(Temporary):
    """A `circle` or a `geometry` in a named set. Queries avoid a set, or prefer it."""

    set: Text
    circle: Circle | None = None
    geometry: Area | None = None

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if not self.delete and (self.circle is None) == (self.geometry is None):
            raise ValueError("give exactly one of circle and geometry")
        return self


class RoadsUpdate(Temporary):
    """Closes the roads that `edges`, `osm_ways` and `geometry` select, or gives them keywords or speeds."""

    edges: _Long[Annotated[list[Text], Field(min_length=2, max_length=2)]] = Field(
        [],
        max_length=limits.LIST_ITEMS,
        description="Pairs of neighbouring nodes, or of OSM nodes of one way.",
    )
    oneway: Switch = Field(
        False, description="Only from a pair's first node to its second, or the way a line is drawn."
    )
    direct: Switch = Field(False, description="Of several roads that join a pair, only the shortest.")
    osm_ways: _Long[Annotated[Text, Field(pattern=r"^-?[0-9]{1,18}$")]] = Field(
        default_factory=list, max_length=limits.LIST_ITEMS
    )
    geometry: Shape | None = None
    closed: Switch | None = None
    keywords: list[Text] = Field(default_factory=list, max_length=limits.KEYWORDS)
    speed_kmh: _Speed | None = Field(None, description="It may be above the map's.")
    week_kmh: list[_Speed] | None = Field(
        None,
        max_length=max(_WEEK_STEPS),
        description="Typical speeds from Monday 00:00, local time: 168, 672 or 2,016, or 24 for every day.",
    )

    @property
    def is_obstacle(self) -> bool:
        return not self.delete and bool(self.closed or self.keywords)

    @property
    def has_speeds(self) -> bool:
        return not self.delete and bool(self.speed_kmh or self.week_kmh)

    @model_validator(mode="after")
    def _says_what_and_where(self) -> Self:
        if self.week_kmh is not None and len(self.week_kmh) not in _WEEK_STEPS:
            raise ValueError(f"week_kmh: give 24, 168, 672 or 2,016 speeds, not {len(self.week_kmh):,}")
        if self.has_speeds or self.is_obstacle:
            if not (self.edges or self.osm_ways or self.geometry):
                raise ValueError("select roads with edges, osm_ways or geometry")
        elif not self.delete and self.closed is None:
            raise ValueError("give closed, keywords or delete, or speed_kmh or week_kmh")
        if self.oneway and (
            self.osm_ways or any(kind != "LineString" for kind, _ in parts(self.geometry or []))
        ):
            raise ValueError("oneway works with edges and lines alone")
        return self


UPDATE_MODELS: dict[str, type[Lenient]] = {
    "weather": Forecast,
    "positions": Position,
    "zones": ZoneUpdate,
    "roads": RoadsUpdate,
}
