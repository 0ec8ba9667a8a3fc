"""Passes a tuple of many arrays to a kernel in one word.

At each call numba inspects every array among the arguments, which takes most of a microsecond each.
A pinned tuple is inspected once, and kept in the form that kernels use.
"""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numba
import numpy as np
from numba.extending import NativeValue, box, intrinsic, models, register_model, unbox

from streamroute.arrays import Ints

_Contents = TypeVar("_Contents")
_WORDS = 2_048


class Pinned(Generic[_Contents]):
    """A kernel gets the contents back with `unpin`."""

    def __init__(self, contents: _Contents, pinner: Callable[[Ints, _Contents], Any]) -> None:
        """`pinner` is a kernel that returns `pin(memory.ctypes.data, contents)`.

        It must lie beside the contents' class: a kernel's cache names the classes that it was given, and
        cannot be read once one of them is gone.
        """
        self.contents = contents
        self._memory = np.empty(_WORDS, np.int64)
        self.address = self._memory.ctypes.data
        self._numba_type_ = pinner(self._memory, contents)


class _PinnedType(numba.types.Type):  # type: ignore[misc]
    def __init__(self, contents: Any) -> None:
        self.contents = contents
        super().__init__(f"pinned {contents}")

    @property
    def key(self) -> Any:
        return self.contents


register_model(_PinnedType)(models.OpaqueModel)


@unbox(_PinnedType)  # type: ignore[untyped-decorator]
def _from_python(_: Any, pinned: Any, context: Any) -> Any:
    address = context.pyapi.object_getattr_string(pinned, "address")
    pointer = context.pyapi.long_as_voidptr(address)
    context.pyapi.decref(address)
    return NativeValue(pointer)


@box(_PinnedType)  # type: ignore[untyped-decorator]
def _to_python(kind: Any, _: Any, context: Any) -> Any:
    """As its type, which would take a millisecond to work out in Python."""
    return context.pyapi.unserialize(context.pyapi.serialize_object(kind))


@intrinsic  # type: ignore[untyped-decorator]
def pin(_: Any, address: Any, contents: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        if context.get_abi_sizeof(given[1].type) > 8 * _WORDS:
            raise TypeError("too many arrays to pin")
        builder.store(given[1], builder.inttoptr(given[0], given[1].type.as_pointer()))
        return builder.inttoptr(given[0], context.get_value_type(signature.return_type))

    return _PinnedType(contents)(address, contents), generate


@intrinsic  # type: ignore[untyped-decorator]
def unpin(_: Any, pinned: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        return builder.load(builder.bitcast(given[0], kind.as_pointer()), typ=kind)

    return pinned.contents(pinned), generate
