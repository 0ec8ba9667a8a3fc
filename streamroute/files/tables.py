"""The one reader of delimited tables, as people and spreadsheets save them.

The header is the first row that names the required columns, which also settles the delimiter.
A value that could mean two things is refused with its line, unless the rest of the table settles it.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC
from itertools import chain, islice
from pathlib import Path

import numpy as np

from streamroute.arrays import Flags, Floats
from streamroute.errors import InputError
from streamroute.files.dates import UNSTATED, TimeStyle
from streamroute.files.numbers import proven_decimal_marks, readings
from streamroute.files.reading import read_bytes, read_start, read_text
from streamroute.files.workbooks import WORKBOOK_BYTES, is_workbook, read_sheets

MAX_TABLE_BYTES = 1 << 30
MAX_LINES_ABOVE_HEADER = 50

Columns = Mapping[str, Sequence[str]]
"""Each column's name, and the other headings that it goes by."""

UnitTest = Callable[[str], object]
"""Whether the end of a heading, as in `wind_kmh`, is a unit. Anything in brackets is taken for one."""

_BRACKETED = re.compile(r'(.+?)[(\[](?:units?=)?"?([^"]*?)"?[)\]]')
_WIDE_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]")
_LONGEST_HEADING_WITH_UNIT = 100
_SAYS_UTC = re.compile(r"(utc|gmt)(?! ?[+-] ?\d)", re.IGNORECASE)
_DELIMITERS = ",;\t|"
_FLAGS = dict.fromkeys(["yes", "y", "true", "t", "1", "1.0"], True) | dict.fromkeys(
    ["no", "n", "false", "f", "0", "0.0", ""], False
)


@dataclass(frozen=True)
class Table:
    path: Path | str
    delimiter: str
    cells: dict[str, list[str]]
    """The trimmed cells of each known column that the file has."""
    lines: list[int]
    notes: Counter[str]
    """What the reader assumed or left out, for the user to see."""
    units: dict[str, str]
    """The unit of each column whose heading gives one, if units were asked for."""
    time_style: TimeStyle = UNSTATED
    headings: dict[str, str] = field(default_factory=dict)
    """Each known column's heading, as it is written."""

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, column: str) -> bool:
        return column in self.cells

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {cause}")

    def require(self, valid: Flags, column: str, cause: str) -> None:
        """Refuse the first row that is not `valid`, quoting its cell."""
        if not valid.all():
            row = int(valid.argmin())
            raise self.error(row, f"{column} {self.texts(column)[row][:60]!r} {cause}")

    def texts(self, column: str) -> list[str]:
        """An absent column reads as empty cells."""
        return self.cells.get(column) or [""] * len(self)

    def style_of(self, *columns: str) -> TimeStyle:
        """For `parse_times` and `zone_note`. A heading that says UTC wins over the user's time zone."""
        if any(_SAYS_UTC.search(self.headings.get(column, "")) for column in columns):
            return self.time_style._replace(zone=UTC)
        return self.time_style

    def flags(self, column: str) -> Flags:
        """An empty cell is false."""
        values = [_FLAGS.get(text.lower()) for text in self.texts(column)]
        self.require(np.array([value is not None for value in values], bool), column, "is neither yes nor no")
        return np.array(values, bool)

    def numbers(self, column: str, *, optional: bool = False) -> Floats:
        """Finite numbers. The empty cells of an optional column are NaN."""
        texts = self.texts(column)
        empty = np.array([not text for text in texts], bool)
        if not optional and empty.any():
            raise self.error(int(empty.argmax()), f"{column} is empty")
        if self.delimiter == ",":
            with suppress(ValueError):
                plain = np.array([text or "nan" for text in texts], float)
                if (np.isfinite(plain) | empty).all():
                    return plain
        return self._local_numbers(column)

    def numbers_or_faults(self, column: str) -> tuple[Floats, dict[int, str]]:
        """As optional `numbers`, but a cell that is no number is NaN too, and its row is given a cause."""
        faults: dict[int, str] = {}
        try:
            return self.numbers(column, optional=True), faults
        except InputError:
            return self._local_numbers(column, faults), faults

    def _local_numbers(self, column: str, faults: dict[int, str] | None = None) -> Floats:
        def refuse(row: int, cause: str) -> None:
            if faults is None:
                raise self.error(row, cause)
            faults[row] = cause

        values = np.full(len(self), np.nan)
        marks: set[str] | None = None
        for row, text in enumerate(self.texts(column)):
            if not text:
                continue
            found = readings(text)
            if not found:
                refuse(row, f"{column} {text[:60]!r} is not a finite number")
                continue
            if len(set(found.values())) == 1:
                values[row] = next(iter(found.values()))
                continue
            if marks is None:
                marks = self._decimal_marks(column, text)
            if len(marks) != 1:
                refuse(
                    row,
                    f"{column} {text!r} could mean {min(found.values()):g} or {max(found.values()):g}; "
                    "write it without a thousands separator, or with a fourth decimal",
                )
                continue
            values[row] = found[next(iter(marks))]
        return values

    def _decimal_marks(self, column: str, ambiguous: str) -> set[str]:
        """Ask the column, then the table, then the custom that goes with the delimiter."""
        customary = "," if self.delimiter == ";" else "."
        return (
            proven_decimal_marks(self.texts(column))
            or proven_decimal_marks(chain.from_iterable(self.cells.values()))
            or {customary} & set(ambiguous)
        )


def read_table(path: Path, columns: Columns, *, required: Sequence[str]) -> Table:
    """Read the known `columns`. Headings match whatever their letter case, spaces and punctuation."""
    if not (path.is_file() and read_start(path, 4) == b"PK\x03\x04"):
        text = read_text(path, limit=MAX_TABLE_BYTES)
        table = parse_table(path, text.content, columns, required=required)
        if text.encoding_is_guessed:
            table.notes["files read as Windows-1252 (save as UTF-8 if names look wrong)"] += 1
        return table
    data = read_bytes(path, limit=WORKBOOK_BYTES)
    if not is_workbook(data):
        raise InputError(f"{path}: is a zip archive but no Excel workbook; save the table as .xlsx or CSV")
    sheets = read_sheets(str(path), data)
    fitting = [name for name, sheet in sheets.items() if has_header(sheet, columns, required=required)]
    chosen, *_ = fitting or sheets
    table = parse_table(path, sheets.pop(chosen), columns, required=required)
    table.notes.update(f"sheets named {name!r} ignored" for name in sheets)
    return table


def parse_table(
    path: Path | str,
    text: str,
    columns: Columns,
    *,
    required: Sequence[str],
    is_unit: UnitTest | None = None,
    time_style: TimeStyle = UNSTATED,
) -> Table:
    """As `read_table`, for text that is already read. With `is_unit`, headings may end in a unit."""
    if not text.strip():
        raise InputError(f"{path}: is empty")
    header = _find_header(text, columns, required, is_unit)
    if header is None:
        raise _missing_header(path, text, columns, required, is_unit)
    header_line, delimiter, headings = header
    names = _column_names(headings, columns, is_unit)
    units = {
        name: unit
        for name, (_, unit) in zip(names, _split_units(headings, columns, is_unit), strict=True)
        if name and unit
    }
    for name in columns:
        if names.count(name) > 1:
            raise InputError(f"{path}, line {header_line}: two columns give {name}; keep one")

    lines = []
    rows = []
    for line, row in _rows(path, text, header_line, delimiter):
        if any(row[len(headings) :]):
            raise InputError(
                f"{path}, line {line}: {len(row)} cells under {len(headings)} headings; "
                f"put quotes around a value that contains {delimiter!r}"
            )
        if row != headings:  # joined files repeat their header
            lines.append(line)
            rows.append(row)
    if rows and not text.endswith("\n") and len(rows[-1]) < min(map(len, [headings, *rows[:-1]])):
        raise InputError(f"{path}, line {lines[-1]}: the file is truncated within this row")

    cells = {
        name: [row[position] if position < len(row) else "" for row in rows]
        for position, name in enumerate(names)
        if name
    }
    notes = Counter(
        f"columns named {heading[:60]!r} ignored"
        for heading, name in zip(headings, names, strict=True)
        if heading and not name
    )
    written = {name: heading for name, heading in zip(names, headings, strict=True) if name}
    return Table(path, delimiter, cells, lines, notes, units, time_style, written)


def has_header(
    text: str, columns: Columns, *, required: Sequence[str], is_unit: UnitTest | None = None
) -> bool:
    """Whether `text`, the start of a file, is that of such a table."""
    return _find_header(text, columns, required, is_unit) is not None


def find_headings(text: str, columns: Columns, *, required: Sequence[str]) -> list[str]:
    """The headings of such a table that are not among `columns`."""
    _, _, headings = _find_header(text, columns, required, None) or (0, "", [])
    names = _column_names(headings, columns, None)
    return [heading for heading, name in zip(headings, names, strict=True) if not name]


def _possible_headers(text: str) -> Iterator[tuple[int, str, list[str]]]:
    start = io.StringIO(text[: 1 << 16], newline=None)
    for number, line in enumerate(islice(start, MAX_LINES_ABOVE_HEADER + 1), 1):
        for delimiter in _DELIMITERS:
            row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            yield number, delimiter, [cell.strip() for cell in row]


def _find_header(
    text: str, columns: Columns, required: Sequence[str], is_unit: UnitTest | None
) -> tuple[int, str, list[str]] | None:
    for number, delimiter, row in _possible_headers(text):
        if len(row) > 1 and set(required) <= set(_column_names(row, columns, is_unit)):
            return number, delimiter, row
    return None


def _missing_header(
    path: Path | str, text: str, columns: Columns, required: Sequence[str], is_unit: UnitTest | None
) -> InputError:
    number, _, row = max(
        _possible_headers(text), key=lambda header: sum(map(bool, _column_names(header[2], columns, is_unit)))
    )
    missing = [name for name in required if name not in _column_names(row, columns, is_unit)]
    if not missing:
        return InputError(f"{path}, line {number}: the header has only one column")
    return InputError(f"{path}, line {number}: the header lacks {', '.join(missing)}: {str(row)[:200]}")


def _split_units(headings: list[str], columns: Columns, is_unit: UnitTest | None) -> list[tuple[str, str]]:
    if is_unit is None:
        return [(heading, "") for heading in headings]
    known = {plain_heading(heading) for name, others in columns.items() for heading in (name, *others)}
    return [_split_unit(heading, known, is_unit) for heading in headings]


def _split_unit(heading: str, known: set[str], is_unit: UnitTest) -> tuple[str, str]:
    if len(heading) > _LONGEST_HEADING_WITH_UNIT:
        return heading, ""
    if bracketed := _BRACKETED.fullmatch(heading.translate(_WIDE_BRACKETS)):
        return bracketed[1], bracketed[2].strip()
    if plain_heading(heading) not in known:
        for gap in re.finditer(r"(?: in |[\s_,/-])+|(?=°)|(?<=[a-z])(?=[A-Z])", heading):
            stem = heading[: gap.start()]
            unit = heading[gap.end() :]
            if plain_heading(stem) in known and is_unit(unit):
                return stem, unit
    return heading, ""


def _column_names(headings: list[str], columns: Columns, is_unit: UnitTest | None) -> list[str | None]:
    headings = [stem for stem, _ in _split_units(headings, columns, is_unit)]
    known = {plain_heading(heading): name for name, others in columns.items() for heading in (name, *others)}
    names = [known.get(plain_heading(heading)) for heading in headings]
    # A column under its own name wins over one under another heading.
    exact = {
        name
        for name, heading in zip(names, headings, strict=True)
        if plain_heading(heading) == plain_heading(name)
    }
    return [
        None if name in exact and plain_heading(heading) != plain_heading(name) else name
        for name, heading in zip(names, headings, strict=True)
    ]


def plain_heading(heading: str | None) -> str:
    return re.sub(r"[\W_]", "", (heading or "").lower())


def _rows(path: Path | str, text: str, header_line: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not empty, each with the line that it starts on."""
    # The extra line is swallowed only by a quote that is never closed.
    below = chain(islice(io.StringIO(text), header_line, None), ["\0"])
    reader = csv.reader(below, delimiter=delimiter, skipinitialspace=True)
    line = header_line + 1
    try:
        for row in reader:
            if row and row[-1].endswith("\0"):
                if row != ["\0"]:
                    raise InputError(f"{path}, line {line}: a quote is never closed; is the file truncated?")
            elif any(trimmed := [cell.strip() for cell in row]):
                yield line, trimmed
            line = header_line + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}; is a quote left open?") from None
