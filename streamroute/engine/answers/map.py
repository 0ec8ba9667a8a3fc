"""`map`. Each layer is thinned to stay under the megabyte that Kafka allows a message."""

import math
from typing import Any

import numpy as np

from streamroute.arrays import Flags, Floats, Ints, ranges
from streamroute.engine.answers.map_trips import trips_layer
from streamroute.engine.answers.request import Request
from streamroute.engine.answers.vehicles import keep_deadline
from streamroute.index import Network
from streamroute.messages import MapQuery, Reply, format_time
from streamroute.routing import STEP
from streamroute.spatial import roads_in_box
from streamroute.speeds import SentSpeeds
from streamroute.weather import Layer
from streamroute.zones import Disc

_Box = tuple[float, float, float, float]
_ROAD_POINTS = 70_000
_VEHICLES = 20_000
_ZONES = 2_000
_ZONE_POINTS = 20_000
_CLOSURES = 2_000
_SPEED_POINTS = 50_000
_PIXELS = 4_000
_WEATHER_CELLS = 96


def map_layer(request: Request, query: MapQuery) -> Reply:
    west, south, east, north = map(float, query.bounds or request.world.network.tree.box[0])
    layer = {
        "roads": _roads,
        "vehicles": _vehicles,
        "weather": _weather,
        "zones": _zones,
        "speeds": _speeds,
        "closures": _closures,
        "trips": trips_layer,
    }[query.layer]
    return {
        "status": "ok",
        "bounds": [west, south, east, north],
        **layer(request, query, (west, south, east, north)),
    }


def _rounded(network: Network, coordinates: Floats) -> Floats:
    return np.ascontiguousarray(np.round(coordinates, 5 if network.geographic else 1))


def _roads(request: Request, _: MapQuery, box: _Box) -> Reply:
    network = request.world.network
    roads = roads_in_box(network.tree, box)
    lines, shown = _lines(network, roads, box, _ROAD_POINTS)
    return lines | {"speeds_kmh": _map_speeds_kmh(network, roads[shown])}


def _map_speeds_kmh(network: Network, roads: Ints) -> Ints:
    return _speeds_kmh(network, roads, network.roads.link_duration.reshape(-1, 2)[roads].max(axis=1).clip(1))


def _speeds_kmh(network: Network, roads: Ints, duration_ms: Ints) -> Ints:
    return np.rint(360.0 * network.roads.length[roads] / duration_ms).astype(np.int64)


def _lines(network: Network, roads: Ints, box: _Box, most_points: int) -> tuple[Reply, Ints]:
    """Also the indices of the roads that are shown, the fastest first.

    Points are whole steps of `unit` from the south-west corner.
    """
    shapes = network.shapes
    order = np.argsort(-_map_speeds_kmh(network, roads), kind="stable")[:most_points]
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
    shown = int(np.searchsorted(np.cumsum(counts), most_points, side="right"))
    lines = {
        "unit": unit,
        "points": points[is_kept][: counts[:shown].sum()].ravel(),
        "counts": counts[:shown],
        "truncated": shown < len(roads),
    }
    return lines, order[:shown]


def _speeds(request: Request, query: MapQuery, box: _Box) -> Reply:
    """A car's, where they were sent or differ from the map's. Of such directions a road shows the slower."""
    network = request.world.network
    time = request.time_ms(query.time)
    speeds = request.world.speeds()
    in_view = roads_in_box(network.tree, box)
    links: Ints = np.concatenate([2 * in_view, 2 * in_view + 1])
    links = links[(network.roads.link_duration[links] > 0) & speeds.vary]
    steps = np.zeros(len(links), STEP)
    steps["link"] = links
    steps["end"] = 1
    if len(links):
        speeds.times(network, math.inf, (time, time)).lower(steps, (time, time))
    duration_ms = steps["duration"].clip(1)
    percent = np.rint(100.0 * network.roads.link_duration[links] / duration_ms).astype(np.int64)
    is_sent = _are_sent(speeds.sent, links, time)
    live = np.flatnonzero(is_sent | (percent != 100))
    live = live[np.argsort(percent[live], kind="stable")]
    roads, slower = np.unique(links[live] >> 1, return_index=True)
    lines, shown = _lines(network, roads, box, _SPEED_POINTS)
    rows = live[slower[shown]]
    return lines | {
        "speeds_kmh": _speeds_kmh(network, roads[shown], duration_ms[rows]),
        "percent": percent[rows],
        "sent": is_sent[rows].astype(np.int64),
    }


def _are_sent(sent: SentSpeeds, links: Ints, time: int) -> Flags:
    found = np.zeros(len(links), bool)
    index = sent.latest[links] if len(sent.rows) else np.zeros(len(links), np.int32)
    while len(left := np.flatnonzero(index)):
        rows = sent.rows[index[left] - 1]
        found[left] |= (rows["first"] <= time) & (time <= rows["last"])
        index[left] = rows["previous"]
    return found


def _closures(request: Request, query: MapQuery, _: _Box) -> Reply:
    """The ids of those that have not ended, wherever they are."""
    with request.world.lock:
        changes = request.world.road_changes.ledger.contents
    named = (one for one in changes if one.id.startswith(query.prefix or ""))
    ids = [one.id for one in named if one.closed and (one.rows["last"] >= request.now_ms).any()]
    return {"ids": ids[:_CLOSURES], "truncated": len(ids) > _CLOSURES}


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
        if query.prefix and not zone.id.startswith(query.prefix):
            continue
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
