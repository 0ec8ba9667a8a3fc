"""The engine's work runs on threads, so that the event loop stays free for the bus."""

import asyncio
import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

_Result = TypeVar("_Result")


class Pool(ThreadPoolExecutor):
    async def run(self, function: Callable[..., _Result], *arguments: Any) -> _Result:
        return await asyncio.get_running_loop().run_in_executor(self, function, *arguments)


class Threads(NamedTuple):
    """Updates and watches have one thread each, which keeps their order."""

    updates: Pool
    watches: Pool
    queries: Pool


@contextlib.contextmanager
def open_threads(workers: int) -> Iterator[Threads]:
    with Pool(1, "updates") as updates, Pool(1, "watches") as watches, Pool(workers, "queries") as queries:
        yield Threads(updates, watches, queries)
