"""Plays recorded fixes back in the order of their times."""

import asyncio
import math
import time
from bisect import bisect_right
from collections.abc import AsyncIterator, Iterable

from streamroute.errors import InputError
from streamroute_services.feeds.payloads import Payload, gather, updates_in
from streamroute_services.feeds.request import Update

REPLAYED_FIXES = 5_000_000
SLOWEST = 0.001
FASTEST = 1_000_000


async def replayed(
    payloads: Iterable[Payload], *, speed: float | None, shift_to_now_s: float | None
) -> AsyncIterator[list[Update]]:
    """Yield the fixes at `speed` times real time, or without one all at once. Those with no time go first.

    `shift_to_now_s` is the present, in epoch seconds. With a speed, each fix is then dated to the
    moment that it is due. Without one, all move by the same amount, so that the last is the present.
    """
    if speed is not None and not SLOWEST <= speed <= FASTEST:
        raise InputError(f"the speed of a replay must be between {SLOWEST} and {FASTEST:,}")
    called = time.monotonic()
    untimed, fixes = await asyncio.to_thread(_in_order, payloads)
    for batch in gather(untimed):
        yield batch
    if not fixes:
        return
    began = time.monotonic()
    due_s = [(fix["time"] - fixes[0]["time"]) / (speed or math.inf) for fix in fixes]

    def dated(index: int) -> Update:
        fix = fixes[index]
        if shift_to_now_s is None:
            return fix
        # Reading a long recording takes time, which must not age its fixes.
        from_now_s = began - called + due_s[index] if speed else fix["time"] - fixes[-1]["time"]
        return fix | {"time": round(shift_to_now_s + from_now_s, 3)}

    sent = 0
    while sent < len(fixes):
        await asyncio.sleep(due_s[sent] - (time.monotonic() - began))
        due = bisect_right(due_s, time.monotonic() - began)
        for batch in gather(map(dated, range(sent, due))):
            yield batch
        sent = due


def _in_order(payloads: Iterable[Payload]) -> tuple[list[Update], list[Update]]:
    fixes: list[Update] = []
    for payload in payloads:
        fixes += updates_in(payload)
        if len(fixes) > REPLAYED_FIXES:
            raise InputError(f"a replay may hold at most {REPLAYED_FIXES:,} fixes", "too_large")
    timed = sorted((fix for fix in fixes if "time" in fix), key=lambda fix: fix["time"])
    return [fix for fix in fixes if "time" not in fix], timed
