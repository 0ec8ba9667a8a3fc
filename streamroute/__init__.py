"""Weather-aware routing and fleet queries by road.

The names in `__all__` are the whole public API. Every submodule is private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

if _TYPE_CHECKING:
    from streamroute.client import Client
    from streamroute.engine import Engine, build_network
    from streamroute.errors import BusError, InputError, MapError, StreamrouteError
    from streamroute.routing.alternatives import ViaPath, via_paths

__all__ = [
    "BusError",
    "Client",
    "Engine",
    "InputError",
    "MapError",
    "StreamrouteError",
    "ViaPath",
    "build_network",
    "via_paths",
]

# Loaded on first use, so that a bus client or `--help` never waits for numba.
_HOMES = {"Client": "client", "Engine": "engine", "build_network": "engine"}
_HOMES |= dict.fromkeys(["ViaPath", "via_paths"], "routing.alternatives")


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'streamroute' has no attribute {name!r}")
    return getattr(_import_module(f"streamroute.{_HOMES.get(name, 'errors')}"), name)
