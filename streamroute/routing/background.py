"""The thread that makes metrics which no query waits for."""

import logging
import threading
from collections import deque
from collections.abc import Callable

_Job = Callable[[], object]
_log = logging.getLogger("streamroute")


class Background:
    """It runs only while there is work.

    It is no daemon, since a kernel must not outlive the interpreter. So a program ends after the job in hand.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._jobs: deque[_Job] = deque()
        self._thread: threading.Thread | None = None

    @property
    def is_busy(self) -> bool:
        return self._thread is not None and self._thread.is_alive()

    def submit(self, job: _Job) -> None:
        """Unless the same job is waiting already."""
        with self._lock:
            if job not in self._jobs:
                self._jobs.append(job)
            if not self.is_busy:
                first = [self._jobs.popleft()]
                self._thread = threading.Thread(target=self._work, args=first, name="metrics", daemon=False)
                self._thread.start()

    def settle(self) -> None:
        """Wait until all is done."""
        if thread := self._thread:
            thread.join()

    def _work(self, job: _Job | None) -> None:
        while job:
            try:
                job()
            except Exception:
                _log.exception("a metric could not be made; searches go on without it")
            job = self._next()

    def _next(self) -> _Job | None:
        with self._lock:
            if self._jobs and threading.main_thread().is_alive():
                return self._jobs.popleft()
            self._thread = None
            return None
