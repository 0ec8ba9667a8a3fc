"""Forecasts over the roads, and the rule that says when they block one."""

from streamroute.weather.checks import (
    CHECK,
    CLEAR,
    FOREVER,
    breaks_at,
    is_covered,
    peak,
    reading,
    slot_of,
    step_at,
    step_span,
    stretch,
    stretches_of,
    verdict,
)
from streamroute.weather.forecasts import KEPT_PAST_MS, Forecasts
from streamroute.weather.hazard import (
    NONE,
    Move,
    Window,
    conflict_with,
    first_gap,
    longest,
    sooner,
    weather_conflict,
)
from streamroute.weather.last_known import REMEMBERED_MS
from streamroute.weather.layer import Layer
from streamroute.weather.ring import HIGHEST, NEGATED_LOWEST
from streamroute.weather.rules import BoundRules, bind, hold
