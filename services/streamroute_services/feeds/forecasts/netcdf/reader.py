"""CF NetCDF. All the files are read before any is sent, since one forecast may span several."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Floats
from streamroute.errors import InputError
from streamroute.messages import DEFAULT_UNITS
from streamroute_services.feeds.forecasts.crop import Crop, report_coverage
from streamroute_services.feeds.forecasts.hourly import Field, Statistic
from streamroute_services.feeds.forecasts.netcdf.file import (
    Dataset,
    Variable,
    attribute,
    check_size,
    floats,
    open_dataset,
)
from streamroute_services.feeds.forecasts.netcdf.grids import CroppedGrid, grid_of
from streamroute_services.feeds.forecasts.netcdf.times import has_dates, slices_of
from streamroute_services.feeds.forecasts.netcdf.variables import (
    ChosenVariable,
    choose_variables,
    time_method,
)
from streamroute_services.feeds.forecasts.sites import ForecastKey, Period, labelled_forecasts
from streamroute_services.feeds.forecasts.units import FALLING, in_default_unit, is_amount
from streamroute_services.feeds.request import ReadRequest, Update
from streamroute_services.feeds.source import Source

_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF\r\n\x1a\n")
_PACKING_NOISE_MM = 0.05


class _Key(NamedTuple):
    quantity: str
    statistic: Statistic
    issued_s: int | None
    member: str | None
    crop: Crop


def recognises(start: bytes) -> bool:
    return start.startswith(_SIGNATURES)


def read(sources: Sequence[Source], request: ReadRequest) -> Iterator[Update]:
    collection = _NetcdfFields(request)
    for source in sources:
        try:
            with open_dataset(source) as dataset:
                collection.add_file(source.name, dataset)
        except InputError as error:
            if str(error).startswith(source.name):
                raise
            raise InputError(f"{source.name}: {error}", error.code) from None
        except (ValueError, TypeError, OverflowError) as error:
            raise InputError(f"{source.name}: is not valid CF NetCDF: {str(error)[:200]}") from None
    yield from collection.forecasts()


class _NetcdfFields:
    """The cropped fields of all the files."""

    def __init__(self, request: ReadRequest) -> None:
        self._request = request
        self._fields: dict[_Key, dict[Period, Floats]] = {}
        self._crops: dict[tuple[bytes, bytes], Crop] = {}
        self._values_held = 0
        self._said: set[str] = set()

    def add_file(self, name: str, dataset: Dataset) -> None:
        request = self._request
        if not any(map(has_dates, dataset.variables.values())):
            raise InputError(
                "is NetCDF, but not CF: it has no time coordinate with units like 'hours since …'"
            )
        chosen = choose_variables(dataset, lambda note: request.warn(f"{name}: {note}"))
        crops = [self._add_variable(name, quantity, choice) for quantity, choice in chosen.items()]
        if not crops:
            request.report(
                f"{name}: has no variable near the ground for {', '.join(DEFAULT_UNITS)}; "
                f"it has {', '.join(dataset.variables)[:300]}"
            )
        else:
            report_coverage(name, crops, request)

    def forecasts(self) -> Iterator[Update]:
        for key, periods in self._fields.items():
            source = self._request.source_name or f"netcdf-{key.crop.radius_m / 1000:.0f}km"
            variable = key.quantity
            fields = [Field(*period, periods[period]) for period in sorted(periods)]
            if variable in ("u", "v"):
                other = self._fields.get(key._replace(quantity="v" if variable == "u" else "u"), {})
                if periods.keys() - other.keys():
                    self._once(self._request.report, f"{source}: wind has only one component at some times")
                if variable == "v":
                    continue
                variable = "wind_speed"
                fields = [Field(*at, np.hypot(u, other[at])) for at, u in periods.items() if at in other]
            elif key.statistic == "total" and any(field.start_s == field.end_s for field in fields):
                fields = self._with_periods(f"{source}: {variable}", fields, key.issued_s)
            if fields:
                label = ForecastKey(source, key.issued_s, key.member, variable)
                yield from labelled_forecasts(label, key.crop, key.statistic, fields)

    def _add_variable(self, name: str, quantity: str, choice: ChosenVariable) -> Crop:
        variable = choice.variable
        grid = grid_of(variable, self._request.area)
        if not len(grid.crop.picks):
            return grid.crop
        crop = self._crops.setdefault((grid.crop.lon.tobytes(), grid.crop.lat.tobytes()), grid.crop)
        measure = "wind_speed" if quantity in ("u", "v") else quantity
        unit = attribute(variable, "units")
        seen = set()
        for piece in slices_of(variable, [*grid.window, *choice.level]):
            self._values_held += len(crop.picks)
            check_size("the area", self._values_held)
            statistic = _statistic(variable, measure, piece.period)
            period = (piece.time_s, piece.time_s) if statistic == "instant" else piece.period
            key = _Key(quantity, statistic, piece.issued_s, piece.member, crop)
            if (key, period) in seen:
                raise InputError(f"{variable.name} has the same time twice")
            seen.add((key, period))
            values = in_default_unit(_values(variable, grid, piece.position | choice.level), measure, unit)
            periods = self._fields.setdefault(key, {})
            if period in periods:
                self._once(self._request.warn, f"{name}: replaces times of an earlier file of the same run")
            periods[period] = values.astype(np.float32)
        return crop

    def _with_periods(self, name: str, amounts: list[Field], issued_s: int | None) -> list[Field]:
        """Amounts without time bounds do not say when they fell, so the reading that is chosen is told."""
        bounded = [field for field in amounts if field.start_s < field.end_s]
        if bounded or (len(amounts) == 1 and amounts[0].end_s == issued_s):
            # An amount at the run's very start has no period, and needs none.
            if any(field.start_s == field.end_s != issued_s for field in amounts):
                self._once(self._request.report, f"{name}: amounts without time bounds were left out")
            return bounded
        if len(amounts) == 1:
            self._once(
                self._request.report, f"{name} is one amount without time bounds: its period is unknown"
            )
            return []
        table = np.array([field.values for field in amounts])
        changes = np.diff(table, axis=0)
        times = [field.end_s for field in amounts]
        if (changes < -_PACKING_NOISE_MM).any():
            reading = "the amount since the time before (wrong for buckets that span several times)"
            fields = [Field(*entry) for entry in zip(times, times[1:], table[1:], strict=False)]
        else:
            reading = "a running total, since it never falls"
            fields = [
                Field(times[0], time, row - table[0]) for time, row in zip(times[1:], table[1:], strict=True)
            ]
            if issued_s is not None and (issued_s < times[0] or np.isnan(table[0]).all()):
                fields = [
                    Field(issued_s, field.end_s, field.values) for field in amounts if field.end_s > issued_s
                ]
        self._once(self._request.warn, f"{name} has no time bounds, and was read as {reading}")
        return fields

    def _once(self, tell: Callable[[str], None], message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            tell(message)


def _statistic(variable: Variable, measure: str, period: Period) -> Statistic:
    if is_amount(measure, attribute(variable, "units")):
        return "total"
    method = time_method(variable)
    if period[0] == period[1] or method == "point":
        return "instant"
    if method == "maximum" or (measure == "wind_gust" and not method):
        return "maximum"
    # Bounds belong to the time axis, which instants may share with sums.
    is_mean = method or measure in FALLING or "average" in variable.name.lower()
    return "mean" if is_mean else "instant"


def _values(variable: Variable, grid: CroppedGrid, index: dict[str, int]) -> Floats:
    """Reads only the box around the crop."""
    box = floats(variable[tuple(grid.window.get(name, index.get(name)) for name in variable.dimensions)])
    stored = [name for name in variable.dimensions if name in grid.window]
    return np.atleast_1d(box.transpose([stored.index(name) for name in grid.window])[grid.picks])
