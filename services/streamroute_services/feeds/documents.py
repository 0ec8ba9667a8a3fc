"""Opens the JSON and XML documents that feeds read."""

import codecs
import json
import re
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element, ParseError

from streamroute.errors import InputError
from streamroute.files import preview
from streamroute_services.feeds.request import ReadRequest
from streamroute_services.feeds.source import DOCUMENT_BYTES, Source, whole_text

_JSON_TOKEN = re.compile(r'"((?:[^"\\]|\\.)*+)"(\s*:)?|[{}]')
_BETWEEN_OBJECTS = re.compile(r"[\s,\[\]\x1e]*")
_XML_ROOT = re.compile(r"\s*(?:(?:<\?.*?\?>|<!--.*?-->|<![^>]*>|\]>)\s*)*+<(?:[\w.-]+:)?([\w.-]+)", re.DOTALL)
_XML_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")


def first_keys(start: bytes) -> set[str]:
    """The keys of the first JSON object, bare or in a list, as far as `start` shows them."""
    text = preview(start)
    keys: set[str] = set()
    depth = 0
    if text.lstrip(" \t\r\n[\x1e").startswith("{"):
        for token in _JSON_TOKEN.finditer(text):
            depth += (token[0] == "{") - (token[0] == "}")
            if depth == 0:
                break
            if depth == 1 and token[2]:
                keys.add(token[1])
    return keys


def json_objects(source: Source, request: ReadRequest) -> Iterator[tuple[int, Any]]:
    """Like `scan_json`, but a fault refuses the file."""
    text = whole_text(source, request.warn, DOCUMENT_BYTES)
    for line, value in scan_json(text, _BETWEEN_OBJECTS):
        if isinstance(value, EOFError):
            raise InputError(f"{source.name}: is truncated: {value}")
        if isinstance(value, Exception):
            raise InputError(f"{source.name}: is truncated or broken JSON: {value}")
        yield line, value


def scan_json(text: str, separators: re.Pattern[str]) -> Iterator[tuple[int, Any]]:
    """Each object with its line, bare or in lists. After a fault, the last value is the exception."""
    decoder = json.JSONDecoder()
    line = 1
    start = 0
    end = 0
    open_lists = 0
    while between := separators.match(text, end):
        open_lists += between[0].count("[") - between[0].count("]")
        line += text.count("\n", start, between.end())
        if (start := between.end()) == len(text):
            break
        try:
            value, end = decoder.raw_decode(text, start)
        except (ValueError, RecursionError) as error:
            yield line, error
            return
        yield line, value
    if open_lists > 0:
        yield line, EOFError("its list has no closing bracket")


def xml_root_name(start: bytes) -> str | None:
    found = _XML_ROOT.match(preview(start))
    return found[1] if found else None


def xml_tree(name: str, data: bytes, request: ReadRequest) -> Element:
    """With the namespaces taken off the tags. Entities are refused."""
    from defusedxml import DefusedXmlException, ElementTree

    try:
        root: Element = ElementTree.fromstring(_xml_text(name, data, request).lstrip().removesuffix("\x1a"))
    except DefusedXmlException:
        raise InputError(f"{name}: declares XML entities, which are not loaded") from None
    except ParseError as error:
        raise InputError(f"{name}: is truncated or broken XML: {error}") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def child_text(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()


def _xml_text(name: str, data: bytes, request: ReadRequest) -> str:
    """An editor that saves in another encoding leaves the declaration as it was, so marks come first."""
    if data.startswith(codecs.BOM_UTF8) or 0 in data[:4]:
        return preview(data)
    declared = _XML_ENCODING.match(data)
    try:
        return data.decode(declared[1].decode() if declared else "utf-8")
    except (UnicodeError, LookupError):
        request.warn(f"{name}: is not in the encoding that it declares, so it was read as Windows-1252")
        return data.decode("cp1252", "replace")
