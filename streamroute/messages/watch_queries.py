"""Starting and ending a standing query."""

from typing import Any, Literal

from pydantic import Field

from streamroute.messages import limits
from streamroute.messages.queries import Query
from streamroute.messages.values import Number, PlainName


class WatchQuery(Query):
    """Answers `query` now, and publishes each change on `events/<id>`. Sending it again renews it."""

    id: PlainName
    type: Literal["watch"]
    query: dict[str, Any] = Field(description="A `route` or a fleet query. It needs no id.")
    ttl_s: Number = Field(3600, gt=0, le=limits.WATCH_TTL_S, description="How long the watch lasts.")
    threshold_s: Number = Field(60, ge=0, le=1e6, description="A time must move by more than this to count.")
    threshold_m: Number = Field(25, ge=0, le=limits.RADIUS_M, description="And a distance by more than this.")


class UnwatchQuery(Query):
    """Ends a watch."""

    type: Literal["unwatch"]
    watch: PlainName
