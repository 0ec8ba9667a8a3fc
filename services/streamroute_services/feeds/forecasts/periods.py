"""The period of a value for which a file gives only one time."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from streamroute.arrays import Floats
from streamroute.files import PeriodRule
from streamroute_services.feeds.forecasts.steps import HOUR_S

Period = tuple[int, int]

RUNNING_TOTALS = ("since-start", "since-midnight")
_DAY_S = 24 * HOUR_S
_PACKING_NOISE_MM = 0.05
_READINGS = {
    "step-before": "covering the step since the time before",
    "step-after": "covering the step that starts at its time",
    "hour-before": "covering the hour before its time",
    "since-start": "a running total",
    "since-midnight": "a total that resets at 00:00 UTC",
}


def assumed(rule: PeriodRule) -> str:
    return f"was read as {_READINGS[rule]}; set another period with --period"


def periods_of(times: Sequence[int], rule: PeriodRule, issued_s: int | None) -> list[Period]:
    """One for each of the rising `times`. It has no length for a total that is only a starting point."""
    if rule == "hour-before":
        return [(time - HOUR_S, time) for time in times]
    if rule == "since-midnight":
        return [((time - 1) // _DAY_S * _DAY_S, time) for time in times]
    if rule == "since-start":
        start = times[0] if issued_s is None else min(issued_s, times[0])
        return [(start, time) for time in times]
    if rule == "step-after":
        return _steps_after(times)
    mirrored = _steps_after([-time for time in reversed(times)])
    return [(-end, -start) for start, end in reversed(mirrored)]


def likely_rule(times: Sequence[int], amounts: Floats, *, has_run: bool, is_reanalysis: bool) -> PeriodRule:
    """For `amounts[time, site]`. In doubt it is the rule that gives the heavier rain."""
    falls = np.asarray((np.diff(amounts, axis=0) < -_PACKING_NOISE_MM).any(axis=1))
    new_day = np.diff((np.array(times) - 1) // _DAY_S) > 0
    if falls.any() and not falls[~new_day].any() and (~new_day).sum() > 2:
        return "since-midnight"
    if is_reanalysis and (np.diff(times) >= HOUR_S).all():
        return "hour-before"
    starts_dry = not (amounts[0] > _PACKING_NOISE_MM).any()
    return "since-start" if not falls.any() and (has_run or starts_dry) else "step-before"


def _steps_after(starts: Sequence[int]) -> list[Period]:
    """Each runs to the next. One longer than both of its neighbours is taken for missing times."""
    gaps = [later - earlier for earlier, later in pairwise(starts)] or [HOUR_S]
    gaps.append(min(gaps[-2:]))
    return [
        (start, start + min(gap, max(before, after)))
        for start, before, gap, after in zip(starts, [0, *gaps], gaps, [*gaps[1:], gaps[-1]], strict=False)
    ]
