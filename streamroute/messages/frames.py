"""The fields that all replies, events and notices share, for the generated documents."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict


class _Frame(BaseModel):
    model_config = ConfigDict(extra="allow", defer_build=True)


class Failure(_Frame):
    code: str
    message: str


class Route(_Frame):
    distance_m: float
    geometry: dict[str, Any]
    duration_s: float | None = None
    depart: str | None = None
    arrive: str | None = None
    waits: list[dict[str, Any]] | None = None
    forecast_coverage: float | None = None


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
