"""Excel workbooks. Each sheet becomes CSV text, so that whatever reads a table reads a sheet too."""

import csv
import io
import re
import zipfile
import zlib
from collections.abc import Iterable
from datetime import datetime, timedelta

from streamroute.errors import InputError

WORKBOOK_BYTES = 256 * 2**20
"""Both packed and unpacked."""
SHEET_CELLS = 20_000_000

_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^<>]*?\br=["']([A-Za-z]{1,7})(\d{1,10})["'][^<>]*(?<!/)>""")


def is_workbook(data: bytes) -> bool:
    try:
        return "xl/workbook.xml" in zipfile.ZipFile(io.BytesIO(data)).namelist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return b"xl/work" in data  # cut short, which reading it will say


def read_sheets(name: str, data: bytes) -> dict[str, str]:
    """The visible sheets that hold something, by name. A row's number is its line."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        _check_size(name, data)
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
        texts = {
            sheet.name: _as_csv(workbook.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False))
            for sheet in workbook.sheets_metadata
            if sheet.visible == SheetVisibleEnum.Visible and sheet.typ == SheetTypeEnum.WorkSheet
        }
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(
            f"{name}: is an Excel workbook that is truncated or damaged ({str(error)[:100]}); "
            "save it again, as .xlsx or CSV"
        ) from None
    if filled := {sheet: text for sheet, text in texts.items() if text.strip(',"\n')}:
        return filled
    raise InputError(f"{name}: is an Excel workbook with no visible cells; save the table as .xlsx or CSV")


def _check_size(name: str, data: bytes) -> None:
    """A sheet is loaded as a full rectangle, so one stray cell far away could take all memory."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(member.file_size for member in archive.infolist()) > WORKBOOK_BYTES:
        raise InputError(f"{name}: unpacks to more than the limit of {WORKBOOK_BYTES:,} bytes", "too_large")
    for member in archive.infolist():
        rows = 0
        letters = set()
        for cell in _FILLED_CELL.finditer(archive.read(member)):
            letters.add(cell[1])
            rows = max(rows, int(cell[2]))
        if rows * max(map(_column_number, letters), default=0) > SHEET_CELLS:
            raise InputError(
                f"{name}: a sheet spans more than the limit of {SHEET_CELLS:,} cells; save it as CSV",
                "too_large",
            )


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(letters.upper()[::-1]))


def _as_csv(rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_as_text, row) for row in rows)
    return text.getvalue()


def _as_text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, datetime):
        # Days in floating point can fall just short of the second that was typed.
        return (value + timedelta(milliseconds=1)).isoformat(timespec="milliseconds")[:-1].removesuffix(".00")
    return " ".join(str(value).splitlines())
