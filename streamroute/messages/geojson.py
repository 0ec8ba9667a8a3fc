"""GeoJSON in messages. It is checked on arrival and kept as it was sent."""

from collections.abc import Iterator
from itertools import chain
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator, WithJsonSchema

from streamroute.arrays import Floats
from streamroute.messages import limits

_AREAS = ("Polygon", "MultiPolygon")
_ALL = (*_AREAS, "LineString", "MultiLineString", "Point", "MultiPoint")
_MEMBERS = {"FeatureCollection": "features", "GeometryCollection": "geometries"}
_DEEPEST = 6
_AT_ONCE = 5_000


def _too_many(count: int) -> ValueError:
    return ValueError(
        f"the geometry has {count:,} positions or more; the limit is {limits.GEOMETRY_POINTS:,}"
    )


def _pairs(positions: Any) -> Floats:
    """Numpy reads one flat list far faster than many short ones."""
    if set(map(type, positions)) == {list} and set(map(len, positions)) == {2}:
        flat = np.array(list(chain.from_iterable(positions)))
        return flat.reshape(len(positions), 2, *flat.shape[1:])
    return np.array([position[:2] for position in positions])


def _positions(raw: Any, fewest: int) -> Floats:
    if isinstance(raw, list) and len(raw) > limits.GEOMETRY_POINTS:
        raise _too_many(len(raw))
    try:
        # In parts, since numpy keeps every other thread waiting while it reads a list.
        batches = (raw[first : first + _AT_ONCE] for first in range(0, len(raw), _AT_ONCE))
        points = np.concatenate(list(map(_pairs, batches)))
    except (TypeError, ValueError, KeyError):
        points = np.empty(0)
    if points.ndim != 2 or points.shape[1] != 2 or points.dtype.kind not in "if":
        raise ValueError(
            "coordinates must be lists of [longitude, latitude] or [x, y], nested to suit the type"
        )
    if not (np.abs(points) <= limits.PLANE_COORDINATE_M).all():
        raise ValueError("a coordinate is not a finite number in range")
    if len(points) < fewest:
        raise ValueError(f"a line or ring has {len(points)} positions and needs {fewest}")
    return points.astype(float)


def parts(geojson: Any, types: tuple[str, ...] = _ALL, depth: int = 0) -> Iterator[tuple[str, list[Floats]]]:
    """Each simple part as ("Polygon", rings), ("LineString", [line]) or ("Point", [point])."""
    if depth > _DEEPEST:
        raise ValueError("the GeoJSON is nested too deeply")
    kind = geojson.get("type") if isinstance(geojson, dict) else None
    if isinstance(geojson, list | tuple):
        for member in geojson:
            yield from parts(member, types, depth + 1)
    elif kind == "Feature":
        yield from parts(geojson.get("geometry"), types, depth + 1)
    elif isinstance(kind, str) and kind in _MEMBERS:
        yield from parts(geojson.get(_MEMBERS[kind]), types, depth + 1)
    elif isinstance(kind, str) and kind in types:
        simple = kind.removeprefix("Multi")
        coordinates = geojson.get("coordinates")
        if not isinstance(coordinates, list | tuple) or not coordinates:
            raise ValueError(f"the {kind} has no coordinates")
        for one in [coordinates] if simple == kind else coordinates:
            if simple != "Polygon":
                yield simple, [_positions([one], 1) if simple == "Point" else _positions(one, 2)]
            elif isinstance(one, list | tuple) and one:
                yield simple, [_positions(ring, 3) for ring in one]
            else:
                raise ValueError("a polygon has no ring")
    else:
        raise ValueError(f"expected a GeoJSON {', '.join(types)}, or a Feature or collection of those")


def _checked(types: tuple[str, ...], may_be_empty: bool = False) -> PlainValidator:
    def check(geojson: Any) -> Any:
        count = 0
        for _, rings in parts(geojson, types):
            count += sum(map(len, rings))
            if count > limits.GEOMETRY_POINTS:
                raise _too_many(count)
        if not count and not may_be_empty:
            raise ValueError("the geometry is empty")
        return geojson

    return PlainValidator(check)


Area = Annotated[Any, _checked(_AREAS), WithJsonSchema({"type": "object", "title": "GeoJSON area"})]
Areas = Annotated[
    Any, _checked(_AREAS, True), WithJsonSchema({"type": ["object", "array"], "title": "GeoJSON areas"})
]
Shape = Annotated[Any, _checked(_ALL), WithJsonSchema({"type": "object", "title": "GeoJSON"})]
