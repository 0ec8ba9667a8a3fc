"""Who may use the gateway.

On loopback there is no token, so the danger is another site's page in the user's own browser. Such a
page gives itself away by its `Origin`, or, after rebinding its name to loopback, by its `Host`.
"""

import hmac
import ipaddress
import re
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from aiohttp import web

from streamroute.errors import InputError

SHORTEST_TOKEN = 16
_ORIGIN = re.compile(r"https?://([a-z0-9_.-]+|\[[0-9a-f:]+\])(:\d{1,5})?")


class Refusal(Exception):
    def __init__(self, status: int, code: str, message: str) -> None:
        super().__init__(message)
        self.status = status
        self.code = code


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost" or host.endswith(".localhost")


def _as_browsers_send(origin: str) -> str:
    origin = origin.lower().removesuffix("/")
    return origin.removesuffix(":443" if origin.startswith("https:") else ":80")


@dataclass(frozen=True)
class AccessPolicy:
    token: str | None = field(default=None, repr=False)
    is_open_to_anyone: bool = False
    origins: tuple[str, ...] = ()
    """The sites whose pages may use OSRM's API, and nothing else."""

    def allowed_origin(self, request: web.Request) -> str | None:
        origin = request.headers.get("Origin")
        return origin if origin in [*map(_as_browsers_send, self.origins)] else None

    def check_address(self, host: str) -> None:
        for origin in self.origins:
            if not _ORIGIN.fullmatch(_as_browsers_send(origin)):
                raise InputError(
                    f"--http-allow-origin takes one like https://maps.example.com, not {origin!r}"
                )
        if self.token is not None and not (
            SHORTEST_TOKEN <= len(self.token) <= 1024 and self.token.isascii()
        ):
            raise InputError(f"--http-token needs from {SHORTEST_TOKEN} to 1,024 ASCII characters")
        if not (is_loopback(host) or self.token or self.is_open_to_anyone):
            raise InputError(
                f"--http on {host} can be reached by others, so give --http-token, or --http-open-to-anyone"
            )

    def check(self, request: web.Request, *, is_public: bool, is_shared: bool = False) -> None:
        """`is_shared`: the allowed origins may ask this."""
        try:
            host = urlsplit(f"//{request.host}").hostname
            origin = urlsplit(request.headers.get("Origin", "")).netloc
        except ValueError:
            raise Refusal(400, "invalid", "the Host or Origin header is malformed") from None
        if not (self.token or self.is_open_to_anyone or is_loopback(host or "")):
            raise Refusal(403, "forbidden", "without a token, only a loopback address is answered")
        if is_public:
            return
        is_foreign = "Origin" in request.headers and origin != request.host
        if is_shared and self.allowed_origin(request):
            if request.method == "OPTIONS":
                return  # a browser sends no token when it asks for leave to send one
        elif is_foreign or request.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site"):
            raise Refusal(403, "forbidden", "another site's page may not use this gateway")
        given = request.match_info.get("token") or request.headers.get("Authorization", "").removeprefix(
            "Bearer "
        )
        if self.token and not hmac.compare_digest(given.encode(errors="replace"), self.token.encode()):
            other_way = ", or begin the path with /token/<token>" * is_shared
            raise Refusal(401, "unauthorized", f"send the header `Authorization: Bearer <token>`{other_way}")
