"""What a reply's headers say about when to ask again."""

import re
import time
from collections.abc import Mapping
from datetime import UTC
from email.utils import parsedate_to_datetime

LONGEST_WAIT_S = 86_400
_SECONDS = re.compile(r"[0-9]{1,18}")


def fresh_for_s(headers: Mapping[str, str]) -> float:
    control = headers.get("Cache-Control", "").lower()
    if "no-cache" in control or "no-store" in control:
        return 0
    if max_age := re.search(r'\bmax-age="?([0-9]{1,18})', control):
        lifetime_s: float = int(max_age[1])
    else:
        lifetime_s = _until(headers.get("Expires", ""), headers)
    age = headers.get("Age", "")
    return _bounded(lifetime_s - (int(age) if _SECONDS.fullmatch(age) else 0))


def retry_after_s(headers: Mapping[str, str]) -> float:
    text = headers.get("Retry-After", "").strip()
    return _bounded(int(text) if _SECONDS.fullmatch(text) else _until(text, headers))


def _until(date: str, headers: Mapping[str, str]) -> float:
    """By the server's own clock where it gives it, since ours may differ."""
    moment = _moment(date)
    return 0 if moment is None else moment - (_moment(headers.get("Date", "")) or time.time())


def _moment(date: str) -> float | None:
    try:
        parsed = parsedate_to_datetime(date)
        return parsed.replace(tzinfo=parsed.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None


def _bounded(wait_s: float) -> float:
    return min(max(wait_s, 0), LONGEST_WAIT_S)
