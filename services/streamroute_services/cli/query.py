from streamroute.errors import InputError
from streamroute_services.cli.options import (
    FileOptions,
    ForecastHours,
    HistoryFixes,
    LearnSpeeds,
    NetworkPath,
    Now,
    QueryFile,
    SearchTimeout,
    VehicleTtl,
    stopped_clock,
    with_option_groups,
)
from streamroute_services.cli.streams import open_lines, write_line


@with_option_groups
def query(
    network: NetworkPath,
    queries: QueryFile = None,
    now: Now = None,
    forecast_hours: ForecastHours = 72,
    vehicle_ttl_s: VehicleTtl = 3600,
    history_fixes: HistoryFixes = 64,
    search_timeout_s: SearchTimeout = 5,
    learn_speeds: LearnSpeeds = False,
    *,
    files: FileOptions,
) -> None:
    """Answer queries from files, with no broker, and print one reply a line."""
    clock = stopped_clock(now)
    lines = open_lines(queries)

    from streamroute.engine import ServiceEngine
    from streamroute.messages import encode, error_reply
    from streamroute_services.cli.loading import load_files

    engine = ServiceEngine(
        network,
        clock=clock,
        forecast_hours=forecast_hours,
        vehicle_ttl_s=vehicle_ttl_s,
        history_fixes=history_fixes,
        timeout_s=search_timeout_s,
        learn_speeds=learn_speeds,
    )
    load_files(engine, files)
    for line in lines:
        if isinstance(line, InputError):
            write_line(encode(error_reply(None, line.code, str(line))))
        else:
            write_line(engine.answer(line))
