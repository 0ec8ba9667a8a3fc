"""The time, run and ensemble member of each horizontal slice of a NetCDF variable."""

import math
import re
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from streamroute.arrays import Floats
from streamroute.errors import InputError
from streamroute_services.feeds.forecasts.netcdf.file import (
    Variable,
    attribute,
    check_size,
    coordinates_of,
    named,
    whole,
)
from streamroute_services.feeds.forecasts.periods import Period

SLICES = 1_000_000
_REFERENCE_NAMES = ("forecast_reference_time", "reftime", "reftime1", "reftime2", "init_time")
_MEMBER_NAMES = ("realization", "number", "member", "ensemble_member", "ensemble", "ens")
_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_UNIT_S = {"d": 86_400, "day": 86_400, "h": 3600, "hr": 3600, "hour": 3600} | {
    "min": 60,
    "minute": 60,
    "sec": 1,
    "second": 1,
    "millisecond": 1e-3,
    "microsecond": 1e-6,
    "nanosecond": 1e-9,
}
_UNITS = re.compile(
    r"(\w+) +since +(\d+-\d+-\d+(?:[T ]+\d+(?::\d+(?::[\d.]+)?)?)?)"
    r" *(?:Z|UTC|GMT)? *(?:([+-])(\d\d?):?(\d\d)?)?",
    re.IGNORECASE,
)


class Slice(NamedTuple):
    position: dict[str, int]
    period: Period
    """Of no length where the file gives no bounds."""
    time_s: int
    issued_s: int | None
    member: str | None


class _Axis(NamedTuple):
    dimensions: tuple[str, ...]
    values: Any

    def at(self, index: dict[str, int]) -> Any:
        return self.values[tuple(index[name] for name in self.dimensions)]


def has_dates(variable: Variable) -> bool:
    return " since " in attribute(variable, "units").lower()


def slices_of(variable: Variable, taken: Collection[str]) -> Iterator[Slice]:
    """`taken` names the horizontal and vertical dimensions."""
    sizes = {
        name: size
        for name, size in zip(variable.dimensions, variable.shape, strict=True)
        if name not in taken
    }
    check_size(f"the times and members of {variable.name}", math.prod(sizes.values()), SLICES)
    scalars = [other for other in variable.group().variables.values() if not other.ndim]
    coordinates = [found for found in coordinates_of(variable) if set(found.dimensions) <= sizes.keys()]
    dated = list(filter(has_dates, coordinates + scalars))
    reference = named(dated, "forecast_reference_time", _REFERENCE_NAMES)
    valid = next(
        (found for found in dated if named([found], "forecast_reference_time", _REFERENCE_NAMES) is None),
        None,
    )
    lead = named(coordinates, "forecast_period", ("step", "lead_time", "leadtime", "forecast_period"))
    # A date that does not vary with the lead time is the run's, whatever it is called.
    if lead is not None and valid is not None and not set(lead.dimensions) <= set(valid.dimensions):
        reference = valid
        valid = None

    issued = None if reference is None else _Axis(reference.dimensions, _seconds(reference, whole(reference)))
    if valid is not None:
        terms = [_periods(valid)]
        if issued is None and attribute(valid, "reference_time_type") in ("1", "2", "3"):  # wgrib2
            issued = _Axis((), np.array(float(valid.reference_time)))
        elif issued and issued.dimensions == valid.dimensions and valid.ndim:
            # One series stitched from several runs has to stay whole to be interpolated.
            issued = _Axis((), np.array(np.nanmax(issued.values)))
    elif issued and lead is not None:
        terms = [issued, _periods(lead)]
    else:
        raise InputError(f"is not CF: {variable.name} has no time coordinate with units like 'hours since …'")

    members = _members(coordinates, sizes)
    explained = {name for axis in (*terms, issued, members) if axis for name in axis.dimensions}
    for name, size in sizes.items():
        if size > 1 and name not in explained:
            raise InputError(
                f"{variable.name} has the dimension {name}, which is not a time, height or member; "
                "select one of its values first"
            )
    for position in np.ndindex(*sizes.values()):
        index = dict(zip(sizes, position, strict=True))
        times = np.asarray(sum(term.at(index) for term in terms))
        if not np.isfinite(times).all():
            raise InputError(f"{variable.name} has a step whose time is missing")
        yield Slice(
            index,
            (round(times[:2].min()), round(times[:2].max())),
            round(times[2]),
            round(float(issued.at(index))) if issued else None,
            str(members.at(index)).removesuffix(".0") if members else None,
        )


def _members(coordinates: list[Variable], sizes: dict[str, int]) -> _Axis | None:
    if (member := named(coordinates, "realization", _MEMBER_NAMES)) is not None:
        return _Axis(member.dimensions, np.asarray(member[...]))
    unlabelled = next((name for name in sizes if name.lower() in _MEMBER_NAMES), None)
    return _Axis((unlabelled,), np.arange(sizes[unlabelled])) if unlabelled else None


def _periods(time: Variable) -> _Axis:
    """The start and end of each time, followed by the time itself."""
    stamps = whole(time)[..., None]
    bounds = time.group().variables.get(attribute(time, "bounds"))
    ends = stamps.repeat(2, -1) if bounds is None else whole(bounds)
    if ends.shape != (*time.shape, 2):
        raise InputError(f"the bounds of {time.name} are not a start and an end for each time")
    return _Axis(time.dimensions, _seconds(time, np.concatenate([ends, stamps], -1)))


def _seconds(time: Variable, values: Floats) -> Floats:
    """Since 1970, or of a duration."""
    from netCDF4 import date2num, num2date

    units = attribute(time, "units")
    unit = units.partition(" ")[0].lower()
    unit_s = 1 if unit == "s" else _UNIT_S.get(unit.removesuffix("s"))
    found = _UNITS.fullmatch(units)
    if unit_s is None or (has_dates(time) and found is None):
        raise InputError(f"{time.name} has the units {units[:80]!r}; use ones like 'hours since 2026-01-31'")
    if found is None:
        return values * unit_s
    calendar = attribute(time, "calendar").lower() or "standard"
    if calendar not in _CALENDARS:
        raise InputError(f"{time.name} uses the calendar {calendar[:40]!r}, whose days are not real dates")
    _, origin, sign, hours, minutes = found.groups("0")
    # The library gets only a plain date and time, since it does not read every form that CF allows.
    origin = re.sub(r"[T ]+(\d+)$", r" \1:00", origin)
    offset_s = (int(hours) * 3600 + int(minutes) * 60) * (-1 if sign == "-" else 1)
    origin_s = date2num(
        num2date([0], f"seconds since {origin}", calendar), "seconds since 1970-01-01", calendar
    )
    return values * unit_s + np.ravel(origin_s)[0] - offset_s
