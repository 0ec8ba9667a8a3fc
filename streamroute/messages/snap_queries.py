"""The query for the roads near a place."""

from typing import Literal, Self

from pydantic import Field, model_validator

from streamroute.messages import limits
from streamroute.messages.queries import Stop, VehicleQuery
from streamroute.messages.values import Count, Text

_MOST_ROADS = 100


class SnapQuery(VehicleQuery):
    """The roads nearest to each place that the map lets the vehicle drive, whether blocked now or not."""

    type: Literal["snap"]
    places: list[Stop] = Field(min_length=1, max_length=limits.REPLY_ITEMS)
    k: Count = Field(1, le=_MOST_ROADS, description="The most roads for each place.")
    avoid: list[Text] = Field(
        default_factory=list, max_length=limits.KEYWORDS, description="The map's keywords to leave out."
    )

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if len(self.places) * self.k > limits.REPLY_ITEMS:
            raise ValueError(f"places times k is over the limit of {limits.REPLY_ITEMS:,}")
        if any(place.node or place.vehicle for place in self.places):
            raise ValueError("places: give coordinates, since a node or a vehicle is on its road already")
        return self
