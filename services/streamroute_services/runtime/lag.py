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


def with_warnings(message: bytes, warnings: list[str], lag_s: float) -> bytes:
    """A reply or an event, with the service's own warnings and that of any lag."""
    if not (warnings or lag_s):
        return message
    said = decode(message)
    said["warnings"] = [*said.get("warnings", ()), *warnings]
    if lag_s:
        said["warnings"].append(
            f"the service is {lag_s:.1f} s behind its updates, "
            "so this may miss a closure, forecast or position"
        )
        said["lag_s"] = round(lag_s, 3)
    return encode(said)
