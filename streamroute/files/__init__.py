"""Reads users' files: encodings, compression, tables, numbers and dates."""

from streamroute.files.dates import UNSTATED, PeriodRule, TimeStyle, parse_times, time_style, zone_note
from streamroute.files.numbers import readings
from streamroute.files.reading import compression_of, preview, read_chunks, read_start, read_text
from streamroute.files.tables import (
    MAX_TABLE_BYTES,
    Columns,
    Table,
    find_headings,
    has_header,
    parse_table,
    plain_heading,
    read_table,
)
from streamroute.files.workbooks import WORKBOOK_BYTES, is_workbook, read_sheets
