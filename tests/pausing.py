"""Stops a query in the middle of its work, where it first looks at its deadline."""

import threading
from contextlib import contextmanager

from streamroute.engine.answers import vehicles


@contextmanager
def paused_query(monkeypatch):
    """Gives an event that is set once a query has stopped. It goes on when the block ends."""
    has_stopped = threading.Event()
    may_go_on = threading.Event()
    clock = vehicles.working_time

    def stopping():
        if not has_stopped.is_set():
            has_stopped.set()
            may_go_on.wait()
        return clock()

    monkeypatch.setattr(vehicles, "working_time", stopping)
    try:
        yield has_stopped
    finally:
        may_go_on.set()
