"""The `--config` and `--dotted.key VALUE` flags of the training commands."""

import argparse
from collections.abc import Sequence
from typing import Any

from exframe.commands.parser import Parser, parser_for
from exframe.config.flags import split_flags
from exframe.errors import ExframeError

_OVERRIDES = "Any setting can be a flag: --trainer.max_epochs 5, --model.head BCEHead, --data.leads '[1, 6]', --wandb."


def config_parser(command: str) -> Parser:
    """A parser with `--config` and `--print_config`."""
    parser = parser_for(command, f"{_OVERRIDES} --help-all lists the settings, and --model.head.help NAME a class's.")
    parser.add_argument("-c", "--config", action="append", default=[], help="a file or preset; later ones override")
    parser.add_argument("--print_config", nargs="?", const=True, help="print the resolved config and stop")
    return parser


def run_parser(command: str) -> Parser:
    """A parser for a command that loads a checkpoint."""
    parser = parser_for(command, "Flags such as --data.batch_size 64 and --trainer.devices 2 work too.")
    parser.add_argument("--allow", action="append", default=[], metavar="MODULE.CLASS", help="a class it may import")
    return parser


def split(parser: Parser, arguments: Sequence[str]) -> tuple[argparse.Namespace, dict[str, Any]]:
    """The command's own flags, and the other flags as overrides."""
    own, overrides = split_flags(arguments, parser._option_string_actions, parser.prog)
    for key, value in overrides.items():
        if key == "help-all" or key.endswith(".help"):
            _show_help(f"--{key}", str(value))
    return parser.parse_args(own), overrides


def configs(arguments: argparse.Namespace, overrides: dict[str, Any]) -> list[str]:
    """The `--config` values. With `--print_config`, print the result and exit."""
    if not arguments.config and not overrides:
        raise ExframeError("--config is missing. Give a file or a preset, as in --config demo; exframe list has more.")
    if arguments.print_config:
        from exframe.config.experiment import Experiment

        print(Experiment(arguments.config, overrides).to_yaml(), end="")
        raise SystemExit(0)
    return arguments.config


def _show_help(flag: str, name: str) -> None:
    from exframe import plugins
    from exframe.config.experiment import parser

    if flag == "--help-all":
        parser().parse_args(["--help"])
    if kind := plugins.PLACES.get(flag[2:].removesuffix(".help")):
        name = plugins.class_path(plugins.resolve(kind, name))
    try:
        parser().parse_args([flag, name])
    except argparse.ArgumentError as error:
        raise ExframeError(f"{flag}: {str(error).splitlines()[0]}") from error
