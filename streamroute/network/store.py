"""The stored form of a network: one file of raw arrays that processes map and share.

    magic (16 bytes) | version, header length, header CRC-32 (uint32 each) | JSON header | arrays

The header holds the metadata, and each array's type, shape, offset and CRC-32. Kernels check no
bounds, so no array is handed out before its checksum has been verified. Equal arrays share their bytes.

Linux caches a file in pieces of up to 2 MB if it is written in large parts or read ahead, and makes a whole
piece resident for one byte of it. A route reads a little in many places, so here neither is done.
"""

import math
import mmap
import os
import struct
import threading
import uuid
import weakref
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import orjson

from streamroute.arrays import Records
from streamroute.errors import MapError

VERSION = 2
_OLDEST_VERSION = 1
_MAGIC = b"streamroute net\n"
_PREAMBLE = struct.Struct("<16sIII")
_ALIGNMENT = 64
_VERIFIED_AT_ONCE_BYTES = 256 * 2**20
_CHUNK_BYTES = 2**21
_WRITTEN_AT_ONCE_BYTES = 2**16


class Stored(NamedTuple):
    meta: dict[str, Any]
    arrays: Mapping[str, Records]
    fingerprint: str = ""
    version: int = VERSION


def _aligned(offset: int) -> int:
    return -(-offset // _ALIGNMENT) * _ALIGNMENT


def _damaged(path: Path) -> MapError:
    return MapError(f"{path} is cut short or damaged; build it again", "unavailable")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise MapError(f"cannot write {path}: {error.strerror}") from None


def _bytes_of(array: Records) -> Records:
    return np.require(array, requirements="C").reshape(-1).view(np.uint8)


def _lay_out(arrays: Mapping[str, Records]) -> tuple[dict[str, Any], list[str]]:
    """The header's table, and the arrays to write."""
    table: dict[str, Any] = {}
    written = []
    by_checksum: dict[int, str] = {}
    end = 0
    for name, array in arrays.items():
        checksum = zlib.crc32(_bytes_of(array))
        earlier = by_checksum.setdefault(checksum, name)
        if earlier != name and np.array_equal(_bytes_of(arrays[earlier]), _bytes_of(array)):
            offset = table[earlier][2]
        else:
            offset = _aligned(end)
            end = offset + array.nbytes
            written.append(name)
        table[name] = (array.dtype.str, array.shape, offset, checksum)
    return table, written


def write_arrays(path: Path, meta: dict[str, Any], arrays: Mapping[str, Records]) -> None:
    """Replace `path` in one step, so that a reader sees the old network or the new one."""
    table, written = _lay_out(arrays)
    header = orjson.dumps({"meta": meta, "arrays": table})
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("wb") as file:
                file.write(_PREAMBLE.pack(_MAGIC, VERSION, len(header), zlib.crc32(header)) + header)
                for name in written:
                    file.write(bytes(-file.tell() % _ALIGNMENT))
                    data = _bytes_of(arrays[name])
                    for start in range(0, len(data), _WRITTEN_AT_ONCE_BYTES):
                        file.write(data[start : start + _WRITTEN_AT_ONCE_BYTES])
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
    finally:
        if draft.exists():
            draft.unlink()


class _MappedArrays(Mapping[str, Records]):
    """Verifies each array when it is first taken."""

    def __init__(self, path: Path, file: BinaryIO, start: int, table: dict[str, Any]) -> None:
        self._path = path
        self._lock = threading.Lock()
        # Copy-on-write pages are shared like read-only ones, and numba compiles for one type only.
        memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
        self._arrays = {}
        self._unverified = {}
        for name, (dtype, shape, offset, checksum) in table.items():
            try:
                array = np.frombuffer(memory, dtype, math.prod(shape), start + offset)
            except ValueError:
                raise _damaged(path) from None
            self._arrays[name] = array.reshape(shape)
            self._unverified[name] = start + offset, array.nbytes, checksum
        # By then the path may name a newer network.
        self._descriptor = os.dup(file.fileno())
        weakref.finalize(self, os.close, self._descriptor)
        if len(memory) > _VERIFIED_AT_ONCE_BYTES and hasattr(os, "posix_fadvise"):
            os.posix_fadvise(self._descriptor, 0, 0, os.POSIX_FADV_RANDOM)
            memory.madvise(mmap.MADV_RANDOM)

    def __getitem__(self, name: str) -> Records:
        if name in self._unverified:
            with self._lock:
                if name in self._unverified:
                    self._verify(*self._unverified[name])
                    del self._unverified[name]
        return self._arrays[name]

    def __contains__(self, name: object) -> bool:
        return name in self._arrays

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)

    def _verify(self, start: int, size: int, expected: int) -> None:
        """It reads the file and not its mapping, which would make all of the array resident."""
        checksum = 0
        try:
            for done in range(0, size, _CHUNK_BYTES):
                chunk = os.pread(self._descriptor, min(_CHUNK_BYTES, size - done), start + done)
                checksum = zlib.crc32(chunk, checksum)
        except OSError as error:
            raise MapError(f"cannot read the network {self._path}: {error.strerror}", "unavailable") from None
        if checksum != expected:
            raise _damaged(self._path)


def verify_all(arrays: Mapping[str, Records]) -> None:
    """Raise now what taking any of them would."""
    for name in arrays:
        arrays[name]


def read_arrays(path: Path) -> Stored:
    """A small file is verified whole. Of a large one, taking a damaged array raises `MapError`."""
    foreign = MapError(f"{path} is not a built network; make one with `streamroute build MAP -o NET`")
    try:
        with path.open("rb") as file:
            preamble = file.read(_PREAMBLE.size)
            if not preamble.startswith(_MAGIC):
                raise foreign
            if len(preamble) < _PREAMBLE.size:
                raise _damaged(path)
            _, version, header_length, header_checksum = _PREAMBLE.unpack(preamble)
            if not _OLDEST_VERSION <= version <= VERSION:
                raise MapError(
                    f"{path} has format version {version}, and this streamroute reads up to version {VERSION}"
                )
            size = os.fstat(file.fileno()).st_size
            header = file.read(min(header_length, size))
            if not header or zlib.crc32(header) != header_checksum:
                raise _damaged(path)
            contents = orjson.loads(header)
            arrays = _MappedArrays(path, file, _aligned(_PREAMBLE.size + header_length), contents["arrays"])
    except IsADirectoryError:
        raise foreign from None
    except OSError as error:
        raise MapError(f"cannot open the network {path}: {error.strerror}") from None
    if size <= _VERIFIED_AT_ONCE_BYTES:
        verify_all(arrays)
    return Stored(contents["meta"], arrays, f"{header_checksum:08x}{size:x}", version)
