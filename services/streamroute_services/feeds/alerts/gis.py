"""KML, KMZ, shapefiles and GeoPackages as zones.

GDAL sees only checked copies under our own names, so a file cannot lead it to another file or a server.
"""

import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import tostring

import orjson

from streamroute.errors import InputError
from streamroute_services.feeds import documents
from streamroute_services.feeds.alerts.archives import ZIP, members
from streamroute_services.feeds.alerts.features import plain_zones
from streamroute_services.feeds.request import ReadRequest, Update
from streamroute_services.feeds.source import Source, open_source, whole_bytes

_SHAPEFILE = b"\0\0\x27\x0a"
_SIDECARS = (".shx", ".dbf", ".prj", ".cpg")
_MEMBER = re.compile(
    rb"PK\x03\x04.{26}([^\0]{0,200}?\.(kml|shp|shx|dbf|prj|cpg|gpkg)|(files|images)/)", re.I | re.S
)


def recognises(start: bytes) -> bool:
    if start.startswith(ZIP):
        return bool(_MEMBER.search(start))
    return _suffix(start) is not None


def _suffix(data: bytes) -> str | None:
    if data.startswith(_SHAPEFILE):
        return ".shp"
    if data.startswith(b"SQLite format 3\0") and data[68:70] == b"GP":
        return ".gpkg"
    return ".kml" if documents.xml_root_name(data[:4096]) == "kml" else None


def read(source: Source, request: ReadRequest) -> Iterator[Update]:
    features = []
    with tempfile.TemporaryDirectory(prefix="streamroute-gis-") as folder:
        for path in _copies(source, Path(folder), request):
            features += _features(source.name, path, request)
    if not features:
        request.warn(f"{source.name}: has no features")
    return plain_zones(source, list(enumerate(features, 1)), request)


def _copies(source: Source, folder: Path, request: ReadRequest) -> Iterator[Path]:
    files = {name.lower(): data for name, data in members(source) if "__MACOSX" not in name}
    if source.start.startswith(_SHAPEFILE):
        if source.name.lower().endswith(".shx"):
            raise InputError(f"{source.name}: is a shapefile's index; give the .shp file")
        for suffix in (*_SIDECARS, *map(str.upper, _SIDECARS)):
            if (beside := Path(source.name).with_suffix(suffix)).is_file():
                files[str(beside).lower()] = whole_bytes(open_source(beside))
    for count, (name, data) in enumerate(files.items()):
        kind = _suffix(data)
        if kind is None or name.endswith(_SIDECARS):
            continue
        path = folder / f"{count}{kind}"
        path.write_bytes(_plain_kml(source.name, data, request) if kind == ".kml" else data)
        for suffix in _SIDECARS if kind == ".shp" else ():
            if sidecar := files.get(name.rpartition(".")[0] + suffix):
                path.with_suffix(suffix).write_bytes(sidecar)
        if kind == ".shp" and not path.with_suffix(".dbf").exists():
            request.warn(f"{source.name}: has no .dbf file beside it, so its zones have no ids or times")
        yield path


def _plain_kml(name: str, data: bytes, request: ReadRequest) -> bytes:
    root = documents.xml_tree(name, data, request)
    for parent in list(root.iter()):
        for child in list(parent):
            if child.tag == "NetworkLink":
                request.report(f"{name}: links to other KML, which is not followed; save that as a file")
            if child.tag in ("NetworkLink", "styleUrl", "Style", "StyleMap"):
                parent.remove(child)
    root.attrib = {"xmlns": "http://www.opengis.net/kml/2.2"}
    return tostring(root, encoding="utf-8")


def _features(name: str, path: Path, request: ReadRequest) -> list[Update]:
    try:
        import pyogrio
        import pyproj
    except ImportError:
        raise InputError(
            f"{name}: KML, shapefiles and GeoPackages need: pip install 'streamroute[gis]'"
        ) from None

    pyogrio.set_gdal_config_options(
        {"SHAPE_RESTORE_SHX": path.suffix == ".shp" and not path.with_suffix(".shx").exists()}
    )
    features: list[Update] = []
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for index, (_, kind) in enumerate(pyogrio.list_layers(path)):
                if kind is not None:
                    layer = pyogrio.raw.read(path, layer=index, force_2d=True, datetime_as_string=True)
                    features += _layer(name, layer, request)
    except (RuntimeError, ValueError, pyproj.exceptions.ProjError) as error:
        cause = str(error).replace(str(path), "it")[:200]
        raise InputError(f"{name}: is a damaged or truncated {path.suffix} file: {cause}") from None
    return features


def _layer(name: str, layer: Any, request: ReadRequest) -> Iterator[Update]:
    import pyproj
    import shapely

    meta, _, geometries, columns = layer
    shapes = shapely.from_wkb(geometries, on_invalid="fix")
    if meta["crs"]:
        to_degrees = pyproj.Transformer.from_crs(meta["crs"], "EPSG:4326", always_xy=True)
        shapes = shapely.transform(shapes, to_degrees.transform, interleaved=False)
    elif (abs(shapely.get_coordinates(shapes)) > (180, 90)).any():
        raise InputError(
            f"{name}: is not in degrees, and names no coordinate system; keep its .prj file with it"
        )
    else:
        request.warn(f"{name}: names no coordinate system, so it was read as WGS 84")
    cells = [column.tolist() for column in columns]
    for row, text in enumerate(shapely.to_geojson(shapes)):
        values = {field: column[row] for field, column in zip(meta["fields"], cells, strict=True)}
        # NaN is an empty cell.
        properties = {field: value for field, value in values.items() if value == value}
        yield {"geometry": text and orjson.loads(text), "properties": properties}
