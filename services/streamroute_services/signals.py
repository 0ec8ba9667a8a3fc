"""Ending on Ctrl-C or SIGTERM, with every clean-up run."""

import atexit
import contextlib
import os
import signal
import sys
import threading
import traceback
from collections.abc import Coroutine, Iterator
from types import FrameType
from typing import Any, TypeVar

_Result = TypeVar("_Result")
_SIGNALS = signal.SIGINT, signal.SIGTERM
_AGAIN_S = 0.01


class Stopped(SystemExit):
    """A signal ended the work. The exit status is the one that a shell would report."""

    def __init__(self, number: int) -> None:
        super().__init__(128 + number)
        self.number = number


def stop_on_signals() -> None:
    """Python drops what is raised in a finaliser or in a call from LLVM, so there the signal is put off."""

    def put_off(number: int) -> None:
        signal.signal(signal.SIGALRM, lambda *_: signal.raise_signal(number))
        signal.setitimer(signal.ITIMER_REAL, _AGAIN_S)

    def stop(number: int, frame: FrameType | None) -> None:
        modules = (caller.f_globals.get("__name__", "") for caller, _ in traceback.walk_stack(frame))
        # LLVM would go on with a kernel that is half loaded.
        if not any(module.startswith("llvmlite.binding") for module in modules):
            raise Stopped(number)
        put_off(number)

    def on_dropped(dropped: Any) -> None:
        if isinstance(dropped.exc_value, Stopped):
            put_off(dropped.exc_value.number)
        else:
            sys.__unraisablehook__(dropped)

    sys.unraisablehook = on_dropped
    for number in _SIGNALS:
        signal.signal(number, stop)


@contextlib.contextmanager
def leaving_threads_behind() -> Iterator[None]:
    """For the whole of a command. If a daemon thread outlives it, the interpreter is not taken down.

    That would free a kernel's arrays, or a library's tables, under a thread that still uses them.
    """
    status = 1

    @atexit.register  # before the command's own, so that it runs after them
    def leave() -> None:
        if any(thread.daemon for thread in threading.enumerate()):
            with contextlib.suppress(OSError):
                sys.stdout.flush()
            os._exit(status)

    try:
        yield
        status = 0
    except SystemExit as ending:
        status = int(ending.code or 0)
        raise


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
