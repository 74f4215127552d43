"""Flags that carry a name, such as `--units.rain mm`, and the others that say how to read fields."""

import argparse
from collections.abc import Sequence
from typing import Any

NAMED_FLAGS = """--columns.OURS THEIRS renames a column, variable or dimension, as in --columns.time run.
--reading.KEY VALUE says what a table does not, as in --reading.timezone Europe/Paris.
--kinds.NAME rain, --units.NAME mm and --periods.NAME 24 (hours) say what a variable's file does not."""

_PREFIXES = ("--columns.", "--reading.", "--kinds.", "--units.", "--periods.")


def add_field_flags(group: argparse._ActionsContainer) -> None:
    """The flags that every command which reads fields has."""
    add = group.add_argument
    add("--level", help="where a variable has several: a number, a kind such as surface, or KIND:NUMBER")
    add("--accumulated", nargs="*", metavar="NAME", help="the totals since the start of the run; alone: there are none")
    add("--kinds", nargs="+", dest="kind_pairs", metavar="NAME=KIND", help="rain, speed, direction, temperature, other")
    add("--stations", metavar="FILE", help="station, lat and lon, if the stations' files have no positions")


def add_named_flags(parser: argparse.ArgumentParser, arguments: Sequence[str]) -> None:
    """Let the parser take those flags with a name that the arguments have."""
    for flag in {word.partition("=")[0] for word in arguments if word.startswith(_PREFIXES)}:
        parser.add_argument(flag, dest=flag[2:], help=argparse.SUPPRESS)


def keywords(parsed: argparse.Namespace) -> dict[str, Any]:
    """The flags that were given, with those that carry a name gathered into a dict for each setting."""
    from exframe.config.yaml_files import parse

    given = {key: value for key, value in vars(parsed).items() if value is not None}
    for key in [key for key in given if "." in key]:
        (setting, _, name), text = key.partition("."), given.pop(key)
        typed = setting == "reading" and (name in ("day_first", "header_line", "max_unpacked_gb") or text[:1] == "[")
        typed = setting == "periods" or (typed and name != "station_pattern")
        given.setdefault(setting, {})[name] = parse(text, f"--{key}") if typed else text
    for pair in given.pop("kind_pairs", ()):
        name, _, kind = pair.partition("=")
        given.setdefault("kinds", {})[name] = kind
    return given
