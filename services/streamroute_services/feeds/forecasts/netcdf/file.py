"""Opens NetCDF 3 and 4, and finds a variable's attributes and coordinates."""

import math
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from streamroute.arrays import Floats
from streamroute.errors import InputError
from streamroute.messages import limits
from streamroute_services.feeds.source import Source

FILE_BYTES = 16 * 2**30
VALUES_IN_ONE_READ = 50_000_000

Dataset = Any
Variable = Any


@contextmanager
def open_dataset(source: Source) -> Iterator[Dataset]:
    """Through a copy, since the library has to seek, and the source may be packed or a pipe."""
    try:
        import netCDF4
        import pyproj  # noqa: F401  projected grids need it, and it comes with the same extra
    except ImportError as error:
        raise InputError(
            f"is NetCDF, which needs an extra: pip install 'streamroute[netcdf]' ({error})", "missing_extra"
        ) from None
    with tempfile.TemporaryDirectory(prefix="streamroute-") as folder:
        path = Path(folder, "forecast.nc")
        try:
            with path.open("wb") as copy:
                for chunk in source.chunks():
                    copy.write(chunk)
                    if copy.tell() > FILE_BYTES:
                        raise InputError(f"holds more than the limit of {FILE_BYTES:,} bytes", "too_large")
            with netCDF4.Dataset(path) as dataset:
                # The library would read the missing end of a classic file as zeros: dry and calm.
                if dataset.data_model.startswith("NETCDF3") and path.stat().st_size < _classic_size(dataset):
                    raise InputError("is truncated: its header promises more values than it holds")
                yield dataset
        except (OSError, RuntimeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(f"cannot be read as NetCDF; is it truncated? ({cause})") from None


def attribute(holder: Variable | Dataset, name: str) -> str:
    return str(holder.getncattr(name)).strip() if name in holder.ncattrs() else ""


def coordinates_of(variable: Variable) -> list[Variable]:
    variables = variable.group().variables
    names = dict.fromkeys([*variable.dimensions, *attribute(variable, "coordinates").split()])
    found = [variables[name] for name in names if name in variables]
    return [coordinate for coordinate in found if set(coordinate.dimensions) <= set(variable.dimensions)]


def named(candidates: list[Variable], standard_name: str, aliases: Collection[str] = ()) -> Variable | None:
    for candidate in candidates:
        if attribute(candidate, "standard_name") == standard_name or candidate.name.lower() in aliases:
            return candidate
    return None


def floats(values: Any) -> Floats:
    """Missing values become NaN."""
    return np.ma.filled(np.ma.asarray(values, float), np.nan)


def whole(variable: Variable) -> Floats:
    check_size(variable.name, math.prod(variable.shape), VALUES_IN_ONE_READ)
    return floats(variable[...])


def check_size(name: str, count: int, limit: int = limits.FORECAST_CELLS) -> None:
    if count > limit:
        raise InputError(
            f"{name} needs {count:,} values; the limit is {limit:,}, so give a smaller area or less data",
            "too_large",
        )


def _classic_size(dataset: Dataset) -> int:
    """The least that the classic format needs for this header and its values."""

    def padded(size: int) -> int:
        return size + -size % 4

    def name_size(name: str) -> int:
        return 4 + padded(len(name.encode()))

    def attributes_size(holder: Variable | Dataset) -> int:
        return 8 + sum(
            name_size(name) + 8 + padded(len(value) if isinstance(value, str) else np.asarray(value).nbytes)
            for name, value in vars(holder).items()
        )

    offset_bytes = 4 if dataset.data_model == "NETCDF3_CLASSIC" else 8
    size = 24 + attributes_size(dataset) + sum(name_size(name) + 4 for name in dataset.dimensions)
    for name, variable in dataset.variables.items():
        size += name_size(name) + 12 + offset_bytes + 4 * variable.ndim + attributes_size(variable)
        size += math.prod(variable.shape) * variable.dtype.itemsize
    return size
