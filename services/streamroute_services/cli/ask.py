from typing import Annotated

from typer import Option

from streamroute_services.cli.options import BusOptions, QueryFile, with_option_groups
from streamroute_services.cli.streams import open_lines
from streamroute_services.signals import run_until_stopped


@with_option_groups
def ask(
    queries: QueryFile = None,
    timeout_s: Annotated[float, Option(help="How long to wait for each reply.")] = 30,
    *,
    bus: BusOptions,
) -> None:
    """Send queries to a running service and print one reply a line."""
    from streamroute_services.cli.asking import ask_all

    run_until_stopped(ask_all(bus.client(timeout_s=timeout_s), open_lines(queries)))
