"""The paths of OSRM's API. They may hold the token, since many clients take only a base URL or a profile."""

from aiohttp import web

from streamroute.client import Client
from streamroute.messages import brief
from streamroute_services.gateway.api import json_response
from streamroute_services.gateway.osrm.call import Call
from streamroute_services.gateway.osrm.errors import Code, OsrmError
from streamroute_services.gateway.osrm.services import Services

MAX_URL_BYTES = 256 * 2**10
_SERVICE = r"/{service:[a-z]+}/{version:v\d+}"
_PATHS = (
    _SERVICE + "/{profile:[a-z]+}~{token:[^/]+}/{coordinates:.*}",
    _SERVICE + "/{profile}/{coordinates:.*}",
    "/token/{token:[^/]+}" + _SERVICE + "/{profile}/{coordinates:.*}",
    _SERVICE + "{rest:(/.*)?}",
    "/token/{token:[^/]+}" + _SERVICE + "{rest:(/.*)?}",
)
_WAYPOINTS = ("waypoints", "tracepoints", "sources", "destinations")


def is_osrm(request: web.Request) -> bool:
    return "service" in request.match_info


def osrm_refusal(status: int, code: str, message: str) -> web.Response:
    """For the gateway's own errors, which OSRM has no codes for."""
    return json_response({"code": code.title().replace("_", ""), "message": message}, status)


class OsrmApi:
    def __init__(self, client: Client) -> None:
        services = Services(client)
        self._services = {
            "route": services.route,
            "table": services.table,
            "nearest": services.nearest,
            "match": services.match,
        }

    def routes(self) -> list[web.RouteDef]:
        answers = [web.get(path, self._answer) for path in _PATHS]
        return answers + [web.options(path, _preflight) for path in _PATHS]

    async def _answer(self, request: web.Request) -> web.Response:
        name = request.match_info["service"]
        coordinates = request.match_info.get("coordinates")
        try:
            if name not in self._services:
                code: Code = "NotImplemented" if name in ("trip", "tile") else "InvalidService"
                raise OsrmError(code, f"there is no service {brief(name)}; use {', '.join(self._services)}")
            if request.match_info["version"] != "v1":
                raise OsrmError("InvalidVersion", "the only version is v1")
            if not coordinates:
                raise OsrmError("InvalidUrl", f"ask for /{name}/v1/<profile>/<coordinates>")
            call = Call(request.match_info["profile"], coordinates, request.query.items())
            reply = await self._services[name](call)
        except OsrmError as error:
            return json_response(error.body, 400)
        for field in _WAYPOINTS if call.skips_waypoints else ():
            reply.pop(field, None)
        return json_response({"code": "Ok", **reply})


async def _preflight(_: web.Request) -> web.Response:
    allowed = "Authorization, Content-Type, X-Requested-With"
    return web.Response(status=204, headers={"Access-Control-Allow-Headers": allowed})
