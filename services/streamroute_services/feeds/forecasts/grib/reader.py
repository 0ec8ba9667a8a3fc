"""GRIB editions 1 and 2. All the files are read before any is sent, since a rate needs two steps."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Floats
from streamroute.errors import InputError
from streamroute.messages import limits
from streamroute_services.feeds.forecasts.crop import Crop, report_coverage
from streamroute_services.feeds.forecasts.grib.framing import SIGNATURE, single_fields
from streamroute_services.feeds.forecasts.grib.grids import crop_field, grid_identity
from streamroute_services.feeds.forecasts.grib.message import open_message
from streamroute_services.feeds.forecasts.grib.parameters import RECIPES, Recipe, metadata_of
from streamroute_services.feeds.forecasts.plausible import PACKING_NOISE
from streamroute_services.feeds.forecasts.steps import (
    WORSE_WHEN_LOW,
    Field,
    Series,
    Statistic,
    stepped_forecasts,
)
from streamroute_services.feeds.request import ReadRequest, Update
from streamroute_services.feeds.source import Source, naming

# Values over whole periods come first: instants miss what happens between them.
_STATISTICS: tuple[Statistic, ...] = ("total", "maximum", "instant", "mean")

_Quantities = dict[tuple[str, Statistic], dict[tuple[int, int], Floats]]
"""The values of each quantity, by the start and end of their period."""


class _Run(NamedTuple):
    model: str
    issued_s: int
    member: str | None
    crop: Crop


def recognises(start: bytes) -> bool:
    return SIGNATURE.search(start) is not None


def read(sources: Sequence[Source], request: ReadRequest) -> Iterator[Update]:
    collection = _GribFields(request)
    for source in sources:
        with naming(source):
            collection.add_file(source)
    for run, quantities in collection.runs.items():
        # The cell size is part of the name, so that two grids of one model do not hide each other.
        name = request.source_name or f"{run.model}-{run.crop.radius_m / 1000:.0f}km"
        for variable, recipes in RECIPES.items():
            if best := _best_fields(recipes, quantities):
                series = Series(name, run.issued_s, run.member, variable)
                yield from stepped_forecasts(series, run.crop, best, request.warn)
            elif any(quantity in recipe.quantities for recipe in recipes for quantity, _ in quantities):
                request.report(f"{name}: {variable} needs two components, and the files hold only one")
            if any(_lacks_a_component(recipe, quantities, best) for recipe in recipes):
                request.report(
                    f"{name}: {variable} needs two components, and at some times the files hold only one"
                )


class _GribFields:
    """The cropped fields of all the files."""

    def __init__(self, request: ReadRequest) -> None:
        self.runs: dict[_Run, _Quantities] = {}
        self._request = request
        self._crops: dict[str, Crop] = {}
        self._values_held = 0
        self._given_twice: set[str] = set()

    def add_file(self, source: Source) -> None:
        crops = {crop for data in single_fields(source.chunks()) if (crop := self._add_field(data))}
        if not crops:
            self._request.report(f"{source.name}: has no field near the ground for {', '.join(RECIPES)}")
        else:
            report_coverage(source.name, crops, self._request)
        if self._given_twice:
            names = ", ".join(sorted(self._given_twice))
            self._request.warn(f"{source.name}: gives a time again for {names}, so the worse value holds")
            self._given_twice.clear()

    def _add_field(self, data: bytes) -> Crop | None:
        with open_message(data) as message:
            metadata = metadata_of(message)
            if metadata is None:
                return None
            grid = grid_identity(message)
            if grid not in self._crops:
                self._crops[grid] = crop_field(data, self._request.area)
            crop = self._crops[grid]
            if not len(crop.picks):
                return crop
            values = message.values()
        self._values_held += len(crop.picks)
        if self._values_held > limits.FORECAST_CELLS:
            raise InputError(
                f"takes the values in the area past the limit of {limits.FORECAST_CELLS:,}; "
                "give a smaller area or fewer files",
                "too_large",
            )
        quantities = self.runs.setdefault(_Run(metadata.model, metadata.issued_s, metadata.member, crop), {})
        periods = quantities.setdefault((metadata.quantity, metadata.statistic), {})
        period = metadata.start_s, metadata.end_s
        cropped = (values[crop.picks] * metadata.scale + metadata.offset).astype(np.float32)
        if period in periods:
            if (np.abs(periods[period] - cropped) > PACKING_NOISE).any():
                self._given_twice.add(metadata.quantity)
            cropped = _worse(metadata.quantity, periods[period], cropped)
        periods[period] = cropped
        return crop


def _worse(quantity: str, one: Floats, other: Floats) -> Floats:
    if quantity in WORSE_WHEN_LOW:
        return np.fmin(one, other)
    # A wind's component has a sign.
    return np.where(np.isnan(one) | (np.abs(other) > np.abs(one)), other, one)


def _lacks_a_component(recipe: Recipe, quantities: _Quantities, best: dict[Statistic, list[Field]]) -> bool:
    """Such a step would be interpolated over, whatever its wind."""
    for statistic, fields in best.items():
        parts = [quantities.get((name, statistic), {}) for name in recipe.quantities]
        if all(parts) and set().union(*parts) - {(field.start_s, field.end_s) for field in fields}:
            return True
    return False


def _best_fields(recipes: list[Recipe], quantities: _Quantities) -> dict[Statistic, list[Field]]:
    """Each period comes from the first recipe that has it."""
    best = {}
    for statistic in _STATISTICS:
        fields: dict[tuple[int, int], Field] = {}
        for recipe in recipes:
            parts = [quantities.get((name, statistic), {}) for name in recipe.quantities]
            for period in parts[0]:
                if period not in fields and all(period in part for part in parts):
                    fields[period] = Field(*period, recipe.combine(*(part[period] for part in parts)))
        if fields:
            best[statistic] = list(fields.values())
    return best
