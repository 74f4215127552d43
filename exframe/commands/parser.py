"""The argument parser that the commands share."""

import argparse
from typing import NoReturn

from exframe.cli import COMMANDS
from exframe.errors import ExframeError


class Parser(argparse.ArgumentParser):
    """Reports a wrong flag in one line, like any other mistake."""

    def error(self, message: str) -> NoReturn:
        raise ExframeError(f"{message}. See {self.prog} --help.")


def parser_for(command: str, epilog: str | None = None) -> Parser:
    """A parser with the command's name and summary."""
    return Parser(prog=f"exframe {command}", description=COMMANDS[command], epilog=epilog, allow_abbrev=False)
