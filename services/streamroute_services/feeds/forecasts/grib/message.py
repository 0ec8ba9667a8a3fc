"""One GRIB field, opened with ecCodes, which is an optional dependency."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from streamroute.arrays import Floats
from streamroute.errors import InputError

# Far outside any packed range. ecCodes' default of 9999 is a real visibility.
_MISSING = 1e36


class GribMessage:
    def __init__(self, eccodes: Any, handle: Any) -> None:
        self._eccodes = eccodes
        self._handle = handle

    def has(self, key: str) -> bool:
        return bool(self._eccodes.codes_is_defined(self._handle, key))

    def integer(self, key: str, default: int | None = None) -> int:
        if default is not None and not self.has(key):
            return default
        return self._eccodes.codes_get_long(self._handle, key)

    def real(self, key: str) -> float:
        return self._eccodes.codes_get_double(self._handle, key)

    def text(self, key: str) -> str:
        return self._eccodes.codes_get_string(self._handle, key)

    def array(self, key: str) -> Floats:
        return self._eccodes.codes_get_double_array(self._handle, key)

    def set(self, key: str, value: float | str) -> None:
        self._eccodes.codes_set(self._handle, key, value)

    def values(self) -> Floats:
        """In the order of the file, and NaN where the field has none."""
        if self._eccodes.codes_get_size(self._handle, "values") != self.integer("numberOfDataPoints"):
            raise InputError("is damaged: a field does not have one value for each point of its grid")
        self.set("missingValue", _MISSING)
        values = self.array("values")
        return np.where(values == _MISSING, np.nan, values)


@contextmanager
def open_message(data: bytes) -> Iterator[GribMessage]:
    try:
        import eccodes
    except (ImportError, RuntimeError) as error:  # the second: the binding is there, but not its library
        raise InputError(
            f"is GRIB, which needs ecCodes: pip install 'streamroute[grib]' ({error})", "missing_extra"
        ) from None
    try:
        handle = eccodes.codes_new_from_message(data)
        try:
            yield GribMessage(eccodes, handle)
        finally:
            eccodes.codes_release(handle)
    except eccodes.CodesInternalError as error:
        raise InputError(f"is damaged, or of a kind that ecCodes cannot decode: {error}") from None
