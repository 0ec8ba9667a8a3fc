"""The usual position or track, checked as a dict, which costs a fraction of building its model.

A *plain fix* has a `time` and coordinates, no null, and none of the rare fields. Its fields and their
limits are taken from the model. Whatever is not plain, right or wrong, is left to the model.
"""

from collections.abc import Callable
from functools import cache
from typing import Annotated, Any, NotRequired, get_args

from pydantic import BaseModel, TypeAdapter, ValidationError
from typing_extensions import TypedDict  # pydantic takes typing's only from Python 3.12

from streamroute.messages import Position

PlainFix = dict[str, Any]

_USUAL = frozenset(
    ("id", "time", "lat", "lon", "x", "y", "speed_mps", "heading_deg", "accuracy_m", "tags", "match")
)


@cache
def plain_fix_reader(model: type[Position], geographic: bool) -> Callable[[object], PlainFix | None]:
    """It gives a new dict with the fields that the model would have, or None if the item is not plain."""
    axes, other_axes = ({"lon", "lat"}, {"x", "y"}) if geographic else ({"x", "y"}, {"lon", "lat"})
    rare = frozenset(model.model_fields.keys() - _USUAL | other_axes)
    check = TypeAdapter(_as_typed_dict(model, rare, {"time", *axes})).validator.validate_python

    def read(item: object) -> PlainFix | None:
        if type(item) is not dict or not rare.isdisjoint(item) or "time" not in item:
            return None
        try:
            fix: PlainFix = check(item)
        except ValidationError:
            return None
        return None if geographic and not (fix["lat"] or fix["lon"]) else fix

    return read


def _as_typed_dict(model: type[BaseModel], left_out: frozenset[str], required: set[str]) -> Any:
    fields: dict[str, Any] = {}
    for name, field in model.model_fields.items():
        if name not in left_out:
            kind: Any = field.annotation if field.is_required() else get_args(field.annotation)[0]
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                kind = _as_typed_dict(kind, frozenset(), set())
            kind = Annotated[kind, *field.metadata] if field.metadata else kind
            fields[name] = kind if field.is_required() or name in required else NotRequired[kind]
    return TypedDict(model.__name__, fields)  # type: ignore[operator]
