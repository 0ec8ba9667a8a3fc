"""Map matching of a whole trace."""

import math
from typing import Literal, Self

from pydantic import Field, model_validator

from streamroute.messages.queries import VehicleQuery
from streamroute.messages.values import Latitude, Longitude, Metres, Number, Strict, Switch, Time

TRACE_FIXES = 20_000


class TraceFix(Strict):
    """One fix of a trace: `lat` and `lon`, or `x` and `y`."""

    lat: Latitude | None = None
    lon: Longitude | None = None
    x: Metres | None = None
    y: Metres | None = None
    time: Time | None = Field(None, description="Not before that of an earlier fix.")
    accuracy_m: Number | None = Field(None, le=100_000, description="The fix's likely error. Default: 10.")
    heading_deg: Number | None = Field(None, le=360, description="Clockwise from north; negative: unknown.")
    speed_mps: Number | None = Field(None, description="A negative speed means unknown.")

    @model_validator(mode="after")
    def _located(self) -> Self:
        given = [value is not None for value in (self.lat, self.lon, self.x, self.y)]
        if given not in ([True, True, False, False], [False, False, True, True]):
            raise ValueError("give either lat and lon, or x and y")
        return self


class MatchQuery(VehicleQuery):
    """The roads that a vehicle drove, from the whole trace of its fixes."""

    type: Literal["match"]
    fixes: list[TraceFix] = Field(min_length=2, max_length=TRACE_FIXES, description="In the order driven.")
    nodes: Switch = Field(False, description="Add each route's node ids.")
    steps: Switch = Field(False, description="Add turn-by-turn directions.")
    segments: Switch = Field(False, description="Add the length and time between the line's points.")

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        latest = -math.inf
        for index, fix in enumerate(self.fixes):
            if fix.time is not None:
                if fix.time < latest:
                    raise ValueError(f"fixes[{index}].time is before that of an earlier fix")
                latest = fix.time
        return self
