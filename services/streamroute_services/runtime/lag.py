"""What follows from updates that wait or are lost: a warning in what is said, and then no readiness."""

from streamroute.messages import decode, encode, format_time

TOLERATED_S = 2.0
UNREADY_S = 10.0
_WARNS_MS = 86_400_000  # by then, feeds have usually sent their hazards again
_HAZARDS = {"roads": "a closure", "zones": "a zone", "weather": "a forecast"}


class Readiness:
    """It is lost at one lag and comes back at a much smaller one, so that a busy service does not flap."""

    def __init__(self) -> None:
        self._is_behind = False

    def is_behind(self, lag_s: float) -> bool:
        self._is_behind = lag_s > (TOLERATED_S if self._is_behind else UNREADY_S)
        return self._is_behind


class LostHazards:
    def __init__(self, fate: str) -> None:
        """`fate` says what became of a message, with {} for its topic."""
        self._fate = fate
        self._warns_until_ms: dict[str, int] = {}

    def note(self, topic: str, sent_ms: int) -> None:
        if topic in _HAZARDS:
            self._warns_until_ms[topic] = max(sent_ms + _WARNS_MS, self._warns_until_ms.get(topic, 0))

    def warnings(self, now_ms: int) -> list[str]:
        """Any thread may ask."""
        return [
            f"{self._fate.format(topic)}, so this may miss {_HAZARDS[topic]}; "
            f"this warning lasts until {format_time(until_ms)}"
            for topic, until_ms in sorted(self._warns_until_ms.copy().items())
            if now_ms < until_ms
        ]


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
