"""What is sent besides the answers: refusals, events, notices and a service's health."""

import operator
from collections import defaultdict
from functools import reduce
from typing import Any, Literal, NotRequired, get_type_hints

from typing_extensions import TypedDict

from streamroute.messages.replies import answers
from streamroute.messages.replies.answers import AnyReply, Departure, Holdings
from streamroute.messages.replies.routes import Obstacle, Time


class Failure(TypedDict):
    code: str
    message: str


class ErrorReply(AnyReply):
    status: Literal["error"]
    error: Failure


class NoRouteReply(AnyReply):
    status: Literal["no_route"]
    reason: str
    blocked_by: list[Obstacle]
    leave_at: NotRequired[Time]
    departures: NotRequired[list[Departure]]
    best: NotRequired[None]


_WATCHED = (
    answers.RouteReply,
    answers.MatrixReply,
    answers.NearestReply,
    answers.PairsReply,
    answers.PositionReply,
    answers.InRegionReply,
    answers.EncountersReply,
    answers.InterceptReply,
    NoRouteReply,
    ErrorReply,
)


def _with_an_answer(name: str, own: dict[str, Any]) -> Any:
    """These fields, and those of any query that can be watched."""
    kinds = defaultdict(list)
    for reply in _WATCHED:
        for field, kind in get_type_hints(reply).items():
            kinds[field].append(kind)
    fields = {field: NotRequired[reduce(operator.or_, options)] for field, options in kinds.items()}
    return TypedDict(name, fields | own)  # type: ignore[operator]


WatchReply = _with_an_answer("WatchReply", {"id": str, "watch": str, "sequence": int, "expires": Time})
EventFrame = _with_an_answer(
    "EventFrame",
    {"id": str, "watch": str, "sequence": int, "at": Time, "event": str, "cause": str}
    | {"was_blocked_by": NotRequired[list[Obstacle]], "vehicle": NotRequired[str]}
    | {"duration_s": NotRequired[float], "distance_m": NotRequired[float]},
)


class RejectionFrame(TypedDict):
    topic: str
    index: int | None
    id: str | None
    error: Failure


class Accepted(TypedDict):
    """What the gateway says of an update."""

    status: Literal["ok", "error"]
    accepted: int
    rejected: list[RejectionFrame]
    error: NotRequired[Failure]


class Offline(TypedDict):
    state: Literal["offline"]


class Health(Holdings):
    state: str
    ready: bool
    uptime_s: int
    lag_s: float
    queries: dict[str, int]
    updates: dict[str, int]
    events: dict[str, int]
    unsent: dict[str, int]
    serving_since: NotRequired[float | None]
    role: NotRequired[str]
    process: NotRequired[str]
    owned_watches: NotRequired[int]
    unreadable: NotRequired[dict[str, int]]
    last_unreadable: NotRequired[Any]


ServiceStatus = Health | Offline
