"""What a `vehicle_type` fills in. `docs/vehicles.md` gives the presets' sources."""

from functools import lru_cache
from typing import Any, TypeVar

from streamroute.engine.world import World
from streamroute.messages import PaceMargin, Query, Rule, Slowdown
from streamroute.speeds import Spread

_Query = TypeVar("_Query", bound=Query)

_SWITCHES = {"wait": True, "unknown": "persist"}
_HIGH_SIDED_LIMITS = [
    {"variable": "wind_gust", "above": 60, "unit": "mph"},
    {"variable": "wind_speed", "above": 40, "unit": "mph"},
]
_CAR_LIMITS = [
    {"variable": "wind_gust", "above": 100, "unit": "mph"},
    {"variable": "wind_speed", "above": 65, "unit": "mph"},
]
_SLOWING_WEATHER = [
    {"variable": "precipitation", "above": 2.5},
    {"variable": "precipitation", "above": 6.4},
    {"variable": "snowfall", "above": 0.1},
    {"variable": "snowfall", "above": 12.7},
    {"variable": "visibility", "below": 800},
]


def _slowdowns(*factors: float) -> list[dict[str, Any]]:
    return [rule | {"factor": factor} for rule, factor in zip(_SLOWING_WEATHER, factors, strict=True)]


_PRESETS: dict[str, dict[str, list[Any]]] = {
    "car": {"weather": _CAR_LIMITS, "slowdowns": _slowdowns(0.94, 0.93, 0.89, 0.85, 0.93)},
    "van": {"weather": _HIGH_SIDED_LIMITS, "slowdowns": _slowdowns(0.94, 0.93, 0.89, 0.85, 0.93)},
    "truck": {"weather": _HIGH_SIDED_LIMITS, "slowdowns": _slowdowns(0.96, 0.94, 0.94, 0.88, 0.95)},
}
_MODELS: dict[str, type[Rule]] = {"weather": Rule, "slowdowns": Slowdown}
PRESET_VARIABLES = frozenset(
    rule["variable"] for preset in _PRESETS.values() for rules in preset.values() for rule in rules
)


def with_presets(world: World, query: _Query) -> tuple[_Query, dict[str, Any]]:
    """Also the fields for its reply. They depend on what the world holds, so a watch asks at each look."""
    vehicle_type = getattr(query, "vehicle_type", None)
    if not vehicle_type:
        return query, {}
    held = frozenset(filter(world.forecasts.__contains__, PRESET_VARIABLES))
    given = frozenset(query.model_fields_set)
    filled, assumed = _defaults(type(query), given, vehicle_type, world.spread, held)
    return query.model_copy(update=filled), {"assumed": assumed} if assumed else {}


@lru_cache(256)
def _defaults(
    model: type[Query], given: frozenset[str], vehicle_type: str, spread: Spread, variables: frozenset[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """For the query, and as the reply lists them."""
    unset = model.model_fields.keys() - given
    assumed: dict[str, Any] = {name: value for name, value in _SWITCHES.items() if name in unset}
    filled = dict(assumed)
    if "margin" in unset:
        assumed["margin"] = {"early": round(spread.early, 2), "late": round(spread.late, 2)}
        filled["margin"] = PaceMargin(**assumed["margin"])
    for name, rules in _PRESETS[vehicle_type].items():
        if name in unset:
            assumed[name] = [rule for rule in rules if rule["variable"] in variables]
            filled[name] = [_MODELS[name](**rule) for rule in assumed[name]]
    return filled, assumed
