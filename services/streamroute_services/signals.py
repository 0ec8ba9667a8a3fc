"""Ending on Ctrl-C or SIGTERM, with every clean-up run."""

import signal
from collections.abc import Coroutine
from typing import Any, TypeVar

_Result = TypeVar("_Result")
_SIGNALS = signal.SIGINT, signal.SIGTERM


class Stopped(SystemExit):
    """A signal ended the work. The exit status is the one that a shell would report."""

    def __init__(self, number: int) -> None:
        super().__init__(128 + number)


def stop_on_signals() -> None:
    def stop(number: int, _: object) -> None:
        raise Stopped(number)

    for number in _SIGNALS:
        signal.signal(number, stop)


def run_until_stopped(work: Coroutine[Any, Any, _Result]) -> _Result:
    """Like `asyncio.run`, but either signal cancels `work`, lets it clean up, and raises `Stopped`."""
    import asyncio

    received: list[int] = []

    def cancel(number: int) -> None:
        received.append(number)
        task.cancel()

    try:
        with asyncio.Runner() as runner:
            loop = runner.get_loop()
            task = loop.create_task(work)
            for number in _SIGNALS:
                loop.add_signal_handler(number, cancel, number)
            return loop.run_until_complete(task)
    except asyncio.CancelledError:
        if not received:
            raise
        raise Stopped(received[0]) from None
    finally:
        stop_on_signals()
