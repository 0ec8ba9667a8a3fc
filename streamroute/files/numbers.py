"""Numbers as spreadsheets write them, with either decimal mark and with grouped thousands."""

import math
import re
from collections.abc import Iterable

_SPELLINGS = {
    decimal: re.compile(
        rf"[+-]?(?:[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|\d+|(?=[{decimal}]\d))"
        rf"(?:[{decimal}]\d*)?(?:[eE][+-]?\d+)?"
    )
    for decimal, group in (".,", ",.")
}
_TYPOGRAPHY = str.maketrans("\u2212\u00a0\u202f\u2009\u2019", "-   '")


def readings(text: str) -> dict[str, float]:
    """The value of `text` under each decimal mark that makes it a finite number."""
    text = text.translate(_TYPOGRAPHY)
    values = {
        mark: float(re.sub(rf"[^\d{mark}eE+-]", "", text).replace(mark, "."))
        for mark, spelling in _SPELLINGS.items()
        if spelling.fullmatch(text)
    }
    return {mark: value for mark, value in values.items() if math.isfinite(value)}


def proven_decimal_marks(texts: Iterable[str]) -> set[str]:
    """The marks shown by those texts that can be read in only one way."""
    found = (readings(text) for text in set(texts) if "." in text or "," in text)
    return {mark for values in found if len(values) == 1 for mark in values}
