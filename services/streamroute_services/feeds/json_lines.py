"""Our own messages: JSON Lines, or JSON objects and lists that run over several lines."""

import io
import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

from streamroute.errors import InputError
from streamroute.files import preview
from streamroute.messages import UPDATE_MODELS, Forecast, Position, brief
from streamroute_services.feeds.documents import scan_json
from streamroute_services.feeds.payloads import checked, gather, split_forecast
from streamroute_services.feeds.positions import is_date, names_a_time
from streamroute_services.feeds.request import ReadRequest, Update
from streamroute_services.feeds.source import Source, joined_lines

_LINES_THAT_SHOW_THE_LAYOUT = 4
_FOREIGN_ITEMS_TOLERATED = 20
_OPENING = re.compile(r"^\s*[{\[]\s*([\"'{}\]]|\Z)", re.MULTILINE)
_BETWEEN_ITEMS = re.compile(r"[\s,\[\]]*")


class _Item(NamedTuple):
    place: str
    value: object
    """An InputError where the JSON is broken."""


def recognises(start: bytes) -> bool:
    text = preview(start)
    return not text.strip() or ("\0" not in text and _OPENING.search(text) is not None)


def read(source: Source, request: ReadRequest) -> Iterator[list[Update]]:
    checker = _Checker(source.name, request)
    for burst in _item_bursts(source, request):
        yield from gather(chain.from_iterable(map(checker.updates_of, burst)))
    checker.finish()


class _Checker:
    """Reports bad items one by one, but refuses JSON of some other format as a whole."""

    def __init__(self, name: str, request: ReadRequest) -> None:
        self._name = name
        self._request = request
        self._model = UPDATE_MODELS[request.kind]
        self._is_ours = False
        self._foreign: list[_Item] = []
        self._told_of_dates = False

    def updates_of(self, item: _Item) -> list[Update]:
        if not self._is_ours and not isinstance(item.value, InputError):
            if not isinstance(item.value, dict) or self._model.model_fields.keys().isdisjoint(item.value):
                self._foreign.append(item)
                if len(self._foreign) > _FOREIGN_ITEMS_TOLERATED:
                    self.finish()
                return []
            self._is_ours = True
            for earlier in self._foreign:
                self.updates_of(earlier)
        try:
            return self._checked(item.value)
        except InputError as error:
            self._request.report(f"{self._name}, {item.place}: {error}")
            return []

    def finish(self) -> None:
        if self._foreign and not self._is_ours:
            first = self._foreign[0].value
            required = [name for name, field in self._model.model_fields.items() if field.is_required()]
            raise InputError(
                f"{self._name}: is JSON, but holds no {self._request.kind} updates: they need the fields "
                f"{required}, and it has {brief(list(first) if isinstance(first, dict) else first)}"
            )

    def _checked(self, value: object) -> list[Update]:
        if isinstance(value, InputError):
            raise value
        update = checked(self._model, value)
        if self._model is Position and "time" not in update and isinstance(value, dict):
            self._check_undated(value)
        if self._model is not Forecast:
            return [update]
        if self._request.source_name:
            update["source"] = self._request.source_name
        if "points" in update:
            update.pop("values", None)
        return list(split_forecast(update))

    def _check_undated(self, fix: Update) -> None:
        """A recorded fix whose time has another name must not pass for a new one."""
        for key in sorted(fix.keys() - Position.model_fields.keys()):
            if not isinstance(fix[key], str | int | float) or not is_date(str(fix[key])):
                continue
            if names_a_time(key):
                raise InputError(f"has no time, but has {brief(key)}; name it time")
            if not self._told_of_dates:
                self._told_of_dates = True
                self._request.warn(f"{self._name}: {brief(key)} is ignored; fixes with no time are as of now")


def document_values(text: str) -> Iterator[object] | None:
    """The items of JSON that is a list or runs over several lines, with an InputError for a fault."""
    filled = list(islice(filter(str.strip, io.StringIO(text)), _LINES_THAT_SHOW_THE_LAYOUT))
    is_list = len(filled) == 1 and re.match(r"\s*\[\s*\{", text)
    if not is_list and (len(filled) < 2 or not re.match(r"\s*[{\[]", text) or _is_json_lines(filled)):
        return None
    return (
        InputError(f"{place}: {value}", "bad_json") if isinstance(value, InputError) else value
        for place, value in _document_items(text)
    )


def _item_bursts(source: Source, request: ReadRequest) -> Iterator[Iterable[_Item]]:
    bursts = source.line_bursts(request.warn)
    opening: list[str] = []
    for burst in bursts:
        opening += burst
        filled = [line for line in opening if line.strip()][:_LINES_THAT_SHOW_THE_LAYOUT]
        if len(filled) == _LINES_THAT_SHOW_THE_LAYOUT or (filled and _is_json_lines(filled)):
            break
    if not filled:
        request.warn(f"{source.name}: is empty")
    elif _is_json_lines(filled):
        first_line = 1
        for burst in chain([opening], bursts):
            yield _line_items(burst, first_line)
            first_line += len(burst)
    else:
        yield _document_items(joined_lines(source, chain([opening], bursts)))


def _is_json_lines(lines: list[str]) -> bool:
    """A broken first line does not decide: an unindented whole object after it shows JSON Lines too."""
    first, *later = lines
    candidates = [] if first.lstrip().startswith("[") else [line for line in later if line.startswith("{")]
    return any(not isinstance(_parse(line), InputError) for line in [first, *candidates])


def _line_items(lines: list[str], first_line: int) -> Iterator[_Item]:
    for number, line in enumerate(lines, first_line):
        if not line.strip():
            continue
        value = _parse(line)
        if isinstance(value, list):
            yield from (_Item(f"line {number}, item {index}", item) for index, item in enumerate(value, 1))
        else:
            yield _Item(f"line {number}", value)


def _document_items(text: str) -> Iterator[_Item]:
    """Object by object, bare or in lists, so that each has its line and a fault spares those before it."""
    for line, value in scan_json(text, _BETWEEN_ITEMS):
        if isinstance(value, EOFError):
            yield _Item(f"line {line}", InputError(f"the file is truncated: {value}"))
        elif isinstance(value, Exception):
            cause = InputError(f"{_broken(value)}; the rest of the file was not read")
            yield _Item(f"line {getattr(value, 'lineno', line)}", cause)
        else:
            yield _Item(f"line {line}", value)


def _parse(line: str) -> object:
    try:
        return json.loads(line)
    except (ValueError, RecursionError) as error:
        return InputError(_broken(error))


def _broken(error: Exception) -> str:
    if isinstance(error, json.JSONDecodeError):
        return f"broken JSON at column {error.colno}: {error.msg.removesuffix(' at')}"
    return "the JSON is nested too deeply" if isinstance(error, RecursionError) else "a number is too long"
