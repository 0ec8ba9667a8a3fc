from typing import Annotated, Any

from typer import Option

from streamroute.errors import InputError
from streamroute_services.cli.options import (
    FileOptions,
    ForecastHours,
    LearnSpeeds,
    NetworkPath,
    Now,
    SearchTimeout,
    VehicleTtl,
    read_time,
    split_commas,
    stopped_clock,
    with_option_groups,
)
from streamroute_services.cli.streams import say, write_line

_PLACE_HELP = "LAT,LON (X,Y on a plane network), node:ID or vehicle:ID."
_NO_ROUTE_STATUS = 3


@with_option_groups
def route(
    network: NetworkPath,
    origin: Annotated[str, Option("--from", metavar="PLACE", help=_PLACE_HELP)],
    to: Annotated[str, Option(metavar="PLACE", help=_PLACE_HELP)],
    via: Annotated[list[str] | None, Option(metavar="PLACE", help="A place to pass. Repeatable.")] = None,
    avoid: Annotated[
        list[str] | None, Option(metavar="KEYWORD", help="Roads to keep off, such as toll,ferry. Repeatable.")
    ] = None,
    limits: Annotated[
        list[str] | None,
        Option(
            "--limit",
            metavar="RULE",
            help="Weather that blocks a road: 'wind_speed>40mph', or none. Repeatable.",
        ),
    ] = None,
    avoid_unknown: Annotated[
        bool, Option("--avoid-unknown", help="Keep off roads with no forecast.")
    ] = False,
    avoid_zones: Annotated[
        list[str] | None, Option(metavar="SET", help="Zones to keep out of. Repeatable.")
    ] = None,
    vehicle_type: Annotated[
        str | None,
        Option(metavar="TYPE", help="car, van or truck: picks the size, speeds, weather limits and margin."),
    ] = None,
    height_m: Annotated[float | None, Option(help="The vehicle's height.")] = None,
    width_m: Annotated[float | None, Option(help="The vehicle's width.")] = None,
    length_m: Annotated[float | None, Option(help="The vehicle's length.")] = None,
    weight_t: Annotated[float | None, Option(help="The vehicle's weight.")] = None,
    axle_load_t: Annotated[float | None, Option(help="The load on the vehicle's heaviest axle.")] = None,
    hazmat: Annotated[bool, Option("--hazmat", help="The vehicle carries hazardous goods.")] = False,
    wait: Annotated[
        bool | None,
        Option("--wait/--no-wait", help="Let the vehicle wait where that is safe. Default: with a type."),
    ] = None,
    margin: Annotated[
        str | None,
        Option(
            metavar="EARLY,LATE", help="Stay clear though the drive takes so much less or more time: 0.2,0.5."
        ),
    ] = None,
    slowdowns: Annotated[
        list[str] | None,
        Option(
            "--slowdown",
            metavar="RULE",
            help="Weather that slows: 'precipitation>6:0.9', or none. Repeatable.",
        ),
    ] = None,
    alternatives: Annotated[
        int | None, Option(metavar="K", help="Give up to K clearly different routes.")
    ] = None,
    k_shortest: Annotated[
        int | None, Option(metavar="K", help="Give the K fastest routes, however alike.")
    ] = None,
    safest: Annotated[
        str | None, Option(metavar="SET", help="Spend the least distance outside these zones.")
    ] = None,
    algorithm: Annotated[str, Option(metavar="NAME", help="How to search; the answer is the same.")] = "auto",
    depart: Annotated[str | None, Option(metavar="TIME", help="When to leave. Default: now.")] = None,
    max_snap_m: Annotated[float, Option(help="How far from a road a place may be.")] = 1000,
    geojson: Annotated[bool, Option("--geojson", help="Print GeoJSON instead of a summary.")] = False,
    gpx: Annotated[bool, Option("--gpx", help="Print GPX instead of a summary.")] = False,
    now: Now = None,
    forecast_hours: ForecastHours = 72,
    search_timeout_s: SearchTimeout = 5,
    vehicle_ttl_s: VehicleTtl = 3600,
    learn_speeds: LearnSpeeds = False,
    *,
    files: FileOptions,
) -> None:
    """Find a route and describe it, turn by turn."""
    from streamroute_services.cli.route_text import (
        as_geojson,
        printable,
        read_limit,
        read_margin,
        read_place,
        read_rules,
        read_slowdown,
        summarise,
    )

    clock = stopped_clock(now)
    query: dict[str, Any] = {
        "id": "route",
        "type": "route",
        "avoid": split_commas(avoid),
        "weather": read_rules(limits, read_limit),
        "slowdowns": read_rules(slowdowns, read_slowdown),
        "margin": None if margin is None else read_margin(margin),
        "wait": wait,
        "depart": None if depart is None else read_time("--depart", depart),
        "max_snap_m": max_snap_m,
        "avoid_zones": split_commas(avoid_zones),
        "vehicle_type": vehicle_type,
        "height_m": height_m,
        "width_m": width_m,
        "length_m": length_m,
        "weight_t": weight_t,
        "axle_load_t": axle_load_t,
        "hazmat": hazmat or None,
    }
    # What is left out is the vehicle type's to fill in.
    query = {field: value for field, value in query.items() if value is not None}
    kinds = {
        "alternatives": ("k", alternatives),
        "k_shortest": ("k", k_shortest),
        "safest_path": ("zones", safest),
    }
    chosen = [{"type": kind, field: value} for kind, (field, value) in kinds.items() if value is not None]
    if len(chosen) > 1:
        raise InputError("give at most one of --alternatives, --k-shortest and --safest")
    query |= chosen[0] if chosen else {}
    query |= {"unknown": "avoid"} if avoid_unknown else {}
    query |= {} if algorithm == "auto" else {"algorithm": algorithm}

    from streamroute.engine import Engine
    from streamroute.messages import encode
    from streamroute_services.cli.gpx import as_gpx
    from streamroute_services.cli.loading import load_files

    engine = Engine(
        network,
        clock=clock,
        forecast_hours=forecast_hours,
        vehicle_ttl_s=vehicle_ttl_s,
        timeout_s=search_timeout_s,
        learn_speeds=learn_speeds,
    )
    about = engine.status()["network"]
    geographic = about["geographic"]
    if gpx and (geojson or not geographic):
        raise InputError("--gpx needs a network with latitudes and longitudes, and excludes --geojson")
    query |= {"from": read_place("--from", origin, geographic), "to": read_place("--to", to, geographic)}
    query["via"] = [read_place("--via", place, geographic) for place in via or ()]
    query["steps"] = about["format"] > 1 and not (gpx or geojson)  # format 1 refuses them
    load_files(engine, files)
    reply = engine.query(query)
    if reply["status"] == "error":
        raise InputError(reply["error"]["message"], reply["error"]["code"])
    for warning in reply.get("warnings", ()):
        say(f"warning: {warning}")
    if reply["status"] == "no_route":
        say(f"no route: {printable(reply['reason'])}")
        raise SystemExit(_NO_ROUTE_STATUS)
    if gpx or geojson:
        write_line(as_gpx(reply) if gpx else encode(as_geojson(reply)))
    else:
        write_line(summarise(reply, query).encode())
