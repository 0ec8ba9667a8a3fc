"""CF NetCDF. All the files are read before any is sent, since one forecast may span several."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Floats
from streamroute.errors import InputError
from streamroute.messages import DEFAULT_UNITS
from streamroute_services.feeds.forecasts.crop import Crop, report_coverage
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
from streamroute_services.feeds.forecasts.periods import (
    RUNNING_TOTALS,
    Period,
    assumed,
    likely_rule,
    periods_of,
)
from streamroute_services.feeds.forecasts.plausible import possible_amounts
from streamroute_services.feeds.forecasts.steps import HOUR_S, Field, Series, Statistic, stepped_forecasts
from streamroute_services.feeds.forecasts.units import FALLING, in_default_unit, is_amount
from streamroute_services.feeds.request import ReadRequest, Update
from streamroute_services.feeds.source import Source, naming

_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF\r\n\x1a\n")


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
            with naming(source), open_dataset(source) as dataset:
                collection.add_file(source.name, dataset)
        except InputError:
            raise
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
        self._from_grib: set[_Key] = set()

    def add_file(self, name: str, dataset: Dataset) -> None:
        request = self._request
        if "XLAT" in dataset.variables and dataset["XLAT"].ndim > 2:
            raise InputError("is WRF's own output, which is not CF; convert it to GRIB with UPP")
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
        forecasts: dict[tuple[Series, Crop], dict[Statistic, list[Field]]] = {}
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
            statistic = key.statistic
            if statistic != "instant" and any(field.start_s == field.end_s for field in fields):
                fields = self._with_periods(f"{source}: {variable}", fields, key)
            if statistic == "mean" and variable in FALLING:
                statistic = "total"
                fields = [Field(start, end, rate * (end - start) / HOUR_S) for start, end, rate in fields]
            if fields:
                label = Series(source, key.issued_s, key.member, variable)
                forecasts.setdefault((label, key.crop), {})[statistic] = fields
        for (label, crop), found in forecasts.items():
            instants_last = dict(sorted(found.items(), key=lambda entry: entry[0] == "instant"))
            yield from stepped_forecasts(label, crop, instants_last, self._request.warn)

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
            if attribute(variable, "GRIB_stepType") == "accum":
                self._from_grib.add(key)
            values = in_default_unit(_values(variable, grid, piece.position | choice.level), measure, unit)
            periods = self._fields.setdefault(key, {})
            if period in periods:
                self._once(self._request.warn, f"{name}: replaces times of an earlier file of the same run")
            periods[period] = values.astype(np.float32)
        return crop

    def _with_periods(self, name: str, fields: list[Field], key: _Key) -> list[Field]:
        """Without time bounds a file does not say what its values cover, so the chosen reading is told."""
        issued_s = key.issued_s
        bounded = [field for field in fields if field.start_s < field.end_s]
        if bounded or (len(fields) == 1 and fields[0].end_s == issued_s):
            # A value at the run's very start has no period, and needs none.
            if any(field.start_s == field.end_s != issued_s for field in fields):
                self._once(self._request.report, f"{name}: values without time bounds were left out")
            return bounded
        times = [field.end_s for field in fields]
        table = np.array([field.values for field in fields])
        rule = self._request.time_style.period
        if rule is None or (key.statistic != "total" and rule in RUNNING_TOTALS):
            rule = "step-before"
            if key.statistic == "total":
                # ERA5 comes from GRIB, and names no run. Its ensemble's amounts cover whole steps.
                is_reanalysis = key in self._from_grib and issued_s is None and key.member in (None, "0")
                rule = likely_rule(
                    times,
                    possible_amounts(table, 1 + (times[-1] - times[0]) / HOUR_S),
                    has_run=issued_s is not None,
                    is_reanalysis=is_reanalysis,
                )
            self._once(self._request.warn, f"{name} has no time bounds, and {assumed(rule)}")
        periods = periods_of(times, rule, issued_s)
        if periods[0][0] == periods[0][1]:
            table = table - np.nan_to_num(table[0])
        # A run's first field is all zeros, for a step that never was.
        is_filler = rule == "step-before" and len(times) > 1 and not np.nan_to_num(table[0]).any()
        fields = [Field(*at, row) for at, row in zip(periods, table, strict=True) if at[0] < at[1]]
        return fields[1:] if is_filler else fields

    def _once(self, tell: Callable[[str], None], message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            tell(message)


def _statistic(variable: Variable, measure: str, period: Period) -> Statistic:
    if is_amount(measure, attribute(variable, "units")):
        return "total"
    method = time_method(variable)
    is_over_a_period = method == "maximum" or (method == "mean" and measure in (*FALLING, "wind_gust"))
    if (period[0] == period[1] and not is_over_a_period) or method == "point":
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
