"""The stored form of a network: one file of raw arrays that processes map and share.

    magic (16 bytes) | version, header length, header CRC-32 (uint32 each) | JSON header | arrays

The header holds the metadata, and each array's type, shape, offset and CRC-32. Kernels check no
bounds, so nothing is handed out before its checksum has been verified.
"""

import mmap
import os
import struct
import uuid
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import orjson

from streamroute.arrays import Records
from streamroute.errors import MapError

VERSION = 2
_OLDEST_VERSION = 1
_MAGIC = b"streamroute net\n"
_PREAMBLE = struct.Struct("<16sIII")
_ALIGNMENT = 64


class Stored(NamedTuple):
    meta: dict[str, Any]
    arrays: dict[str, Records]
    fingerprint: str = ""
    version: int = VERSION


def _aligned(offset: int) -> int:
    return -(-offset // _ALIGNMENT) * _ALIGNMENT


def write_arrays(path: Path, meta: dict[str, Any], arrays: dict[str, Records]) -> None:
    """Replace `path` in one step, so that a reader sees the old network or the new one."""
    arrays = {name: np.require(array, requirements="C") for name, array in arrays.items()}
    table = {}
    offset = 0
    for name, array in arrays.items():
        table[name] = (array.dtype.str, array.shape, offset, zlib.crc32(array.data))
        offset = _aligned(offset + array.nbytes)
    header = orjson.dumps({"meta": meta, "arrays": table})
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            file.write(_PREAMBLE.pack(_MAGIC, VERSION, len(header), zlib.crc32(header)) + header)
            for array in arrays.values():
                file.write(bytes(-file.tell() % _ALIGNMENT))
                file.write(array.data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise MapError(f"cannot write {path}: {error.strerror}") from None
    finally:
        if draft.exists():
            draft.unlink()


def read_arrays(path: Path) -> Stored:
    foreign = MapError(f"{path} is not a built network; make one with `streamroute build MAP -o NET`")
    damaged = MapError(f"{path} is cut short or damaged; build it again")
    try:
        with path.open("rb") as file:
            if file.read(len(_MAGIC)) != _MAGIC:
                raise foreign
            # Copy-on-write pages are shared like read-only ones, and numba compiles for one type only.
            memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
    except IsADirectoryError:
        raise foreign from None
    except OSError as error:
        raise MapError(f"cannot open the network {path}: {error.strerror}") from None
    if len(memory) < _PREAMBLE.size:
        raise damaged
    _, version, header_length, header_checksum = _PREAMBLE.unpack_from(memory)
    if not _OLDEST_VERSION <= version <= VERSION:
        raise MapError(
            f"{path} has format version {version}, and this streamroute reads up to version {VERSION}"
        )
    header = memory[_PREAMBLE.size : _PREAMBLE.size + header_length]
    if zlib.crc32(header) != header_checksum:
        raise damaged
    contents = orjson.loads(header)
    arrays = {}
    start = _aligned(_PREAMBLE.size + header_length)
    for name, (dtype, shape, offset, checksum) in contents["arrays"].items():
        try:
            arrays[name] = np.frombuffer(memory, dtype, int(np.prod(shape)), start + offset).reshape(shape)
        except ValueError:
            raise damaged from None
        if zlib.crc32(arrays[name].data) != checksum:
            raise damaged
    return Stored(contents["meta"], arrays, f"{header_checksum:08x}{len(memory):x}", version)
