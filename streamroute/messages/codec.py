"""From bytes to checked models and back, with errors that name the field at fault."""

import difflib
import json
import reprlib
from collections.abc import Iterable
from typing import Any, TypeVar

import orjson
from pydantic import BaseModel, ValidationError

from streamroute.errors import InputError
from streamroute.messages import limits

_Model = TypeVar("_Model", bound=BaseModel)
_ERRORS_SHOWN = 3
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
    if close := difflib.get_close_matches(word[: limits.TEXT_LENGTH].lower(), names, n=1, cutoff=0.5):
        return f"; did you mean {close[0]!r}?"
    return f"; known: {', '.join(names[:20])}" if names else ""


def validate(model: type[_Model], data: object) -> _Model:
    if not isinstance(data, dict):
        raise InputError(f"expected a JSON object, not {brief(data)}")
    try:
        return model.__pydantic_validator__.validate_python(data)
    except ValidationError as error:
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
