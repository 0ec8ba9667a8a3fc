"""Asks a stream of queries several at a time, and prints the replies in the queries' order."""

import asyncio
from collections.abc import Iterator

from streamroute.client import Client
from streamroute.errors import BusError, InputError
from streamroute.messages import Lenient, PlainName, Reply, Text, decode, encode, error_reply, validate
from streamroute_services.blocking import to_daemon_thread
from streamroute_services.cli.streams import write_line

_IN_FLIGHT = 16


class _Envelope(Lenient):
    """The fields that the client replaces, so that the service cannot check them."""

    id: Text
    reply_to: PlainName = "default"


async def ask_all(client: Client, lines: Iterator[bytes | InputError]) -> None:
    """A query that the bus fails gets an error reply like any other, and `BusError` is raised at the end."""
    failures: list[BusError] = []
    asked: asyncio.Queue[asyncio.Task[Reply] | None] = asyncio.Queue()
    slots = asyncio.Semaphore(_IN_FLIGHT)

    async def ask(line: bytes | InputError) -> Reply:
        query = None
        try:
            if isinstance(line, InputError):
                raise line
            query = decode(line)
            validate(_Envelope, query)
            return await client.ask(query)
        except InputError as error:
            return error_reply(query, error.code, str(error))
        except BusError as error:
            failures[:] = [error]
            return error_reply(query, "no_reply", str(error))

    async def read() -> None:
        try:
            while line := await to_daemon_thread(lambda: next(lines, None)):
                await slots.acquire()
                asked.put_nowait(asyncio.create_task(ask(line)))
        finally:
            asked.put_nowait(None)

    async with client:
        reader = asyncio.create_task(read())
        try:
            while coming := await asked.get():
                await to_daemon_thread(write_line, encode(await coming))
                slots.release()
            await reader
        finally:
            reader.cancel()
    if failures:
        raise failures[0]
