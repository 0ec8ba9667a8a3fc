"""Makes updates fit a broker: large forecasts are split, and small updates are gathered into lists."""

from collections.abc import Iterable, Iterator

from streamroute.messages import Lenient, encode, parse_time, validate
from streamroute_services.feeds.request import Update

Payload = Update | list[Update]

PAYLOAD_BYTES = 900_000
"""Kafka's messages stop at about 1 MB."""
PAYLOAD_ITEMS = 2_000
"""Keeps each update short, so that queries get their turn in between."""


def checked(model: type[Lenient], update: object) -> Update:
    """Ignored fields are left behind, so that only what has passed a limit is sent."""
    return validate(model, update).model_dump(exclude_unset=True, exclude_none=True)


def updates_in(payload: Payload) -> list[Update]:
    return payload if isinstance(payload, list) else [payload]


def gather(updates: Iterable[Update]) -> Iterator[list[Update]]:
    batch: list[Update] = []
    batch_bytes = 1
    for update in updates:
        size = len(encode(update)) + 1
        if batch and (batch_bytes + size > PAYLOAD_BYTES or len(batch) == PAYLOAD_ITEMS):
            yield batch
            batch = []
            batch_bytes = 1
        batch.append(update)
        batch_bytes += size
    if batch:
        yield batch


def split_forecast(forecast: Update) -> Iterator[Update]:
    """Cut a valid forecast into ones that say the same together and each fit a payload, even in a list."""
    if len(encode(forecast)) + len("[]") <= PAYLOAD_BYTES:
        yield forecast
        return
    for half in _halves(forecast):
        yield from split_forecast(half)


def _halves(forecast: Update) -> list[Update]:
    if points := forecast.get("points"):
        return [forecast | {"points": points[half]} for half in _slices(len(points))]
    tables = {name: forecast[name] for name in ("values", "confidence") if type(forecast.get(name)) is list}
    if len(forecast["values"]) > 1:
        start = parse_time(forecast["start"])
        return [
            forecast
            | {name: table[half] for name, table in tables.items()}
            | {"start": start + half.start * forecast["step_s"]}
            for half in _slices(len(forecast["values"]))
        ]
    form = "grid" if forecast.get("grid") else "sites"
    return [
        forecast | {form: places} | {name: [[row[site] for site in kept]] for name, (row,) in tables.items()}
        for places, kept in (_grid_halves if form == "grid" else _site_halves)(forecast[form])
    ]


def _site_halves(sites: Update) -> Iterator[tuple[Update, list[int]]]:
    east, north = _axes(sites)
    for half in _slices(len(sites[east])):
        yield {east: sites[east][half], north: sites[north][half]}, list(range(half.start, half.stop))


def _grid_halves(grid: Update) -> Iterator[tuple[Update, list[int]]]:
    """Cuts the longer axis, so that both halves still show the size of a cell."""
    east, north = _axes(grid)
    columns = range(len(grid[east]))
    rows = range(len(grid[north]))
    for half in _slices(max(len(columns), len(rows))):
        across, up = (half, slice(None)) if len(columns) > len(rows) else (slice(None), half)
        kept = [row * len(columns) + column for row in rows[up] for column in columns[across]]
        yield {east: grid[east][across], north: grid[north][up]}, kept


def _axes(coordinates: Update) -> tuple[str, str]:
    return ("lon", "lat") if coordinates.get("lon") else ("x", "y")


def _slices(count: int) -> tuple[slice, slice]:
    return slice(0, count // 2), slice(count // 2, count)
