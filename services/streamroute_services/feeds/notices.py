"""What the readers of zones and closures share: ids, times, pages and the map's bounds."""

import hashlib
import re
from collections import Counter
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from streamroute.errors import InputError
from streamroute.files import TimeStyle, parse_times, zone_note
from streamroute.messages import TEXT_LENGTH, brief, limits, parts
from streamroute_services.feeds.area import Area
from streamroute_services.feeds.request import ReadRequest, Update

DAY_S = 86_400
Period = tuple[float | None, float | None]
Note = Callable[[str], None]

_OPEN_END = re.compile(
    r"(until )?further notice|ufn|tb[acd]|indefinite(ly)?|ongoing|open|unknown|n/?a|-|", re.I
)
_HAS_CLOCK = re.compile(r":|\dT\d|^[\d.]{9,}$(?<!\.\d{4})", re.I)
_DEGREE_M = 111_000


class Notes:
    """Tells each kind of assumption once a file, with its count and its first place."""

    def __init__(self, name: str, request: ReadRequest) -> None:
        self._name = name
        self._warn = request.warn
        self._counts: Counter[str] = Counter()
        self._first: dict[str, str] = {}

    def at(self, place: str) -> Note:
        def note(text: str) -> None:
            self._counts[text] += 1
            self._first.setdefault(text, place)

        return note

    def tell(self) -> None:
        for text, count in self._counts.items():
            more = f" and {count - 1:,} more" * (count > 1)
            self._warn(f"{self._name}, {self._first[text]}{more}: {text}")


def fitting_id(text: str) -> str:
    """Leaves room for a suffix."""
    if len(text) <= TEXT_LENGTH - 32:
        return text
    return f"{text[:100]}~{hashlib.sha256(text.encode(errors='replace')).hexdigest()[:24]}"


def periods(
    starts: Sequence[Any], ends: Sequence[Any], notes: Sequence[Note], style: TimeStyle
) -> list[Period]:
    """A time that cannot be used sets no bound, so the hazard stays. An end with no hour includes its day."""
    texts = ["" if value is None else str(value).strip() for value in (*starts, *ends)]
    texts = ["" if _OPEN_END.fullmatch(text) else text for text in texts]
    seconds = _seconds(list(dict.fromkeys(filter(None, texts))), style)
    found: list[Period] = []
    for first, last, note in zip(texts[: len(starts)], texts[len(starts) :], notes, strict=True):
        bounds: list[float | None] = []
        for name, text in (("start", first), ("end", last)):
            value = seconds.get(text)
            if isinstance(value, InputError):
                note(f"it is kept with no {name}, since {value}")
                value = None
            bounds.append(value)
        start, end = (None if one is None or not 0 <= one <= limits.LATEST_TIME_S else one for one in bounds)
        if end is not None and end < limits.LATEST_TIME_S - 2 * DAY_S and not _HAS_CLOCK.search(last):
            note("an end with no hour was read as the end of that day")
            end = (datetime.fromtimestamp(end, style.zone or UTC) + timedelta(days=1)).timestamp()
        if start is not None and end is not None and end <= start:
            note("its end is not after its start, so it is kept with neither")
            start = end = None
        found.append((start, end))
    readable = [text for text, value in seconds.items() if not isinstance(value, InputError)]
    if assumed := zone_note(readable, style):
        notes[texts.index(readable[0]) % len(starts)](assumed)
    return found


def period(start: Any, end: Any, note: Note, style: TimeStyle) -> Period:
    return periods([start], [end], [note], style)[0]


def _seconds(texts: list[str], style: TimeStyle) -> dict[str, float | InputError]:
    """Together where they can be, since one date may settle the order of day and month for all."""
    try:
        return dict(zip(texts, parse_times(texts, style), strict=True))
    except InputError as error:
        if len(texts) == 1:
            return {texts[0]: error}
        alone = {text: _seconds([text], style)[text] for text in texts}
        rest = [text for text, value in alone.items() if "cannot be read" not in str(value)]
        if len(rest) < len(texts):
            return alone | _seconds(rest, style)
        return alone | {text: error for text in texts if re.match(r"\d\d?[-/.] ?\d", text)}


def next_page(document: Any) -> str | None:
    """As the NWS, Open511 and OGC API link to it. A page with nothing on it is the last."""
    if not isinstance(document, dict) or not (document.get("features") or document.get("events")):
        return None
    paging = document.get("pagination")
    found = [paging.get("next"), paging.get("next_url")] if isinstance(paging, dict) else []
    if isinstance(links := document.get("links"), list):
        found += [link.get("href") for link in links if isinstance(link, dict) and link.get("rel") == "next"]
    return next((link for link in found if link and isinstance(link, str)), None)


def warn_of_more_pages(name: str, document: Update, request: ReadRequest) -> None:
    if next_page(document) and request.memory.origin is None:
        request.warn(f"{name}: more pages exist; give those too, or the URL, whose pages are followed")
    if any(
        isinstance(part, dict) and part.get("exceededTransferLimit")
        for part in (document, document.get("properties"))
    ):
        request.memory.is_cut_short = True
        request.warn(
            f"{name}: more pages exist, since the server cut its reply short; ask for a smaller area"
        )


class MapCheck:
    """Counts the shapes whose boxes miss the map's."""

    def __init__(self, area: Area | None) -> None:
        self._area = area
        self._missed: list[str] = []
        self._swapped: list[str] = []

    def meets(self, update: Update) -> bool:
        centre = update.get("circle", {}).get("center", {})
        if self._area is None or not ("geometry" in update or "lat" in centre):
            return True
        if centre:
            points = np.array([[centre["lon"], centre["lat"]]])
        else:
            points = np.concatenate([rings[0] for _, rings in parts(update["geometry"])])
        reach = (update["circle"]["radius_m"] if centre else 20) / _DEGREE_M
        if _meets(self._area, points, reach):
            return True
        self._missed.append(update["id"])
        if _meets(self._area, points[:, ::-1], reach):
            self._swapped.append(update["id"])
        return False

    def tell(self, what: str, warn: Note) -> None:
        if self._missed:
            hint = f"; swapping lat and lon would fit {len(self._swapped):,}" * bool(self._swapped)
            example = brief((self._swapped or self._missed)[0])
            warn(f"{what}: {len(self._missed):,}{hint}, such as {example}")


def _meets(area: Area, points: Any, reach: float) -> bool:
    west, south, east, north = area
    widening = max(np.cos(np.radians(min(np.abs(points[:, 1]).max() + reach, 90))), 1e-9)
    low = points.min(axis=0) - (reach / widening, reach)
    high = points.max(axis=0) + (reach / widening, reach)
    sides = (high[0] >= west, low[0] <= east)
    return bool((all(sides) if west <= east else any(sides)) and high[1] >= south and low[1] <= north)
