"""What the readers of weather providers' JSON share."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np

from streamroute.arrays import Floats
from streamroute.errors import InputError
from streamroute.messages import DEFAULT_UNITS, brief
from streamroute_services.feeds.documents import whole_text
from streamroute_services.feeds.request import ReadRequest, Update
from streamroute_services.feeds.source import TEXT_FILE_BYTES, Source

_SPACE = re.compile(r"\s*")


Warn = Callable[[str], None]


def ignore(_warning: str) -> None:
    """For a caller with nobody to tell."""


class Converter(Protocol):
    def __call__(
        self, document: Any, *, source: str | None, issued: float | None, warn: Warn
    ) -> list[Update]: ...


def read_replies(forecasts: Converter, sources: Sequence[Source], request: ReadRequest) -> Iterator[Update]:
    """A file may hold several replies, one after the other."""
    for source in sources:
        for document in _documents(source, request):
            yield from converted(forecasts, document, source, request)


def converted(forecasts: Converter, document: Any, source: Source, request: ReadRequest) -> list[Update]:
    try:
        return forecasts(
            document,
            source=request.source_name,
            issued=None,
            warn=lambda warning: request.warn(f"{source.name}: {warning}"),
        )
    except InputError as error:
        raise InputError(f"{source.name}: {error}", error.code) from None


@contextmanager
def expecting(provider: str) -> Iterator[None]:
    """Explain a reply whose shape is not the documented one."""
    try:
        yield
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"is not a whole {provider} forecast: it lacks {error}") from None
    except (TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
        raise InputError(f"is not a valid {provider} forecast: {str(error)[:200]}") from None


def numbers(name: str, values: Sequence[object]) -> Floats:
    """Null becomes NaN."""
    for value in values:
        if value is not None and type(value) not in (int, float):
            raise InputError(f"{name} has {brief(value)} where a number or null belongs")
    return np.array(values, float)


def not_empty(updates: Iterator[Update]) -> list[Update]:
    if found := list(updates):
        return found
    raise InputError(f"has no values for any of {', '.join(DEFAULT_UNITS)}")


def _documents(source: Source, request: ReadRequest) -> Iterator[Any]:
    text = whole_text(source, source.line_bursts(request.warn), TEXT_FILE_BYTES)
    decoder = json.JSONDecoder()
    end = 0
    while (space := _SPACE.match(text, end)) and space.end() < len(text):
        try:
            document, end = decoder.raw_decode(text, space.end())
        except (ValueError, RecursionError) as error:
            raise InputError(f"{source.name}: the JSON is broken or truncated: {error}") from None
        yield document
