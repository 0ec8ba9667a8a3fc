"""The `streamroute` command. Standard output is for results; all else goes to standard error."""

import logging
import sys
from typing import Any

import typer

from streamroute.errors import StreamrouteError
from streamroute_services.cli.ask import ask
from streamroute_services.cli.build import build
from streamroute_services.cli.demo import demo
from streamroute_services.cli.feed import feed
from streamroute_services.cli.logs import logs_are_json
from streamroute_services.cli.query import query
from streamroute_services.cli.route import route
from streamroute_services.cli.serve import serve
from streamroute_services.cli.streams import say
from streamroute_services.cli.warm_up import warm_up
from streamroute_services.signals import leaving_threads_behind, stop_on_signals

_COMMANDS = demo, build, route, query, serve, feed, ask, warm_up


def command_line() -> Any:
    app = typer.Typer(
        help="Weather-aware routing and fleet queries by road, on a message bus.",
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    for function in _COMMANDS:
        app.command()(function)
    group: Any = typer.main.get_command(app)
    for command in group.commands.values():
        for option in command.params:
            if option.param_type_name == "option":
                option.envvar = "STREAMROUTE_" + max(option.opts, key=len)[2:].replace("-", "_").upper()
    return group


@leaving_threads_behind()
def main() -> None:
    stop_on_signals()
    logging.basicConfig(format="streamroute: %(message)s")
    try:
        command_line()(prog_name="streamroute")
    except (StreamrouteError, OSError, MemoryError) as error:
        if logs_are_json():
            logging.getLogger("streamroute").error("%s", _cause(error))
        else:
            say(f"error: {_cause(error)}")
        sys.exit(1)


def _cause(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "out of memory"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)
