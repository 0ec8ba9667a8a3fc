"""The kinds of road that a query rules out for good."""

from typing import Any, NamedTuple

from streamroute.network import RoadKind


class Bans(NamedTuple):
    keywords: frozenset[str] = frozenset()
    height_m: float = 0
    weight_t: float = 0
    hazmat: bool = False

    @property
    def has_vehicle_limits(self) -> bool:
        return bool(self.height_m or self.weight_t or self.hazmat)

    def cause(self, kind: RoadKind) -> dict[str, Any]:
        """As replies give it. Empty if the kind is allowed."""
        if avoided := self.keywords & kind.keywords:
            return {"cause": "keyword", "keyword": min(avoided)}
        if self.height_m > kind.max_height_m:
            return {"cause": "vehicle_limit", "limit": "height_m", "value": kind.max_height_m}
        if self.weight_t > kind.max_weight_t:
            return {"cause": "vehicle_limit", "limit": "weight_t", "value": kind.max_weight_t}
        return {"cause": "vehicle_limit", "limit": "hazmat"} if self.hazmat and not kind.allows_hazmat else {}
