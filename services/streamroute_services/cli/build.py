import time
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from streamroute_services.cli.options import split_commas
from streamroute_services.cli.streams import say


def build(
    maps: Annotated[
        list[str],
        Argument(
            metavar="MAP...",
            help="Files or URLs: OpenStreetMap, GeoJSON, GraphML, a CSV folder, DIMACS, .cnode.",
        ),
    ],
    output: Annotated[Path, Option("--output", "-o", metavar="NET", help="Where to write the network.")],
    keywords: Annotated[
        list[str] | None,
        Option("--keyword", metavar="TAG", help="An OpenStreetMap tag to keep as a keyword. Repeatable."),
    ] = None,
    speeds: Annotated[
        Path | None, Option(metavar="FILE", help="Your own speeds for car, van and truck, in TOML or JSON.")
    ] = None,
    time_zone: Annotated[
        str | None, Option(metavar="ZONE", help="Of rules and weeks, as Europe/Lisbon. Default: the map's.")
    ] = None,
    driving_side: Annotated[
        str | None, Option(metavar="SIDE", help="left or right. Default: the map's own.")
    ] = None,
    border_lines: Annotated[
        int | None,
        Option(metavar="K", help="Add containers with up to K border lines (0 to 8). Slow; for towns."),
    ] = None,
) -> None:
    """Turn a map into a network that the other commands can open."""
    from streamroute.engine import build_network

    started = time.monotonic()
    summary = build_network(
        maps,
        output,
        keywords=split_commas(keywords),
        speeds=speeds,
        time_zone=time_zone,
        driving_side=driving_side,
        border_lines=border_lines,
        progress=lambda step: say(f"[{time.monotonic() - started:5.1f} s] {step}"),
    )
    print(f"Built {output} in {time.monotonic() - started:.1f} s", *_outline(summary), sep="\n", flush=True)


def _outline(summary: dict[str, Any], indent: str = "  ") -> Iterator[str]:
    for name, value in summary.items():
        if isinstance(value, dict):
            if value:
                yield f"{indent}{name}:"
                yield from _outline(value, indent + "  ")
        else:
            yield f"{indent}{name}: {_readable(value)}"


def _readable(value: object) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_readable, value)) or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return str(round(value, 5))
    return f"{value:,}" if isinstance(value, int) else str(value)
