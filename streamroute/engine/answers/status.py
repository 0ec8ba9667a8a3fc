"""`status`."""

from streamroute.engine.answers.request import Request
from streamroute.messages import Reply, StatusQuery, format_time


def status(request: Request, _: StatusQuery) -> Reply:
    world = request.world
    with request.fleet() as fleet:
        vehicles = {"vehicles": len(fleet), "vehicles_off_map": int(fleet.off_map.sum())}
    with world.lock:
        return {
            "status": "ok",
            "now": format_time(request.now_ms),
            "network": world.network.summary(),
            "forecast_hours": world.forecasts.window_ms / 3_600_000,
            "forecasts": world.forecasts.summary(),
            **vehicles,
            "watches": len(request.watches),
            "zones": world.zones.summary(),
            "road_changes": len(world.road_changes.ledger),
            "sent_speeds": len(world.sent_speeds),
            **({"learned_speeds": world.learner.summary()} if world.learner else {}),
        }
