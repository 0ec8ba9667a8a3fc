"""Waiting for a call that may never return, such as a read from a pipe."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

_Result = TypeVar("_Result")


async def to_daemon_thread(function: Callable[..., _Result], *arguments: Any) -> _Result:
    """Like `asyncio.to_thread`, but a pipe that never moves cannot keep the process from ending."""
    outcome: Future[_Result] = Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            outcome.set_result(function(*arguments))
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(outcome)
