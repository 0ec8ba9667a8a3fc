"""The query that lets a client draw what the service holds."""

from typing import Literal, Self

from pydantic import Field, model_validator

from streamroute.messages.queries import Query
from streamroute.messages.values import Metres, Text, Time


class MapQuery(Query):
    """One layer of a map, in compact columns, thinned to what a screen can show."""

    type: Literal["map"]
    layer: Literal["roads", "vehicles", "weather", "zones", "speeds", "closures", "trips"]
    bounds: list[Metres] | None = Field(
        None, min_length=4, max_length=4, description="West, south, east, north. Default: the network."
    )
    variable: Text | None = Field(None, description="For `weather`.")
    time: Time | None = Field(None, description="For `weather`, `zones` and `speeds`. Default: now.")
    prefix: Text | None = Field(None, description="For `zones` and `closures`: only ids that start so.")
    vehicle: Text | None = Field(None, description="For `trips`: only this vehicle's, with their lines.")

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if self.bounds and not (self.bounds[0] <= self.bounds[2] and self.bounds[1] <= self.bounds[3]):
            raise ValueError("bounds: give west, south, east, north, in that order")
        if (self.layer == "weather") != (self.variable is not None):
            raise ValueError("variable goes with the weather layer, and only with it")
        if self.vehicle is not None and self.layer != "trips":
            raise ValueError("vehicle goes only with the trips layer")
        if self.prefix is not None and self.layer not in ("zones", "closures"):
            raise ValueError("prefix goes only with the zones and closures layers")
        return self
