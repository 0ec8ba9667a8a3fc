"""From bytes to checked models and back, with errors that name the field at fault."""

import difflib
import gc
import json
import reprlib
from bisect import bisect
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import orjson
from pydantic import BaseModel, ValidationError

from streamroute.errors import InputError
from streamroute.messages import limits

_Model = TypeVar("_Model", bound=BaseModel)
_ERRORS_SHOWN = 3
_MOST_FIELDS = 1_000
_ERRORS_READ = 50_000  # pydantic gives all or none, at a kilobyte each
_LARGE_BYTES = 2**20
_NAMES_COMPARED = 400
_LETTERS_COMPARED = 40
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"

_short = reprlib.Repr()
_short.maxlevel = 2
_short.maxstring = 60


def check_size(payload: bytes | bytearray) -> None:
    if len(payload) > limits.MESSAGE_BYTES:
        raise InputError(
            f"the message has {len(payload):,} bytes; the limit is {limits.MESSAGE_BYTES:,}", "too_large"
        )


def update_items(data: Any) -> list[Any]:
    """A list of updates is returned itself, and one update in a list of its own."""
    items = data if isinstance(data, list) else [data]
    if len(items) > limits.LIST_ITEMS:
        raise InputError(
            f"the list has {len(items):,} items; the limit is {limits.LIST_ITEMS:,}", "too_large"
        )
    return items


def decode(payload: Any) -> Any:
    """Parse JSON bytes or text. Anything else is taken as parsed already."""
    if isinstance(payload, str):
        payload = payload.encode(errors="surrogatepass")
    if not isinstance(payload, bytes | bytearray):
        return payload
    check_size(payload)
    if len(payload) < _LARGE_BYTES:
        return _parse(payload)
    if (brackets := payload.count(b"[") + payload.count(b"{")) > limits.CONTAINERS:
        cause = f"the message opens {brackets:,} lists and objects; the limit is {limits.CONTAINERS:,}"
        raise InputError(cause, "too_large")
    with collector_paused():
        return _parse(payload)


@contextmanager
def collector_paused() -> Iterator[None]:
    """A long list of small items sets off full collections, which stop every thread and find no cycles."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _parse(payload: bytes | bytearray) -> Any:
    try:
        return orjson.loads(payload.removeprefix(_BYTE_ORDER_MARK))
    except orjson.JSONDecodeError as error:
        # Python senders write NaN. Reading it lets us refuse that one item and keep the rest.
        try:
            return json.loads(payload)
        except RecursionError:
            raise InputError("the message is nested too deeply", "too_large") from None
        except ValueError:
            raise InputError(f"broken JSON: {error}", "bad_json") from None


def encode(message: Any) -> bytes:
    return orjson.dumps(message, option=orjson.OPT_SERIALIZE_NUMPY)


def brief(value: object) -> str:
    """A short, printable rendering of something that a user sent."""
    return _short.repr(value)


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of an error message about a misspelt `word`."""
    names = sorted(known)
    # Comparing is slow and may happen under a lock, so of many names only those that start alike are tried.
    first = max(0, min(bisect(names, word) - _NAMES_COMPARED // 2, len(names) - _NAMES_COMPARED))
    by_start = {name[:_LETTERS_COMPARED]: name for name in names[first : first + _NAMES_COMPARED]}
    if close := difflib.get_close_matches(word[:_LETTERS_COMPARED].lower(), by_start, n=1, cutoff=0.5):
        return f"; did you mean {by_start[close[0]]!r}?"
    return f"; known: {', '.join(names[:20])}" if names else ""


def validate(model: type[_Model], data: object) -> _Model:
    if not isinstance(data, dict):
        raise InputError(f"expected a JSON object, not {brief(data)}")
    if len(data) > _MOST_FIELDS and model.model_config.get("extra") == "forbid":
        raise InputError(f"{len(data):,} fields are more than any query has")
    try:
        return model.__pydantic_validator__.validate_python(data)
    except ValidationError as error:
        if error.error_count() > _ERRORS_READ:
            cause = f"{error.error_count():,} fields are unknown or wrong; send a part of it to see which"
            raise InputError(cause) from None
        problems = [_describe(model, problem) for problem in error.errors(include_url=False)[:_ERRORS_SHOWN]]
        if error.error_count() > _ERRORS_SHOWN:
            problems.append(f"and {error.error_count() - _ERRORS_SHOWN} more")
        raise InputError("; ".join(problems)) from None


def _describe(model: type[BaseModel], problem: Any) -> str:
    path = "".join(f"[{part}]" if isinstance(part, int) else f".{part[:60]}" for part in problem["loc"])[1:]
    if problem["type"] == "extra_forbidden":
        fields = [field.alias or name for name, field in model.model_fields.items()]
        return f"{path}: unknown field{suggestion(path, fields) if len(problem['loc']) == 1 else ''}"
    if problem["type"] == "missing":
        return f"{path}: this field is required"
    cause = problem["msg"].removeprefix("Value error, ")
    return f"{path}: {cause[0].lower()}{cause[1:]} (got {brief(problem['input'])})" if path else cause
