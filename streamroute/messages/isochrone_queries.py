"""The query for what lies within a time of a place."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from streamroute.messages.queries import DrivingQuery
from streamroute.messages.values import Number, Place, Switch, Time

_Duration = Annotated[Number, Field(gt=0, le=7 * 86_400)]
_Durations = Annotated[list[_Duration], Field(min_length=1, max_length=12)]


class IsochroneQuery(DrivingQuery):
    """What can be reached `from` a place in a time, or can get `to` it, meeting no obstacle."""

    type: Literal["isochrone"]
    origin: Place | None = Field(None, alias="from")
    to: Place | None = None
    max_duration_s: _Duration | _Durations
    depart: Time | None = Field(None, description="When every trip sets off. Default: now.")
    wait: Switch = Field(False, description="Let the vehicle stand and wait where that is safe.")

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if (self.origin is None) == (self.to is None):
            raise ValueError("give exactly one of from and to")
        return self

    def place(self) -> tuple[str, Place]:
        """With the name of its field."""
        place = self.origin or self.to
        assert place is not None
        return "from" if self.origin else "to", place

    def durations(self) -> list[float]:
        return (
            sorted(set(self.max_duration_s))
            if isinstance(self.max_duration_s, list)
            else [self.max_duration_s]
        )
