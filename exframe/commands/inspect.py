"""`exframe inspect`."""

from collections.abc import Sequence

from exframe.commands import flags


def main(arguments: Sequence[str]) -> None:
    parser = flags.config_parser("inspect")
    parser.add_argument("--all-stations", action="store_true", help="list every station, however many there are")
    given, overrides = flags.split(parser, arguments)
    configs = flags.configs(given, overrides)

    from rich.console import Console

    from exframe.workflows.inspect import inspect

    Console().print(inspect(configs, overrides=overrides).render(given.all_stations))
