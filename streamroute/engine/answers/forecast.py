"""`forecast`: what routing sees at a place."""

from typing import Any

import numpy as np

from streamroute.arrays import Ints
from streamroute.engine.answers.request import Request
from streamroute.index import Network
from streamroute.messages import ForecastQuery, Reply, canonical_unit, convert, format_time, tidy
from streamroute.network import Spot
from streamroute.weather import Layer


def forecast(request: Request, query: ForecastQuery) -> Reply:
    world = request.world
    time = request.time_ms(query.time)
    spot = request.locate("place", query.place, query).spot
    world.lay_forecasts_on_roads([query.variable])
    with world.lock:
        layers = world.forecasts.layers(query.variable, query.unit)
        known = []
        for layer in layers:
            convert(0.0, query.variable, query.unit, layer.unit)
            for view in layer.views():
                found = _read(view, query, _sites(world.network, view, spot), spot.fraction, time)
                if found and found not in known:
                    known.append(found)
    warnings = {} if known else {"warnings": [f"no source has a value there for {format_time(time)}"]}
    return {"status": "ok", "time": format_time(time), "values": known, **warnings}


def _sites(network: Network, layer: Layer, spot: Spot) -> Ints:
    """The two sites between which the value at a spot is interpolated."""
    layer.settle()
    stretches = layer.coverage.stretches
    for row in range(stretches.first[spot.road], stretches.first[spot.road + 1]):
        start, end = stretches.bounds[row]
        if start < spot.fraction < end and stretches.sites[row].max() >= 0:
            return stretches.sites[row]
    if spot.road >= 0 and stretches.first[spot.road] < stretches.first[spot.road + 1]:
        return np.full(2, -1)
    return layer.coverage.node_site[list(network.ends(spot))]


def _read(
    layer: Layer, query: ForecastQuery, sites: Ints, fraction: float, time: int
) -> dict[str, Any] | None:
    step = int(np.searchsorted(layer.edges, time, side="right")) - 1
    if not 0 <= step < len(layer.slots):
        return None
    (wu, wv), (pu, pv), issued = (ring[sites, :, layer.slots[step]].astype(float) for ring in layer.cells)
    has_u = ~np.isnan(wu) & (sites[0] >= 0)
    has_v = ~np.isnan(wv) & (sites[1] >= 0)
    known = has_u | has_v
    has_both = has_u & has_v & (sites[0] != sites[1])
    if not known.any():
        return None
    value = np.where(has_both, (1 - fraction) * wu + fraction * wv, np.where(has_u, wu, wv))
    value = convert(value, query.variable, layer.unit, query.unit or layer.unit)
    confidence = np.where(has_both, pu * pv, np.where(has_u, pu, pv))
    found = {
        "source": layer.source,
        "value": tidy(value[known].mean()),
        "unit": canonical_unit(query.unit) if query.unit else layer.unit,
        "confidence": tidy(confidence[known].sum() / len(known)),
        "issued": format_time(int(issued[sites >= 0].max())),
    }
    if layer.members != [None]:
        found["members"] = {layer.members[i]: tidy(value[i]) for i in np.flatnonzero(known)}
    return found
