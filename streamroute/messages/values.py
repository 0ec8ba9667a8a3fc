"""The values that messages are made of: times, ids and places."""

import re
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    AliasChoices,
    AliasGenerator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    WithJsonSchema,
    model_validator,
)

from streamroute.errors import InputError
from streamroute.messages import limits

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SECONDS = [f":{second:02}" for second in range(60)]
_FRACTIONS = ["Z", *(f".{ms:03}Z" for ms in range(1, 1000))]
_EPOCH_SECONDS = re.compile(r"\d{9,}(\.\d+)?")
_PLAIN_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,99}")


def parse_time(value: object) -> float:
    """Read ISO 8601 with an offset, or epoch seconds, as epoch seconds."""
    if isinstance(value, str):
        try:
            value = float(value) if _EPOCH_SECONDS.fullmatch(value) else datetime.fromisoformat(value)
        except ValueError:
            raise ValueError("not a time; write it like 2026-01-10T08:00:00Z, or as epoch seconds") from None
    if isinstance(value, datetime):
        if value.tzinfo is None:
            raise ValueError("the time has no offset; add Z or one like +01:00")
        value = value.timestamp()
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError("a time is ISO 8601 text or epoch seconds")
    if not 0 <= value <= limits.LATEST_TIME_S:
        hint = "; is it in milliseconds?" if value > 1e11 else ""
        raise ValueError(f"the time is not between 1970 and 2200{hint}")
    return float(value)


def to_ms(seconds: float) -> int:
    return round(seconds * 1000)


def format_time(ms: int) -> str:
    """Write epoch milliseconds as ISO 8601 in UTC."""
    minute, rest = divmod(int(ms), 60_000)
    return f"{_format_minute(minute)}{_SECONDS[rest // 1000]}{_FRACTIONS[rest % 1000]}"


@lru_cache(4_096)
def _format_minute(minute: int) -> str:
    return (_EPOCH + timedelta(minutes=minute)).isoformat(timespec="minutes")[:-6]


def check_issued(issued: float, now_ms: int) -> int:
    """In milliseconds. An issue from the far future would shut out every true one after it."""
    if to_ms(issued) > now_ms + limits.ISSUED_AHEAD_MS:
        raise InputError(
            f"issued: {format_time(to_ms(issued))} is over a week ahead of {format_time(now_ms)}"
        )
    return to_ms(issued)


def number_as_text(value: Any) -> Any:
    return str(value) if type(value) is int or (type(value) is float and value - value == 0) else value


def is_plain_name(name: object) -> bool:
    """Whether `name` can be one level of a topic on every broker."""
    return isinstance(name, str) and _PLAIN_NAME.fullmatch(name) is not None


def _plain_name(name: str) -> str:
    if not is_plain_name(name):
        raise ValueError("must be a plain name: up to 100 letters, digits, '_', '-' or '.'")
    return name


TIME_SCHEMA = WithJsonSchema({"anyOf": [{"type": "string", "format": "date-time"}, {"type": "number"}]})
Time = Annotated[float, PlainValidator(parse_time), TIME_SCHEMA]
Text = Annotated[str, Field(min_length=1, max_length=limits.TEXT_LENGTH, coerce_numbers_to_str=True)]
PlainName = Annotated[str, BeforeValidator(number_as_text), AfterValidator(_plain_name)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Count = Annotated[int, Field(strict=True, ge=1)]
Switch = Annotated[bool, Field(strict=True)]
Latitude = Annotated[Number, Field(ge=-90, le=90)]
Longitude = Annotated[Number, Field(ge=-180, le=180)]
Metres = Annotated[Number, Field(ge=-limits.PLANE_COORDINATE_M, le=limits.PLANE_COORDINATE_M)]
Radius = Annotated[Number, Field(gt=0, le=limits.RADIUS_M)]
Tags = Annotated[list[Text], Field(max_length=limits.TAGS)]


class Strict(BaseModel):
    """Part of a query: an unknown field is an error, since a misspelt `avoid` must not yield a route."""

    model_config = ConfigDict(extra="forbid", defer_build=True)


# To ignore one of these would silently change what an update means.
_NEAR_MISSES = {
    "time": "timestamp Timestamp timeStamp time_stamp Time datetime dateTime date_time fix_time fixTime ts",
    "unit": "units Unit Units uom",
    "member": "Member ensemble_member realization",
    "start": "start_time startTime Start",
    "end": "end_time endTime End",
    "issued": "issued_at issuedAt issue_time Issued",
    "oneway": "one_way oneWay",
}


def _spellings(field: str) -> AliasChoices | str:
    return AliasChoices(field, *_NEAR_MISSES[field].split()) if field in _NEAR_MISSES else field


class Lenient(BaseModel):
    """Part of an update: an unknown field is ignored, unless it is a near miss of one that is left out."""

    model_config = ConfigDict(
        extra="ignore", defer_build=True, alias_generator=AliasGenerator(validation_alias=_spellings)
    )


class Located(Lenient):
    lat: Latitude | None = None
    lon: Longitude | None = None
    x: Metres | None = None
    y: Metres | None = None
    node: Text | None = None

    def forms(self) -> int:
        """In how many ways the location is given."""
        if (self.lat is None) != (self.lon is None) or (self.x is None) != (self.y is None):
            raise ValueError("lat needs lon, and x needs y")
        return (self.lat is not None) + (self.x is not None) + (self.node is not None)


class Location(Located):
    """A place in an update: `lat` and `lon`, `x` and `y`, or `node`."""

    @model_validator(mode="after")
    def _given_once(self) -> Self:
        if self.forms() != 1:
            raise ValueError("give exactly one of lat and lon, x and y, or node")
        return self


class Place(Located):
    """A place in a query: `lat` and `lon`, `x` and `y`, `node`, or `vehicle`."""

    model_config = ConfigDict(extra="forbid")

    vehicle: Text | None = None

    @model_validator(mode="after")
    def _given_once(self) -> Self:
        if self.forms() + (self.vehicle is not None) != 1:
            raise ValueError("give exactly one of lat and lon, x and y, node, or vehicle")
        return self
