"""The queries that ask for several routes."""

from typing import Any, Literal

from pydantic import Field, field_validator

from streamroute.messages import limits
from streamroute.messages.queries import RoutingQuery, TripQuery
from streamroute.messages.values import Count, Number


class AlternativesQuery(RoutingQuery):
    """The best route, and others that are each the fastest through some junction."""

    type: Literal["alternatives"]
    k: Count = Field(3, le=limits.ROUTES, description="The most routes, the best included.")
    max_stretch: Number = Field(1.33, ge=1, le=1000, description="How many times the best one's time.")
    min_chain_fraction: Number = Field(
        0.175, ge=0, le=1, description="The least share of a route's time that no faster route has."
    )
    rank_by: Literal["cost", "via_node_fraction", "chain_cost_fraction"] = "cost"

    @field_validator("rank_by", mode="before")
    @classmethod
    def _short_names(cls, name: Any) -> Any:
        return (
            {"duration": "cost", "chain_fraction": "chain_cost_fraction"}.get(name, name)
            if isinstance(name, str)
            else name
        )


class KShortestQuery(TripQuery):
    """The k fastest loopless routes, however alike."""

    type: Literal["k_shortest"]
    k: Count = Field(3, le=limits.ROUTES)
