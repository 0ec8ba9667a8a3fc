"""Reads users' files: encodings, compression, tables, numbers and dates."""

from streamroute.files.dates import UNSTATED, TimeStyle, parse_times, time_style, zone_note
from streamroute.files.reading import Text, compression_of, preview, read_chunks, read_start, read_text
from streamroute.files.tables import Columns, Table, has_header, parse_table, read_table
