"""Names the formats that no reader takes, and says how to convert them."""

import re

from streamroute.files import preview
from streamroute.messages import brief
from streamroute_services.feeds.documents import xml_root_name

_SAVE = "save it as .xlsx or CSV"
_UNPACK = "unpack it first"
_EXPORT = "export the data itself, as CSV or GeoJSON"
_OGR = "convert it with `ogr2ogr -t_srs EPSG:4326 out.geojson FILE`"
_BABEL = "convert it to GPX with GPSBabel"

_SIGNATURES = [
    (re.compile(pattern, re.DOTALL), name, advice)
    for pattern, name, advice in [
        (rb"\xd0\xcf\x11\xe0", "an old (.xls) or password-protected Excel or Office file", _SAVE),
        (rb"PK\x03\x04.*opendocument\.spreadsheet", "an OpenDocument spreadsheet", _SAVE),
        (rb"PK\x03\x04.*opendocument\.", "an OpenDocument file", _EXPORT),
        (rb"PK\x03\x04.*xl/[\w/]+\.bin", "a binary Excel workbook (.xlsb)", _SAVE),
        (rb"PK\x03\x04.*Index/\w+\.iwa", "an Apple Numbers or Pages file", _SAVE),
        (rb"PK\x03\x04.*word/(_rels/)?document", "a Word document", _EXPORT),
        (rb"PK\x03\x04.{26}(\[Content_Types\]\.xml|_rels/|docProps/)", "an Office document", _SAVE),
        (rb"%PDF-", "a PDF", _EXPORT),
        (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a", "a picture (PNG, JPEG or GIF)", _EXPORT),
        (rb"II[*+]\x00|MM\x00[*+]", "a TIFF or GeoTIFF", "convert it with `gdal_translate -of netCDF`"),
        (rb"PAR1\x15", "Parquet", "export it as CSV"),
        (rb"ARROW1\x00", "an Arrow or Feather file", "export it as CSV"),
        (rb"fgb\x03fgb", "FlatGeobuf", _OGR),
        (rb"7z\xbc\xaf", "a 7-Zip archive", _UNPACK),
        (rb"Rar!\x1a", "a RAR archive", _UNPACK),
        (rb"\xfd7zXZ", "compressed with xz", _UNPACK),
        (rb"\x28\xb5\x2f\xfd", "compressed with Zstandard", _UNPACK),
        (rb".{257}ustar[\x00 ]", "a tar archive", _UNPACK),
        (rb"[\x0c\x0e].{7}\.FIT", "a Garmin FIT file", _BABEL),
        (rb"\x00{3}.\n\tOSMHeader", "an OpenStreetMap extract", "give it to `streamroute build`"),
    ]
]
# These are asked last, since a reader may take some files that begin so.
_FAMILIES = [
    (re.compile(pattern, re.DOTALL), name, advice)
    for pattern, name, advice in [
        (rb"PK\x03\x04", "a zip archive", _UNPACK),
        (rb"SQLite format 3\x00", "an SQLite database", "export the table as CSV"),
        (rb"\x03.[\x01-\x0c][\x01-\x1f].{8}\x00\x00", "a dBASE table, as beside a shapefile", _SAVE),
        (rb"(.{0,60}\n)?BUFR", "BUFR", "export it as CSV, as with ecCodes"),
        (rb"(.{0,100}\n)?\$G[A-Z]{4},", "an NMEA log", _BABEL),
        (rb'\s*\{\s*"type"\s*:\s*"Topology"', "TopoJSON", _OGR),
    ]
]
_XML_ROOTS = {
    "featurecollection": ("GML", _OGR),
    "trainingcenterdatabase": ("a Garmin TCX file", _BABEL),
    "workbook": ("an Excel 2003 XML workbook", _SAVE),
    "osm": ("OpenStreetMap XML", "give it to `streamroute build`"),
    "html": ("an HTML page", "download the data itself, not the page that shows it"),
}


def never_read(start: bytes) -> str | None:
    """What a file is, if its signature rules out every reader."""
    return next((f"is {name}; {advice}" for mark, name, advice in _SIGNATURES if mark.match(start)), None)


def describe(start: bytes) -> tuple[str, str]:
    """What a file is that no reader took, and the advice to end the message with."""
    for mark, name, advice in _FAMILIES:
        if mark.match(start):
            return f"is {name}", f"; {advice}"
    root = xml_root_name(start)
    if root is None:
        return f"begins with {brief(preview(start)[:40])}", ""
    if root.lower() not in _XML_ROOTS:
        return f"is XML with the root {brief(root)}", ""
    name, advice = _XML_ROOTS[root.lower()]
    return f"is {name}", f"; {advice}"
