"""Watches a folder for new and changed files."""

import asyncio
import os
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from streamroute.errors import InputError
from streamroute.files import read_start
from streamroute_services.feeds.forecasts import grib
from streamroute_services.feeds.live.console import Console
from streamroute_services.feeds.live.plan import FeedPlan
from streamroute_services.feeds.live.poller import Poll
from streamroute_services.feeds.memory import Memory
from streamroute_services.feeds.payloads import Payload
from streamroute_services.feeds.source import START_BYTES

FOLDER_FILES = 10_000
SETTLE_S = 2.0
_EVERY_S = 5
_PASSED_OVER = ".tmp", ".temp", ".part", ".partial", ".filepart", ".crdownload", ".swp", ".idx", "~"

_Version = tuple[int, int, int]
"""A file's time of change, size and inode."""


class FolderPoller:
    def __init__(self, plan: FeedPlan, console: Console) -> None:
        self.every_s = plan.every_s or _EVERY_S
        self._plan = plan
        self._memory = Memory()
        self._console = console
        self._sent: dict[Path, _Version] = {}

    async def poll(self, poll: Poll) -> None:
        before = await asyncio.to_thread(self._scan)
        self._sent = {} if poll.resend else dict(self._sent.items() & before.items())
        if before == self._sent:
            return
        await asyncio.sleep(SETTLE_S)
        settled = dict(before.items() & (await asyncio.to_thread(self._scan)).items())
        if self._plan.once:
            for path in before.keys() - settled.keys():
                self._console.report(f"{path}: is still being written, so it was not sent")
        oldest_first = sorted(settled, key=lambda path: (settled[path][0], path))
        if changed := [path for path in oldest_first if self._sent.get(path) != settled[path]]:
            await poll.send(self._read(changed, {path: settled[path] for path in oldest_first}, poll))
            self._sent |= settled

    def _scan(self) -> dict[Path, _Version]:
        found = {}
        try:
            with os.scandir(self._plan.sources[0]) as entries:
                for count, entry in enumerate(entries, 1):
                    if count > FOLDER_FILES:
                        raise InputError(f"the folder holds more than the limit of {FOLDER_FILES:,} files")
                    if entry.name.startswith((".", "~$")) or entry.name.lower().endswith(_PASSED_OVER):
                        continue
                    with suppress(FileNotFoundError):
                        if entry.is_file() and (facts := entry.stat()).st_size:
                            found[Path(entry.path)] = facts.st_mtime_ns, facts.st_size, facts.st_ino
        except OSError as error:
            raise InputError(f"the folder cannot be read: {error.strerror}") from None
        return found

    def _read(self, changed: list[Path], settled: dict[Path, _Version], poll: Poll) -> Iterator[Payload]:
        """Files are read singly, so that a bad one spoils no other; but a GRIB step needs its neighbours."""
        groups = [[path] for path in changed if not _is_grib(path)]
        if len(groups) < len(changed):
            groups.append([path for path in settled if _is_grib(path)])
        for group in groups:
            # An old file that is sent again must not pass for live traffic.
            age_s = max(0, time.time() - settled[group[0]][0] / 1e9) if group else 0
            try:
                yield from self._plan.read(
                    group, self._console, area=poll.area, now_s=poll.now_s, age_s=age_s, memory=self._memory
                )
            except InputError as error:
                self._console.report(str(error))


def _is_grib(path: Path) -> bool:
    try:
        return grib.recognises(read_start(path, START_BYTES))
    except InputError:
        return False  # reading it will say why
