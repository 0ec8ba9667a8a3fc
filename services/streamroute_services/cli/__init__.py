"""The `streamroute` command, a subcommand to a file. Slow imports come late, so `--help` is instant."""

from streamroute_services.cli.app import main
