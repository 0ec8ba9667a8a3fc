"""Bounds how much of a large mapped file is resident in this process.

The system takes a page back only when it runs short, so in time a service would hold all of the file.
Pages that are let go stay in the system's cache while it has room, and come back at the next touch.
"""

import mmap
import threading
import time
import weakref
from contextlib import suppress
from pathlib import Path

_LEAST_BYTES = 2 * 2**30
_SHARE_OF_FILE = 0.2
_BYTES_A_CALL = 2**28
_LOOK_EVERY_S = 0.02
_COUNTS = Path("/proc/self/statm")


def limit_residency(memory: mmap.mmap) -> None:
    """For as long as it is mapped. Nothing may write to it, since that would be undone."""
    most_bytes = max(_LEAST_BYTES, _SHARE_OF_FILE * len(memory))
    if len(memory) > most_bytes and _COUNTS.exists():
        arguments = weakref.ref(memory), most_bytes
        threading.Thread(target=_watch, args=arguments, name="residency", daemon=True).start()


def _mapped_bytes() -> int:
    """Of all files."""
    return int(_COUNTS.read_bytes().split()[2]) * mmap.PAGESIZE


def _watch(reference: "weakref.ref[mmap.mmap]", most_bytes: float) -> None:
    while (memory := reference()) is not None:
        with suppress(OSError):  # for now, the process has no descriptor to spare
            if _mapped_bytes() > most_bytes:
                # In parts, since each call holds the interpreter lock.
                for start in range(0, len(memory), _BYTES_A_CALL):
                    memory.madvise(mmap.MADV_DONTNEED, start, _BYTES_A_CALL)
        del memory
        time.sleep(_LOOK_EVERY_S)
