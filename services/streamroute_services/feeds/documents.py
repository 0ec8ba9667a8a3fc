"""Opens the JSON and XML documents that hold zones and positions."""

import codecs
import json
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError

from streamroute.errors import InputError
from streamroute.files import preview
from streamroute_services.feeds.request import ReadRequest
from streamroute_services.feeds.source import Source

DOCUMENT_BYTES = 128 * 2**20

_JSON_TOKEN = re.compile(r'"((?:[^"\\]|\\.)*+)"(\s*:)?|[{}]')
_BETWEEN_OBJECTS = re.compile(r"[\s,\[\]\x1e]*")
_XML_ROOT = re.compile(r"\s*(?:(?:<\?.*?\?>|<!--.*?-->|<![^>]*>|\]>)\s*)*+<(?:[\w.-]+:)?([\w.-]+)", re.DOTALL)
_XML_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")


def stem(source: Source) -> str:
    return Path(source.name.removesuffix(".gz").removesuffix(".bz2")).stem


def whole_bytes(source: Source) -> bytes:
    data = bytearray()
    for chunk in source.chunks():
        data += chunk
        _check_size(source, len(data))
    return bytes(data)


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
    """Each object with its line, whether they follow one another or stand in a list."""
    kept = []
    size = 0
    for text in chain.from_iterable(source.line_bursts(request.warn)):
        _check_size(source, size := size + len(text) + 1)
        kept.append(text)
    text = "\n".join(kept)
    decoder = json.JSONDecoder()
    line = 1
    start = 0
    end = 0
    open_lists = 0
    while between := _BETWEEN_OBJECTS.match(text, end):
        open_lists += between[0].count("[") - between[0].count("]")
        line += text.count("\n", start, between.end())
        if (start := between.end()) == len(text):
            break
        try:
            value, end = decoder.raw_decode(text, start)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{source.name}: is truncated or broken JSON: {error}") from None
        yield line, value
    if open_lists > 0:
        raise InputError(f"{source.name}: is truncated: its list has no closing bracket")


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


def _check_size(source: Source, size: int) -> None:
    if size > DOCUMENT_BYTES:
        raise InputError(f"{source.name}: holds more than the limit of {DOCUMENT_BYTES:,} bytes", "too_large")
