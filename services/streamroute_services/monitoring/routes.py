"""The operator's endpoints, which any aiohttp application can add to its own."""

from aiohttp import web

from streamroute_services.monitoring.monitor import Monitor

_PROMETHEUS_TEXT = "text/plain; version=0.0.4; charset=utf-8"


def operation_routes(monitor: Monitor) -> list[web.RouteDef]:
    async def live(_: web.Request) -> web.Response:
        return web.json_response(monitor.health())

    async def ready(_: web.Request) -> web.Response:
        health = monitor.health()
        return web.json_response(health, status=200 if health["ready"] else 503)

    async def metrics(_: web.Request) -> web.Response:
        return web.Response(body=await monitor.metrics(), headers={"Content-Type": _PROMETHEUS_TEXT})

    return [web.get("/healthz", live), web.get("/readyz", ready), web.get("/metrics", metrics)]
