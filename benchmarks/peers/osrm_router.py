"""OSRM with contraction hierarchies and its own car profile, in process."""

import shutil
import subprocess
from pathlib import Path

import osrm

from benchmarks.common import ROOT

_PACKAGE = Path(osrm.__file__).parent


def build(extract: Path) -> None:
    folder = ROOT / "build" / "osrm" / extract.name.partition(".")[0]
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    (folder / f"map.osm{''.join(extract.suffixes[1:])}").symlink_to(extract.resolve())
    source = next(folder.iterdir())
    for tool, *arguments in (
        ("osrm-extract", "-p", _PACKAGE / "share/profiles/car.lua", source),
        ("osrm-contract", folder / "map.osrm"),
    ):
        subprocess.run([_PACKAGE / "bin" / tool, *arguments], check=True, capture_output=True)


def open_router(extract: Path) -> osrm.OSRM:
    folder = ROOT / "build" / "osrm" / extract.name.partition(".")[0]
    if not (folder / "map.osrm.hsgr").exists():
        build(extract)
    return osrm.OSRM(storage_config=str(folder / "map.osrm"), use_shared_memory=False, use_mmap=False)


def table(router: osrm.OSRM, sources: list[dict], targets: list[dict]):
    places = [(place["lon"], place["lat"]) for place in (*sources, *targets)]
    rows = list(range(len(sources)))
    columns = list(range(len(sources), len(places)))
    parameters = osrm.TableParameters(
        coordinates=places, sources=rows, destinations=columns, generate_hints=False
    )
    parameters.skip_waypoints = True
    return router.Table(parameters)


def table_to_last(places: list[dict], sources: int) -> osrm.TableParameters:
    """From the first `sources` of the places. OSRM snaps them all, however few are sources."""
    parameters = osrm.TableParameters(
        coordinates=[(place["lon"], place["lat"]) for place in places],
        sources=list(range(sources)),
        destinations=[len(places) - 1],
        generate_hints=False,
    )
    parameters.skip_waypoints = True
    return parameters


def route(router: osrm.OSRM, trip: dict):
    """The bindings return the reply as a C++ tree, so OSRM is spared reading and writing JSON."""
    ends = [(trip[end]["lon"], trip[end]["lat"]) for end in ("from", "to")]
    try:
        return router.Route(
            osrm.RouteParameters(
                coordinates=ends, geometries="geojson", overview="full", generate_hints=False
            )
        )
    except RuntimeError:
        return None
