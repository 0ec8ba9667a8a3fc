"""The query for the safest path through safe zones."""

from typing import Literal, Self

from pydantic import Field, model_validator

from streamroute.messages.queries import DrivingQuery, Query, TripQuery
from streamroute.messages.values import Number, Text

_OBSTACLES = [name for name in DrivingQuery.model_fields if name not in Query.model_fields]
_ONLY_ON_ROADS = (*_OBSTACLES, "inside_cost", "nodes", "steps", "segments", "max_snap_m")


class SafestPathQuery(TripQuery):
    """The path with the least distance outside a set of safe zones, and the shortest among equals."""

    type: Literal["safest_path"]
    zones: Text = Field(description="The set of safe zones.")
    space: Literal["roads", "plane"] = Field("roads", description="`plane` goes across country.")
    inside_cost: Number = Field(
        0, ge=0, lt=1, description="What a metre of road inside a zone costs; one outside costs 1."
    )

    @model_validator(mode="after")
    def _fits_its_space(self) -> Self:
        if self.space == "plane":
            fields = type(self).model_fields
            defaults = {name: fields[name].get_default(call_default_factory=True) for name in _ONLY_ON_ROADS}
            if given := [name for name, default in defaults.items() if getattr(self, name) != default]:
                raise ValueError(f"{', '.join(given)}: only for roads, and the space is plane")
        return self
