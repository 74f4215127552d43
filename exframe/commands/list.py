"""`exframe list`."""

from collections.abc import Sequence

from exframe.commands.parser import parser_for


def main(arguments: Sequence[str]) -> None:
    parser_for("list").parse_args(arguments)

    from exframe.workflows.list import list as installed

    for kind, names in installed().items():
        print(f"{kind}:", *names, sep="\n  ")
