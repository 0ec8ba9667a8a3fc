"""A forecast message as arrays, whichever of its three forms it came in."""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Floats, Ints, Records
from streamroute.earth import distances_m
from streamroute.errors import InputError
from streamroute.index import Network, coordinates, wrong_coordinates
from streamroute.messages import Coordinates, Forecast, ForecastPoint, limits
from streamroute.weather.sites import Form, has_place, node_keys, point_keys

_POINT_RADIUS_M = 25_000.0


class Batch(NamedTuple):
    keys: Records
    radius_m: Floats
    values: Floats
    """Shape (sites, steps), like `confidence`."""
    confidence: Floats
    steps: Ints
    """How many steps each site has."""


def form_of(forecast: Forecast, batch: Batch) -> Form:
    if has_place(batch.keys).sum() < 2:
        return Form.ALONE
    return Form.IN_A_GRID if forecast.grid else Form.IN_A_LIST


def to_batch(network: Network, forecast: Forecast) -> Batch:
    where = forecast.grid or forecast.sites
    if where is None:
        return _from_points(network, forecast, forecast.points or [])
    if (where.lat is not None) != network.geographic:
        raise wrong_coordinates(network)
    x = np.array(where.eastings)
    y = np.array(where.northings)
    radius_m = _POINT_RADIUS_M
    if forecast.grid:
        radius_m = _cell_size_m(where, network.geographic) or radius_m
        x, y = np.tile(x, len(y)), np.repeat(y, len(x))
    values = np.array(forecast.values, np.float64).T
    return Batch(
        point_keys(x, y, network.geographic),
        np.full(len(x), forecast.radius_m or radius_m),
        values,
        np.broadcast_to(np.array(forecast.confidence, np.float32).T, values.shape),
        np.full(len(x), values.shape[1]),
    )


def _cell_size_m(grid: Coordinates, geographic: bool) -> float:
    """The longest side of a cell, or 0 for a single point."""
    x, y = np.array(grid.eastings), np.array(grid.northings)
    widest_row = np.column_stack([x, np.full(len(x), y[np.argmin(np.abs(y))])])
    column = np.column_stack([np.full(len(y), x[0]), y])
    sides = [distances_m(line[:-1], line[1:], geographic).max(initial=0) for line in (widest_row, column)]
    return float(max(sides))


def _from_points(network: Network, forecast: Forecast, points: list[ForecastPoint]) -> Batch:
    steps = np.array([len(point.values) for point in points], np.int64)
    if len(points) * steps.max(initial=0) > limits.MESSAGE_BYTES:
        raise InputError("points: their series differ too much in length for one message", "too_large")
    values = np.full((len(points), steps.max(initial=0)), np.nan)
    confidence = np.full(values.shape, forecast.confidence, np.float32)
    xy = np.zeros((len(points), 2))
    nodes = np.full(len(points), -1)
    for row, point in enumerate(points):
        try:
            if point.at.node is None:
                xy[row] = coordinates(network, point.at)
            else:
                nodes[row] = network.find_node(point.at.node)
        except InputError as error:
            raise InputError(f"points[{row}].at: {error}", error.code) from None
        values[row, : steps[row]] = point.values
        if point.confidence is not None:
            confidence[row, : steps[row]] = point.confidence
    radius_m = np.array([point.radius_m or forecast.radius_m or _POINT_RADIUS_M for point in points])
    if len(np.unique(radius_m)) > limits.RADII:
        raise InputError(f"points: more than {limits.RADII} different radii", "too_large")
    keys = np.where(nodes >= 0, node_keys(nodes), point_keys(xy[:, 0], xy[:, 1], network.geographic))
    return Batch(keys, radius_m, values, np.nan_to_num(confidence, nan=1), steps)
