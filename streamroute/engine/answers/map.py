"""`map`. Each layer is thinned to stay under the megabyte that Kafka allows a message."""

from typing import Any

import numpy as np

from streamroute.arrays import Floats, ranges
from streamroute.engine.answers.request import Request
from streamroute.engine.answers.vehicles import keep_deadline
from streamroute.index import Network
from streamroute.messages import MapQuery, Reply, format_time
from streamroute.spatial import roads_in_box
from streamroute.weather import Layer
from streamroute.zones import Disc

_Box = tuple[float, float, float, float]
_ROAD_POINTS = 70_000
_VEHICLES = 20_000
_ZONES = 2_000
_ZONE_POINTS = 20_000
_PIXELS = 4_000
_WEATHER_CELLS = 96


def map_layer(request: Request, query: MapQuery) -> Reply:
    west, south, east, north = map(float, query.bounds or request.world.network.tree.box[0])
    layer = {"roads": _roads, "vehicles": _vehicles, "weather": _weather, "zones": _zones}[query.layer]
    return {
        "status": "ok",
        "bounds": [west, south, east, north],
        **layer(request, query, (west, south, east, north)),
    }


def _rounded(network: Network, coordinates: Floats) -> Floats:
    return np.ascontiguousarray(np.round(coordinates, 5 if network.geographic else 1))


def _roads(request: Request, _: MapQuery, box: _Box) -> Reply:
    """The fastest roads first. Points are whole steps of `unit` from the south-west corner."""
    network = request.world.network
    shapes = network.shapes
    roads = roads_in_box(network.tree, box)
    duration_ms = network.roads.link_duration.reshape(-1, 2)[roads].max(axis=1).clip(1)
    speed_kmh = 360.0 * network.roads.length[roads] / duration_ms
    order = np.argsort(-speed_kmh.round(), kind="stable")[:_ROAD_POINTS]
    counts = shapes.first_point[roads[order] + 1] - shapes.first_point[roads[order]]
    unit = max(box[2] - box[0], box[3] - box[1], 1e-9) / _PIXELS
    points = np.rint(
        (shapes.points[ranges(shapes.first_point[roads[order]], counts)] - box[:2]) / unit
    ).astype(np.int64)
    owner = np.repeat(np.arange(len(order)), counts)
    # A bend within a few pixels of the last point cannot be seen.
    is_kept = np.ones(len(points), bool)
    is_kept[1:-1] = (points[1:-1] >> 4 != points[:-2] >> 4).any(axis=1) | (owner[:-2] != owner[2:])
    counts = np.bincount(owner[is_kept], minlength=len(order))
    shown = int(np.searchsorted(np.cumsum(counts), _ROAD_POINTS, side="right"))
    return {
        "unit": unit,
        "points": points[is_kept][: counts[:shown].sum()].ravel(),
        "counts": counts[:shown],
        "speeds_kmh": speed_kmh[order[:shown]].round().astype(np.int64),
        "truncated": shown < len(roads),
    }


def _vehicles(request: Request, query: MapQuery, box: _Box) -> Reply:
    """The last fixes. `revision` moves with every other kind of update, so a client knows when to redraw."""
    with request.fleet() as fleet:
        xy = np.column_stack([fleet.vehicles["x"], fleet.vehicles["y"]])
        is_inside = ((xy >= box[:2]) & (xy <= box[2:])).all(axis=1) | (query.bounds is None)
        numbers = np.flatnonzero(fleet.tagged([]) & is_inside)
        ids = [fleet.ids[number] for number in numbers[:_VEHICLES].tolist()]
    return {
        "now": format_time(request.now_ms),
        "revision": request.world.revision,
        "ids": ids,
        "points": _rounded(request.world.network, xy[numbers[:_VEHICLES]]).ravel(),
        "total": len(numbers),
    }


def _weather(request: Request, query: MapQuery, box: _Box) -> Reply:
    """Rows from the south. A cell has the mean over members, and the highest over sources."""
    world = request.world
    time = request.time_ms(query.time)
    centres = [
        low + (np.arange(_WEATHER_CELLS) + 0.5) * (high - low) / _WEATHER_CELLS
        for low, high in (box[0::2], box[1::2])
    ]
    cells = np.stack(np.meshgrid(*centres), axis=-1).reshape(-1, 2)
    values = np.full(len(cells), np.nan)
    unit = None
    world.lay_forecasts_on_roads([query.variable or ""])
    with world.lock:
        leases = [layer.lease() for layer in world.forecasts.layers(query.variable or "", None)]
    for lease in leases:
        unit = lease.layer.unit
        for view in lease.layer.views():
            values = np.fmax(values, _sample(view, cells, time))
    return {"side": _WEATHER_CELLS, "unit": unit, "values": values.round(2)}


def _sample(layer: Layer, cells: Floats, time: int) -> Floats:
    step = int(np.searchsorted(layer.edges, time, side="right")) - 1
    if not 0 <= step < len(layer.slots):
        return np.full(len(cells), np.nan)
    site = layer.sites_at(cells)
    return np.where(site >= 0, layer.cells.value[site, :, layer.slots[step]].mean(axis=1), np.nan)


def _zones(request: Request, query: MapQuery, box: _Box) -> Reply:
    world = request.world
    time = request.time_ms(query.time)
    with world.lock:
        sets = [world.zones.named(name, "") for name in world.zones.summary()]
    shown: list[dict[str, Any]] = []
    points_left = _ZONE_POINTS
    for zone in (zone for zones in sets for zone in zones if zone.times[0] <= time <= zone.times[1]):
        keep_deadline(request)
        own = zone.box
        if own[0] > box[2] or own[2] < box[0] or own[1] > box[3] or own[3] < box[1]:
            continue
        if len(shown) == _ZONES or points_left < 0:
            return {"zones": shown, "truncated": True}
        if isinstance(zone.shape, Disc):
            center = world.network.coordinates(*zone.shape[:2])
            shape = {"circle": {"center": center, "radius_m": zone.shape.radius_m}}
        else:
            import shapely

            outline = zone.shape.simplify((box[2] - box[0]) / _PIXELS)
            shape = {"geometry": outline.__geo_interface__}
            points_left -= shapely.get_num_coordinates(outline)
        shown.append({"set": zone.set_name, "id": zone.id, **shape})
    return {"zones": shown, "truncated": False}
