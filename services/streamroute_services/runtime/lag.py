"""What follows from updates that wait: a warning in what is said meanwhile, and then no readiness."""

from streamroute.messages import decode, encode

TOLERATED_S = 2.0
UNREADY_S = 10.0


class Readiness:
    """It is lost at one lag and comes back at a much smaller one, so that a busy service does not flap."""

    def __init__(self) -> None:
        self._is_behind = False

    def is_behind(self, lag_s: float) -> bool:
        self._is_behind = lag_s > (TOLERATED_S if self._is_behind else UNREADY_S)
        return self._is_behind


def with_lag(message: bytes, lag_s: float) -> bytes:
    """A reply or an event, with its warning."""
    said = decode(message)
    warning = (
        f"the service is {lag_s:.1f} s behind its updates, so this may miss a closure, forecast or position"
    )
    return encode(said | {"warnings": [*said.get("warnings", ()), warning], "lag_s": round(lag_s, 3)})
