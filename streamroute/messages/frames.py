"""The fields that all replies, events and notices share, for the generated documents."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict


class _Frame(BaseModel):
    model_config = ConfigDict(extra="allow", defer_build=True)


class Failure(_Frame):
    code: str
    message: str


class Maneuver(_Frame):
    type: str
    modifier: str | None = None
    exit: int | None = None
    location: dict[str, float]
    bearing_before: int
    bearing_after: int


class Step(_Frame):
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
    time: str
    leg: int
    geometry_range: list[int]


class Route(_Frame):
    distance_m: float
    geometry: dict[str, Any]
    duration_s: float | None = None
    depart: str | None = None
    arrive: str | None = None
    waits: list[dict[str, Any]] | None = None
    forecast_coverage: float | None = None
    steps: list[Step] | None = None


class _Answer(_Frame):
    id: str | None = None
    error: Failure | None = None
    reason: str | None = None
    routes: list[Route] | None = None
    optimal: bool | None = None
    warnings: list[str] | None = None


class ReplyFrame(_Answer):
    """Each type of query adds its own fields."""

    status: Literal["ok", "no_route", "error"]


class EventFrame(_Answer):
    watch: str
    sequence: int
    at: str
    event: str
    cause: str


class RejectionFrame(_Frame):
    topic: str
    index: int | None
    id: str | None
    error: Failure
