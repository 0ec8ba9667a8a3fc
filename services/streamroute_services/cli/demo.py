"""`streamroute demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from streamroute.errors import InputError

_LONGEST_SHOW_S = 3600


def demo(
    maps: Annotated[
        list[Path] | None,
        Option(
            "--map", metavar="MAP", help="Your own map, as for `build`. Repeat it for a map in two files."
        ),
    ] = None,
    seconds: Annotated[
        float, Option(help="How long the storm takes to pass; 0 is as fast as possible.")
    ] = 24,
    http: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Serve the live map here instead, until stopped.")
    ] = None,
) -> None:
    """Watch a truck's route dodge a simulated storm, and learn a fleet's speeds. Needs no download."""
    if not 0 <= seconds <= _LONGEST_SHOW_S:
        raise InputError(f"--seconds must be from 0 to {_LONGEST_SHOW_S:,}")
    from streamroute_services.demo import run_demo

    run_demo(maps or [], seconds, http)
