"""Reads the speeds, sizes, weights and durations that mappers write in tags."""

import math
import re
from functools import lru_cache

_NUMBER = r"\d{1,6}(?:[.,]\d{1,6})?"
_KMH_PER_UNIT = {"": 1, "km/h": 1, "kmh": 1, "kph": 1, "mph": 1.609344, "knots": 1.852}
_METRES_PER_UNIT = {"": 1, "m": 1, "meters": 1, "metres": 1, "cm": 0.01}
_TONNES_PER_UNIT = {
    "": 1,
    "t": 1,
    "tonnes": 1,
    "kg": 0.001,
    "st": 0.90718474,
    "ton": 0.90718474,  # the lightest of the tons that the word can mean
    "tons": 0.90718474,
    "lt": 1.01604691,
    "lb": 0.00045359237,
    "lbs": 0.00045359237,
}
_NAMED_SPEEDS_KMH = {
    "none": 140,
    "walk": 7,
    "living_street": 10,
    "bicycle_road": 30,
    "urban": 50,
    "rural": 90,
    "nsl_single": 96,
    "trunk": 100,
    "nsl_dual": 112,
    "motorway": 120,
}
_UNLIMITED = {"none", "no", "default", "unsigned", "no_sign", "no_indications"}
_FEET_AND_INCHES = re.compile(rf"({_NUMBER}) ?(?:'|ft|feet)[ -]?(?:({_NUMBER}) ?(?:\"|''|in|inches)?)?")
_TYPOGRAPHIC_QUOTES = str.maketrans("\u2019\u2032\u201d\u2033", "''\"\"")
_ISO_DURATION = re.compile(
    rf"p(?:({_NUMBER})d)?(?:t(?:({_NUMBER})h)?(?:({_NUMBER})m)?(?:({_NUMBER})s)?)?", re.IGNORECASE
)


@lru_cache(1024)
def speed_limit_kmh(value: str) -> float | None:
    """The lowest limit of a list. None for values such as `signals`, which name no speed."""
    limits = []
    for part in _parts(value):
        last_word = re.sub(r"^.*:(?:zone)?", "", part)  # of "de:urban", "de:zone30" and "de:zone:30"
        limits.append(_NAMED_SPEEDS_KMH.get(last_word) or _quantity(last_word, _KMH_PER_UNIT))
    return min((limit for limit in limits if limit and limit >= 1), default=None)


def size_limit_m(value: str, *, unreadable: float) -> float:
    """The lowest limit of a list, where a part that cannot be read counts as `unreadable`."""
    return min(math.inf if part in _UNLIMITED else _metres(part) or unreadable for part in _parts(value))


def weight_limit_t(value: str, *, unreadable: float) -> float:
    """The lowest limit of a list, where a part that cannot be read counts as `unreadable`."""
    ungrouped = re.sub(r"(?<=\d)[, ](?=\d{3} ?(?:kg|lb))", "", value)
    return min(
        math.inf if part in _UNLIMITED else _quantity(part, _TONNES_PER_UNIT) or unreadable
        for part in _parts(ungrouped)
    )


def duration_s(value: str) -> float | None:
    """Read minutes, `hh:mm`, `hh:mm:ss` or an ISO 8601 duration."""
    value = value.strip().lower()
    if clock := re.fullmatch(r"(\d{1,3}):(\d{1,2})(?::(\d{1,2}))?", value):
        return _total(clock, (3600, 60, 1)) or None
    if iso := _ISO_DURATION.fullmatch(value):
        return _total(iso, (86400, 3600, 60, 1)) or None
    return _quantity(value, {"": 60, "min": 60, "minutes": 60, "h": 3600}) or None


def _parts(value: str) -> list[str]:
    """The values of a list, without the conditions in `7.5 @ (22:00-06:00; Su)`."""
    unconditional = re.sub(r"@\s*(?:\([^)]*\))?[^;]*", "", value.lower())
    return [part.strip() for part in re.split(r"[;|]", unconditional) if part.strip()] or [""]


def _metres(text: str) -> float | None:
    imperial = _FEET_AND_INCHES.fullmatch(text.translate(_TYPOGRAPHIC_QUOTES))
    return round(_total(imperial, (0.3048, 0.0254)), 6) if imperial else _quantity(text, _METRES_PER_UNIT)


def _quantity(text: str, units: dict[str, float]) -> float | None:
    parts = re.fullmatch(rf"({_NUMBER}) *(\D*)", text)
    if parts is None or parts[2] not in units:
        return None
    # Rounded, so that 3500 kg is the same limit as 3.5 t.
    return round(float(parts[1].replace(",", ".")) * units[parts[2]], 6)


def _total(parts: re.Match[str], scales: tuple[float, ...]) -> float:
    return sum(
        float(part.replace(",", ".")) * scale for part, scale in zip(parts.groups("0"), scales, strict=True)
    )
