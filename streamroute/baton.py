"""Lets threads that run one short kernel after another take turns with the interpreter lock, awake.

A thread that finds the lock taken goes to sleep, and waking it takes as long as a whole query. So at a
kernel's end it first waits a moment for the other thread to enter its own kernel, which frees the lock.
This is only a hint: nothing depends on it but speed.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from streamroute.arrays import Ints
from streamroute.kernel import inline

BATON: Ints = np.zeros(1, np.int64)
"""1 from when a thread leaves such a kernel until any thread enters one."""
_MOST_LOOKS = 400_000  # about 0.15 ms


@intrinsic  # type: ignore[untyped-decorator]
def _read_anew(_: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        word = ir.IntType(64)
        return builder.load_atomic(builder.inttoptr(given[0], word.as_pointer()), "monotonic", 8, typ=word)

    return numba.int64(address), generate


@inline
def give_way(baton: Ints) -> None:
    baton[0] = 0


@inline
def await_turn(baton: Ints) -> None:
    for _ in range(_MOST_LOOKS):
        if not _read_anew(baton.ctypes.data):
            break
    baton[0] = 1
