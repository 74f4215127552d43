"""`exframe test`."""

from collections.abc import Sequence

from exframe.commands import flags


def main(arguments: Sequence[str]) -> None:
    parser = flags.run_parser("test")
    parser.add_argument("run", metavar="RUN", help="a run folder or a checkpoint")
    parser.add_argument("--out", metavar="DIR", help="where scores.csv and report.html go; by default the run folder")
    given, overrides = flags.split(parser, arguments)

    from exframe.workflows.test import test

    test(given.run, given.out, overrides=overrides, allow=given.allow)
