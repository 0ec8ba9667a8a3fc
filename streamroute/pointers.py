"""Lets a kernel read arrays whose addresses a record holds. Whoever holds the record must hold the arrays.

A record is passed on in one word, and a list of them needs no kernel for each length.
"""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from streamroute.kernel import cache_folder, inline

_CHECKS_BOUNDS = bool(numba.config.BOUNDSCHECK)


@intrinsic  # type: ignore[untyped-decorator]
def pointer(_: Any, address: Any, element: Any) -> Any:
    """`element` is a type of number."""
    return numba.types.CPointer(element.instance_type)(address, element), _reinterpret


@intrinsic  # type: ignore[untyped-decorator]
def record_at(_: Any, address: Any, dtype: Any) -> Any:
    return dtype.dtype(address, dtype), _reinterpret


@intrinsic  # type: ignore[untyped-decorator]
def call_at(_: Any, address: Any, record: Any, arguments: Any) -> Any:
    """Call a `callback` that returns an integer, with the record's address and then these."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        word = ir.IntType(64)
        values = [builder.ptrtoint(given[1], word)]
        values += [builder.extract_value(given[2], index) for index in range(len(arguments))]
        kind = ir.FunctionType(word, [value.type for value in values])
        return builder.call(builder.inttoptr(given[0], kind.as_pointer()), values)

    return numba.int64(address, record, arguments), generate


def callback(function: Callable[..., int], signature: str) -> Any:
    """Compile it now, to be called by its `address`. A plain callee is compiled anew into each caller."""
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = cache_folder(function.__module__)
    try:
        return numba.cfunc(signature, cache=True, error_model="numpy", _nrt=False)(function)
    finally:
        numba.config.CACHE_DIR = previous


def _reinterpret(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))


@inline
def within(index: int, size: int) -> int:
    if _CHECKS_BOUNDS and not 0 <= index < size:
        raise IndexError
    return index
