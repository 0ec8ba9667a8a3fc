"""What the readers of weather providers' JSON share."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from streamroute.arrays import Floats
from streamroute.errors import InputError
from streamroute.messages import DEFAULT_UNITS, brief
from streamroute_services.feeds.documents import scan_json
from streamroute_services.feeds.request import ReadRequest, Update
from streamroute_services.feeds.source import Source, naming, whole_text

_SPACE = re.compile(r"\s*")

Warn = Callable[[str], None]
Converter = Callable[[Any, str | None, Warn], list[Update]]
"""Takes one reply or a list of them, and a name that replaces the provider's as their source."""


def read_replies(forecasts: Converter, sources: Sequence[Source], request: ReadRequest) -> Iterator[Update]:
    """A file may hold several replies, one after the other."""
    for source in sources:
        for _, document in scan_json(whole_text(source, request.warn), _SPACE):
            if isinstance(document, Exception):
                raise InputError(f"{source.name}: the JSON is broken or truncated: {document}")
            yield from converted(forecasts, document, source, request)


def converted(forecasts: Converter, document: Any, source: Source, request: ReadRequest) -> list[Update]:
    with naming(source):
        return forecasts(document, request.source_name, lambda text: request.warn(f"{source.name}: {text}"))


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
