"""Who may use the gateway.

On loopback there is no token, so the danger is another site's page in the user's own browser. Such a
page gives itself away by its `Origin`, or, after rebinding its name to loopback, by its `Host`.
"""

import hmac
import ipaddress
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from aiohttp import web

from streamroute.errors import InputError

SHORTEST_TOKEN = 16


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


@dataclass(frozen=True)
class AccessPolicy:
    token: str | None = field(default=None, repr=False)
    is_open_to_anyone: bool = False

    def check_address(self, host: str) -> None:
        if self.token is not None and not (
            SHORTEST_TOKEN <= len(self.token) <= 1024 and self.token.isascii()
        ):
            raise InputError(f"--http-token needs from {SHORTEST_TOKEN} to 1,024 ASCII characters")
        if not (is_loopback(host) or self.token or self.is_open_to_anyone):
            raise InputError(
                f"--http on {host} can be reached by others, so give --http-token, or --http-open-to-anyone"
            )

    def check(self, request: web.Request, *, is_public: bool) -> None:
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
        if is_foreign or request.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site"):
            raise Refusal(403, "forbidden", "another site's page may not use this gateway")
        given = request.headers.get("Authorization", "").removeprefix("Bearer ").encode(errors="replace")
        if self.token and not hmac.compare_digest(given, self.token.encode()):
            raise Refusal(401, "unauthorized", "send the header `Authorization: Bearer <token>`")
