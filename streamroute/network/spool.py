"""Keeps a build's finished arrays on disk, so that memory holds only those that are being worked on."""

import mmap
import os
import tempfile
from collections.abc import Iterator, MutableMapping
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from streamroute.arrays import Records
from streamroute.network.store import writing

_SMALL_BYTES = 2**20


class _Place(NamedTuple):
    offset: int
    size: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]


class Spool(MutableMapping[str, Records], ExitStack):
    """An array that is taken is mapped anew, and leaves memory when it is dropped.

    The scratch file lies beside `target`, since the system's temporary folder may itself be in memory.
    """

    def __init__(self, target: Path) -> None:
        super().__init__()
        self._target = target
        self._file: IO[bytes] | None = None
        self._held: dict[str, _Place | Records] = {}

    def __setitem__(self, name: str, array: Records) -> None:
        array = np.require(array, requirements="C")
        if array.nbytes <= _SMALL_BYTES:
            self._held[name] = array
            return
        with writing(self._target):
            if self._file is None:
                self._target.parent.mkdir(parents=True, exist_ok=True)
                self._file = self.enter_context(tempfile.TemporaryFile(buffering=0, dir=self._target.parent))  # noqa: SIM115
            end = self._file.seek(0, os.SEEK_END)
            offset = self._file.seek(end + -end % mmap.ALLOCATIONGRANULARITY)
            left = array.reshape(-1).view(np.uint8).data
            while left:
                left = left[self._file.write(left) :]
        self._held[name] = _Place(offset, array.nbytes, array.dtype, array.shape)

    def __getitem__(self, name: str) -> Records:
        held = self._held[name]
        if self._file is None or not isinstance(held, _Place):
            return held
        memory = mmap.mmap(self._file.fileno(), held.size, access=mmap.ACCESS_COPY, offset=held.offset)
        return np.frombuffer(memory, held.dtype).reshape(held.shape)

    def __delitem__(self, name: str) -> None:
        del self._held[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._held)

    def __len__(self) -> int:
        return len(self._held)
