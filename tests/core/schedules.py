"""Real threads, run one at a time in an order that a seed decides."""

import sys
import threading


class Schedule:
    """A thread may lose its turn at any line of the watches' code, and loses it when it waits for a lock."""

    def __init__(self, random):
        self._random = random
        self._turns = {}
        self._failures = []
        self._chance = 0

    def run(self, *jobs):
        self._chance = self._random.choice([0.01, 0.05, 0.2])
        threads = [threading.Thread(target=self._work, args=(job,), daemon=True) for job in jobs]
        self._turns = {thread: threading.Semaphore(0) for thread in threads}
        for thread in threads:
            thread.start()
        self._pass_on()
        for thread in threads:
            thread.join(600)
            assert not thread.is_alive(), "the threads are deadlocked"
        if self._failures:
            raise self._failures[0]

    def switch(self):
        own = self._turns[threading.current_thread()]
        self._pass_on()
        own.acquire()

    def _pass_on(self):
        if self._turns:
            self._random.choice(list(self._turns.values())).release()

    def _work(self, job):
        self._turns[threading.current_thread()].acquire()
        sys.settrace(self._on_call)
        try:
            job()
        except Exception as error:
            self._failures.append(error)
        finally:
            sys.settrace(None)
            del self._turns[threading.current_thread()]
            self._pass_on()

    def _on_call(self, frame, *_):
        is_shared = frame.f_code.co_filename.endswith(
            ("watches.py", "changes.py", "route_watch.py", "route_judge.py")
        )
        return self._on_line if is_shared else None

    def _on_line(self, *_):
        if self._random.random() < self._chance:
            self.switch()
        return self._on_line


class Lock:
    """Stands in for a lock, so that waiting for it passes the turn on."""

    def __init__(self, schedule, lock):
        self._schedule = schedule
        self._lock = lock

    def __enter__(self):
        while not self._lock.acquire(blocking=False):
            self._schedule.switch()

    def __exit__(self, *_):
        self._lock.release()

    def __getattr__(self, name):
        return getattr(self._lock, name)
