"""From fields at any times and over any periods to hourly forecast messages, whatever the file's format.

A message holds only steps that some field covers. A gap is not sent as null, because that would
wipe out what an earlier run said about it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from streamroute.arrays import Floats
from streamroute.errors import InputError
from streamroute.messages import DEFAULT_UNITS, format_time, limits, to_ms
from streamroute_services.feeds.forecasts.crop import Crop
from streamroute_services.feeds.payloads import split_forecast
from streamroute_services.feeds.request import Update

HOUR_S = 3600
LONGEST_INTERPOLATION_S = 12 * HOUR_S
_VALUE_DECIMALS = 3

Statistic = Literal["instant", "maximum", "mean", "total"]
_Hours = dict[int, Floats]
"""The values of each step, by its start."""


class Field(NamedTuple):
    start_s: int
    end_s: int
    """Equal to `start_s` for an instant."""
    values: Floats
    """One for each site, NaN where unknown. In the variable's default unit; for a total, times hours."""


@dataclass(frozen=True)
class Series:
    """What the fields of one forecast share."""

    source: str
    issued_s: int
    member: str | None
    variable: str
    crop: Crop


def hourly_forecasts(series: Series, statistic: Statistic, fields: Sequence[Field]) -> Iterator[Update]:
    """The periods of `fields` may come in any order, leave gaps and overlap."""
    first_s = min(field.start_s for field in fields)
    last_s = max(field.end_s for field in fields)
    steps = (last_s - first_s) // HOUR_S + 1
    if steps > limits.STEPS or steps * len(series.crop.picks) > limits.FORECAST_CELLS:
        raise InputError(
            f"{series.variable} of {series.source} runs over {steps:,} hours at {len(series.crop.picks):,} "
            f"cells; the limits are {limits.STEPS:,} hours and {limits.FORECAST_CELLS:,} values",
            "too_large",
        )
    for what, time_s in ("time of issue", series.issued_s), ("time", first_s), ("time", last_s):
        if not 0 <= time_s <= limits.LATEST_TIME_S:
            raise InputError(f"{series.variable} of {series.source} has a {what} not between 1970 and 2200")
    if statistic == "instant":
        hours = _interpolated(fields)
    else:
        pieces = _rates(fields) if statistic == "total" else _shortest_periods(fields)
        hours = _by_hour(pieces, statistic)
    starts = np.array(sorted(hours))
    for run in np.split(starts, np.flatnonzero(np.diff(starts) > HOUR_S) + 1):
        yield from split_forecast(_message(series, int(run[0]), np.array([hours[hour] for hour in run])))


def _interpolated(fields: Sequence[Field]) -> _Hours:
    """Each step takes the value at its start. A value with none soon after it holds for one step."""
    ordered = sorted(fields, key=lambda field: field.start_s)
    hours = {}
    for field, following in zip(ordered, [*ordered[1:], None], strict=True):
        first_hour = math.ceil(field.start_s / HOUR_S) * HOUR_S
        hours[first_hour] = field.values
        if following and (gap_s := following.start_s - field.start_s) <= LONGEST_INTERPOLATION_S:
            for hour in range(first_hour, following.start_s, HOUR_S):
                if share := (hour - field.start_s) / gap_s:
                    hours[hour] = (1 - share) * field.values + share * following.values
    return hours


def _pieces_of(fields: Sequence[Field]) -> Iterator[tuple[Field, list[tuple[int, int]]]]:
    """Cut time wherever a period starts or ends. Give each field with its pieces, the shortest first."""
    cuts = sorted({time for field in fields for time in (field.start_s, field.end_s)})
    for field in sorted(fields, key=lambda field: field.end_s - field.start_s):
        yield field, list(pairwise(cut for cut in cuts if field.start_s <= cut <= field.end_s))


def _shortest_periods(fields: Sequence[Field]) -> list[Field]:
    known: dict[tuple[int, int], Floats] = {}
    for field, pieces in _pieces_of(fields):
        for piece in pieces:
            known.setdefault(piece, field.values)
    return [Field(*piece, values) for piece, values in known.items()]


def _rates(totals: Sequence[Field]) -> list[Field]:
    """Spread what shorter periods leave of each total over the rest of its period.

    That one rule reads totals since the start of a run, buckets that reset, and both in one file.
    """
    amounts: dict[tuple[int, int], Floats] = {}
    for total, pieces in _pieces_of(totals):
        remainder = total.values.astype(float)
        open_s = np.zeros(len(remainder))
        for start, end in pieces:
            amount = amounts.setdefault((start, end), np.full(len(remainder), np.nan))
            remainder -= np.where(np.isnan(amount), 0, amount)
            open_s += np.isnan(amount) * (end - start)
        for start, end in pieces:
            amount = amounts[start, end]
            np.divide(remainder * (end - start), open_s, out=amount, where=np.isnan(amount))
    # Packing rounds each total on its own, so a dry spell can come out just below zero.
    return [
        Field(start, end, amount.clip(0) * HOUR_S / (end - start)) for (start, end), amount in amounts.items()
    ]


def _by_hour(pieces: Sequence[Field], statistic: Statistic) -> _Hours:
    parts: dict[int, list[tuple[Floats, int]]] = {}
    for start, end, values in pieces:
        for hour in range(start - start % HOUR_S, end, HOUR_S):
            parts.setdefault(hour, []).append((values, min(end, hour + HOUR_S) - max(start, hour)))
    hours = {}
    for hour, weighted in parts.items():
        table, seconds = zip(*weighted, strict=True)
        hours[hour] = np.max(table, 0) if statistic == "maximum" else np.average(table, 0, seconds)
    return hours


def _message(series: Series, start_s: int, table: Floats) -> Update:
    crop = series.crop
    # The service would refuse the whole message for one value past its limit.
    is_known = np.abs(table) <= limits.FORECAST_VALUE
    values = np.where(is_known, table, 0).astype(float).round(_VALUE_DECIMALS).astype(object)
    values[~is_known] = None
    return {
        "source": series.source,
        "issued": format_time(to_ms(series.issued_s)),
        "variable": series.variable,
        "unit": DEFAULT_UNITS[series.variable],
        **({} if series.member is None else {"member": series.member}),
        "start": format_time(to_ms(start_s)),
        "step_s": HOUR_S,
        "radius_m": crop.radius_m,
        crop.form: {"lat": crop.lat.tolist(), "lon": crop.lon.tolist()},
        "values": values.tolist(),
    }
