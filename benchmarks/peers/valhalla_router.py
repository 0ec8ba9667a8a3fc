"""Valhalla with its `auto` and `truck` costings, in process, on a memory-mapped archive of tiles."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import valhalla

from benchmarks.common import ROOT
from streamroute.network.importers.speeds import default_speeds
from streamroute.network.vehicles import VEHICLE_TYPES

_TOOLS = Path(valhalla.__file__).parent / "bin"
_QUIETLY = {"check": True, "capture_output": True, "env": os.environ | {"PATH": str(_TOOLS)}}


def _folder(extract: Path) -> Path:
    return ROOT / "build" / "valhalla" / extract.name.partition(".")[0]


def build_tiles(extract: Path) -> None:
    folder = _folder(extract)
    shutil.rmtree(folder, ignore_errors=True)
    (folder / "tiles").mkdir(parents=True)
    config = valhalla.get_config(tile_extract="", tile_dir=folder / "tiles")
    config["mjolnir"] |= {
        "tile_extract": str(folder / "tiles.tar"),
        "include_bicycle": False,
        "include_pedestrian": False,
    }
    # With no database of countries it would otherwise drive on the left.
    config["mjolnir"]["data_processing"]["use_admin_db"] = False
    config["service_limits"]["max_exclude_polygons_length"] = 10_000_000
    config["service_limits"]["truck"]["max_locations"] = 100
    (folder / "config.json").write_text(json.dumps(config))
    subprocess.run([_TOOLS / "valhalla_build_tiles", "-c", folder / "config.json", extract], **_QUIETLY)


def open_router(extract: Path) -> valhalla.Actor:
    config = _folder(extract) / "config.json"
    if not config.with_name("tiles.tar").exists():
        build_tiles(extract)
        subprocess.run([sys.executable, "-m", "valhalla.valhalla_build_extract", "-c", config], **_QUIETLY)
    return valhalla.Actor(config)


def request(trip: dict, ring: list[list[float]]) -> str:
    """With no directions and no departure time, which is Valhalla's quickest."""
    return json.dumps(
        {
            "locations": [trip["from"], trip["to"]],
            "costing": "auto",
            "directions_type": "none",
            "exclude_polygons": [ring],
        }
    )


def truck_request(places: list[dict], **options: float) -> str:
    """For a truck of the size and top speed of ours. It drives through the places between the ends."""
    truck = VEHICLE_TYPES["truck"].vehicle
    size = {
        "height": truck.height_m,
        "width": truck.width_m,
        "length": truck.length_m,
        "weight": truck.weight_t,
        "axle_load": truck.axle_load_t,
        "top_speed": default_speeds()["truck"]["top_speed"],
    }
    return json.dumps(
        {
            "locations": [places[0], *(place | {"type": "through"} for place in places[1:-1]), places[-1]],
            "costing": "truck",
            "costing_options": {"truck": size | options},
            "directions_type": "none",
        }
    )


def route(router: valhalla.Actor, text: str) -> str | None:
    try:
        return router.route(text)
    except RuntimeError:
        return None
