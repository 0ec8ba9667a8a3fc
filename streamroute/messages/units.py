"""Variables and the units that convert into one another."""

from typing import TypeVar

from streamroute.arrays import Floats
from streamroute.errors import InputError

_Amount = TypeVar("_Amount", float, Floats)

DEFAULT_UNITS = {
    "wind_speed": "m/s",
    "wind_gust": "m/s",
    "temperature": "degC",
    "precipitation": "mm/h",
    "snowfall": "mm/h",
    "visibility": "m",
}

# Per kind of quantity, each unit's (scale, zero): base = (value - zero) * scale.
_KINDS: list[dict[str, tuple[float, float]]] = [
    {"m/s": (1, 0), "km/h": (1 / 3.6, 0), "mph": (0.44704, 0), "kn": (1852 / 3600, 0), "ft/s": (0.3048, 0)},
    {"degC": (1, 0), "degF": (5 / 9, 32), "K": (1, 273.15)},
    {"mm/h": (1, 0), "cm/h": (10, 0), "in/h": (25.4, 0), "mm/s": (3600, 0), "mm/day": (1 / 24, 0)},
    {"m": (1, 0), "km": (1e3, 0), "cm": (0.01, 0), "mm": (1e-3, 0), "mi": (1609.344, 0), "ft": (0.3048, 0)}
    | {"in": (0.0254, 0)},
    {"hPa": (1, 0), "Pa": (0.01, 0), "kPa": (10, 0)},
]
_OTHER_SPELLINGS = {
    "m/s": "mps|ms-1|m s-1|m s**-1",
    "km/h": "kmh|kph|km h-1|km_h-1",
    "mph": "mp/h|mi/h",
    "kn": "kt|kts|knot|knots",
    "degC": "c|°c|celsius",
    "degF": "f|°f|fahrenheit",
    "K": "kelvin",
    "mm/h": "mm/hr|mm h-1",
    "in/h": "in/hr|inch/h",
    "mm/s": "kg m-2 s-1|kg m**-2 s**-1",
    "in": "inch|inches",
    "mi": "mile|miles",
}
_SPELLINGS = {unit.lower(): unit for kind in _KINDS for unit in kind} | {
    spelling: unit for unit, spellings in _OTHER_SPELLINGS.items() for spelling in spellings.split("|")
}


def canonical_unit(unit: str) -> str:
    return _SPELLINGS.get(unit.strip().lower(), unit)


def convert(amount: _Amount, variable: str, unit: str | None, wanted: str | None) -> _Amount:
    """Express `amount` of `variable` in the `wanted` unit. No unit means the wanted one."""
    if unit is None or (wanted is not None and canonical_unit(unit) == canonical_unit(wanted)):
        return amount
    if wanted is None:
        raise InputError(f"{variable!r} was sent without a unit, so {unit!r} has no meaning", "unknown_unit")
    have = canonical_unit(unit)
    want = canonical_unit(wanted)
    for kind in _KINDS:
        if have in kind and want in kind:
            (scale, zero) = kind[have]
            (wanted_scale, wanted_zero) = kind[want]
            return (amount - zero) * scale / wanted_scale + wanted_zero
    usable = next((list(kind) for kind in _KINDS if want in kind or have in kind), [want])
    raise InputError(
        f"cannot convert {variable!r} from unit {unit!r} to {wanted!r}; use {', '.join(usable)}",
        "unknown_unit",
    )


def tidy(number: float) -> float:
    """Without the digits that single precision made up."""
    return float(f"{number:.6g}")
