"""From fields at any times and over any periods to forecast messages, whatever the file's format.

What breaks a rule in the file breaks it in the messages, at that time. So the file's own steps are kept,
and where they overlap or are too short for the engine, both extremes are sent, under two sources.

A message holds only steps that some field covers. A gap is not sent as null, because that would
wipe out what an earlier run said about it.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from streamroute.arrays import Floats
from streamroute.errors import InputError
from streamroute.messages import DEFAULT_UNITS, format_time, limits, to_ms
from streamroute_services.feeds.forecasts.crop import Crop
from streamroute_services.feeds.forecasts.plausible import PACKING_NOISE, possible_amounts, possible_values
from streamroute_services.feeds.payloads import split_forecast
from streamroute_services.feeds.request import Update

HOUR_S = 3600
LONGEST_INTERPOLATION_S = 12 * HOUR_S
_VALUE_DECIMALS = 3
WORSE_WHEN_LOW = ("temperature", "visibility")

Statistic = Literal["instant", "maximum", "mean", "total"]
_Pieces = dict[tuple[int, int], Floats]
"""Values by their start and end. No two overlap."""


class Field(NamedTuple):
    start_s: int
    end_s: int
    """Equal to `start_s` for an instant."""
    values: Floats
    """One for each site, NaN where unknown. In the variable's default unit; for a total, times hours."""


class Series(NamedTuple):
    """What the fields of one forecast share."""

    source: str
    issued_s: float | None
    """If there is none, the forecast counts as issued when it arrives."""
    member: str | None
    variable: str


def stepped_forecasts(
    series: Series, crop: Crop, fields: Mapping[Statistic, Sequence[Field]], warn: Callable[[str], None]
) -> Iterator[Update]:
    """Later statistics fill what earlier ones leave unknown. Periods may leave gaps and overlap."""
    _check_times(series, crop, [field for group in fields.values() for field in group])
    layers = [
        _AS_PERIODS[statistic](_possible(series, statistic, group, warn))
        for statistic, group in fields.items()
    ]
    lowest, highest = _extremes(layers)
    if any(_step_s(*piece) < limits.MIN_STEP_S for piece in lowest):
        lowest = _extremes([_widened(lowest)])[0]
        highest = _extremes([_widened(highest)])[1]
    is_low = series.variable in WORSE_WHEN_LOW
    worst, other = (lowest, highest) if is_low else (highest, lowest)
    yield from _messages(series, crop, worst)
    if any(not np.array_equal(worst[piece], other[piece], equal_nan=True) for piece in worst):
        source = sibling_source(series.source, "highest" if is_low else "lowest")
        warn(
            f"{series.variable} of {series.source} has several values for one step (the shortest is "
            f"{limits.MIN_STEP_S} s), so the other extreme was sent as the source {source}"
        )
        yield from _messages(series._replace(source=source), crop, other)


def sibling_source(source: str, suffix: str) -> str:
    """Rules look at every source, so a second one keeps a second value for the same place and time."""
    return f"{source[: limits.TEXT_LENGTH - len(suffix) - 1]}-{suffix}"


def _check_times(series: Series, crop: Crop, fields: Sequence[Field]) -> None:
    first_s = min(field.start_s for field in fields)
    last_s = max(field.end_s for field in fields)
    steps = (last_s - first_s) // HOUR_S + 1
    if steps > limits.STEPS or steps * len(crop.picks) > limits.FORECAST_CELLS:
        raise InputError(
            f"{series.variable} of {series.source} runs over {steps:,} hours at {len(crop.picks):,} "
            f"cells; the limits are {limits.STEPS:,} hours and {limits.FORECAST_CELLS:,} values",
            "too_large",
        )
    for what, time_s in ("time of issue", series.issued_s or 0), ("time", first_s), ("time", last_s):
        if not 0 <= time_s <= limits.LATEST_TIME_S:
            raise InputError(f"{series.variable} of {series.source} has a {what} not between 1970 and 2200")


def _possible(
    series: Series, statistic: Statistic, fields: Sequence[Field], warn: Callable[[str], None]
) -> list[Field]:
    kept = []
    count = 0
    example = ""
    for start, end, values in fields:
        if statistic == "total":
            possible = possible_amounts(values, (end - start) / HOUR_S)
        else:
            possible = possible_values(series.variable, values)
        impossible = values[np.isnan(possible) & ~np.isnan(values)]
        count += len(impossible)
        if len(impossible) and not example:
            unit = "mm" if statistic == "total" else DEFAULT_UNITS[series.variable]
            example = f"{impossible[0]:g} {unit} at {format_time(to_ms(end))}"
        kept.append(Field(start, end, possible))
    if count:
        warn(
            f"{series.variable} of {series.source} cannot be {example}; check the unit. "
            f"Impossible values read as unknown: {count:,}"
        )
    return kept


def _interpolated(fields: Sequence[Field]) -> list[Field]:
    """A value holds until the next, or for an hour. Further hours take the value at their start."""
    ordered = sorted(fields, key=lambda field: field.start_s)
    steps = []
    for (time, _, values), following in zip(ordered, [*ordered[1:], None], strict=True):
        if following is None or following.start_s - time > LONGEST_INTERPOLATION_S:
            steps.append(Field(time, time + HOUR_S, values))
            continue
        for start in range(time, following.start_s, HOUR_S):
            share = (start - time) / (following.start_s - time)
            between = (1 - share) * values + share * following.values if share else values
            steps.append(Field(start, min(start + HOUR_S, following.start_s), between))
    return steps


def _cuts(fields: Sequence[Field]) -> list[int]:
    return sorted({time for field in fields for time in (field.start_s, field.end_s)})


def _pieces_of(fields: Sequence[Field], cuts: list[int]) -> Iterator[tuple[Field, list[tuple[int, int]]]]:
    """Give each field with the pieces that `cuts` make of it, the shortest first."""
    for field in sorted(fields, key=lambda field: field.end_s - field.start_s):
        inside = cuts[bisect_left(cuts, field.start_s) : bisect_left(cuts, field.end_s) + 1]
        yield field, list(pairwise(inside))


def _maxima(fields: Sequence[Field]) -> list[Field]:
    """A maximum covers what shorter ones leave of its period, or all of it if none there can reach it."""
    known: _Pieces = {}
    for field, pieces in _pieces_of(fields, _cuts(fields)):
        for piece in pieces:
            known[piece] = _filled(known.get(piece), field.values)
        is_lost = field.values > np.max([known[piece] for piece in pieces], axis=0) + PACKING_NOISE
        for piece in pieces:
            known[piece] = np.where(is_lost, field.values, known[piece])
    return [Field(*piece, values) for piece, values in known.items()]


def _filled(values: Floats | None, fallback: Floats) -> Floats:
    return fallback if values is None else np.where(np.isnan(values), fallback, values)


def _rates(totals: Sequence[Field]) -> list[Field]:
    """Spread what shorter periods leave of each total over the rest of its period.

    That one rule reads totals since the start of a run, buckets that reset, and both in one file.
    """
    amounts: _Pieces = {}
    for total, pieces in _pieces_of(totals, _cuts(totals)):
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


_AS_PERIODS: dict[Statistic, Callable[[Sequence[Field]], list[Field]]] = {
    "instant": _interpolated,
    "maximum": _maxima,
    "mean": list,
    "total": _rates,
}


def _extremes(layers: Sequence[Sequence[Field]]) -> list[_Pieces]:
    """The lowest and the highest value of each piece of time, from the first layer that knows it."""
    cuts = _cuts([field for layer in layers for field in layer])
    extremes = []
    for extreme in np.fmin, np.fmax:
        known: _Pieces = {}
        for layer in layers:
            found: _Pieces = {}
            for field, pieces in _pieces_of(layer, cuts):
                for piece in pieces:
                    found[piece] = extreme(found[piece], field.values) if piece in found else field.values
            known |= {piece: _filled(known.get(piece), values) for piece, values in found.items()}
        extremes.append(known)
    return extremes


def _widened(pieces: _Pieces) -> list[Field]:
    """Each to whole shortest steps."""
    step_s = limits.MIN_STEP_S
    return [Field(start - start % step_s, end + -end % step_s, row) for (start, end), row in pieces.items()]


def _step_s(start_s: int, end_s: int) -> int:
    return math.gcd(HOUR_S, end_s - start_s)


def _messages(series: Series, crop: Crop, pieces: _Pieces) -> Iterator[Update]:
    """One for each unbroken run of equal steps."""
    runs: list[tuple[int, int, list[Floats]]] = []
    following = None
    for start_s, end_s in sorted(pieces):
        step_s = _step_s(start_s, end_s)
        if (start_s, step_s) != following:
            runs.append((start_s, step_s, []))
        runs[-1][2].extend([pieces[start_s, end_s]] * ((end_s - start_s) // step_s))
        following = end_s, step_s
    for start_s, step_s, rows in runs:
        for first in range(0, len(rows), limits.STEPS):
            table = np.array(rows[first : first + limits.STEPS])
            yield from split_forecast(_message(series, crop, start_s + first * step_s, step_s, table))


def _message(series: Series, crop: Crop, start_s: int, step_s: int, table: Floats) -> Update:
    values = table.astype(float).round(_VALUE_DECIMALS).astype(object)
    values[np.isnan(table)] = None
    return {
        "source": series.source,
        **({} if series.issued_s is None else {"issued": format_time(to_ms(int(series.issued_s)))}),
        "variable": series.variable,
        "unit": DEFAULT_UNITS[series.variable],
        **({} if series.member is None else {"member": series.member}),
        "start": format_time(to_ms(start_s)),
        "step_s": step_s,
        "radius_m": crop.radius_m,
        crop.form: {"lat": crop.lat.tolist(), "lon": crop.lon.tolist()},
        "values": values.tolist(),
    }
