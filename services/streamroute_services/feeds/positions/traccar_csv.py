"""Traccar's CSV export, which gives speeds in knots and never quotes a cell."""

import csv
import io
import re

_HEADINGS = (
    "id deviceId protocol serverTime deviceTime fixTime valid latitude longitude altitude speed course"
)
_ADDRESS = len(_HEADINGS.split())
_HEADER = re.compile(_HEADINGS.replace(" ", r"[,;\t]") + r"([,;\t])address\1accuracy.*")
_JAVA_DOUBLE = re.compile(r"\d+\.\d+(E-?\d+)?")


def is_export(headings: list[str]) -> bool:
    return {"deviceid", "protocol", "servertime", "fixtime"} <= {heading.lower() for heading in headings}


def with_even_rows(text: str) -> str:
    """Drop the address and attributes of the rows in which their commas add cells."""
    header = _HEADER.match(text)
    if header is None:
        return text
    delimiter = header[1]
    width = header[0].count(delimiter) + 1
    even = io.StringIO()
    writer = csv.writer(even, delimiter=delimiter, lineterminator="\n")
    for line in io.StringIO(text):
        is_long = line.count(delimiter) >= width and len(line) < csv.field_size_limit()
        cells = next(csv.reader([line], delimiter=delimiter)) if is_long else []
        if len(cells) > width:
            accuracy = next(filter(_JAVA_DOUBLE.fullmatch, cells[_ADDRESS + 1 :]), "")
            writer.writerow([*cells[:_ADDRESS], "", accuracy])
        else:
            even.write(line)
    return even.getvalue()
