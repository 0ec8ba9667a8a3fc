"""Units as forecast files spell them, converted to each variable's default."""

import re

from streamroute.arrays import Floats
from streamroute.errors import InputError
from streamroute.messages import DEFAULT_UNITS, convert

FALLING = ("precipitation", "snowfall")
"""The variables that files give either as a rate or as an amount."""

# Keyed without spaces, underscores, dots and power signs. A kilogram of water on a square metre is 1 mm deep.
_SPELLINGS = {
    spelling: unit
    for unit, spellings in {
        "m/s": "m/s ms ms-1 mps m/sec meter/second meters/second metres/second meterspersecond",
        "km/h": "km/h kmh kmh-1 kph kmph km/hr",
        "mph": "mph mp/h mi/h",
        "kn": "kn kt kts knot knots",
        "ft/s": "ft/s fts-1",
        "degC": "c °c ºc ℃ degc degreec degreesc celsius degreecelsius degreescelsius",
        "degF": "f °f ºf ℉ degf degreef degreesf fahrenheit degreefahrenheit degreesfahrenheit",
        "K": "k kelvin degk degreek degreesk",
        "mm/h": "mm/h mm/hr mmh mmhr mmh-1 mmhr-1 mm/hour mmperhour kgm-2h-1",
        "cm/h": "cm/h cm/hr cmh",
        "in/h": "in/h in/hr inh inch/h inches/hour",
        "mm/s": "mm/s mms-1 kgm-2s-1 kg/m2/s kg/m2s kg/(m2s)",
        "mm/day": "mm/day mm/d mmday-1 mmd-1",
        "mm": "mm millimeter millimeters millimetre millimetres kgm-2 kg/m2 l/m2",
        "cm": "cm",
        "m": "m meter meters metre metres mofwaterequivalent",
        "km": "km kilometer kilometers kilometre kilometres",
        "in": "in inch inches",
        "ft": "ft foot feet",
        "mi": "mi mile miles",
    }.items()
    for spelling in spellings.split()
}


def known_unit(spelling: str) -> str | None:
    return _SPELLINGS.get(re.sub(r"[\s_.*^]", "", spelling.lower()).replace("²", "2"))


def is_amount(variable: str, unit: str) -> bool:
    """Whether this is rain or snow that fell over some period, rather than a rate."""
    return variable in FALLING and known_unit(unit) in ("mm", "cm", "m", "in", "ft")


def in_default_unit(values: Floats, variable: str, unit: object) -> Floats:
    """Amounts come out in millimetres."""
    known = known_unit(unit) if isinstance(unit, str) else None
    if known is None:
        cause = f"the unknown unit {str(unit)[:40]!r}" if unit else "no unit"
        raise InputError(f"{variable} has {cause}", "unknown_unit")
    if variable in FALLING and known == "m/s":
        return convert(values * 1000, variable, "mm/s", DEFAULT_UNITS[variable])
    return convert(values, variable, known, "mm" if is_amount(variable, known) else DEFAULT_UNITS[variable])
