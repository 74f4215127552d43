"""`exframe sweep`."""

from collections.abc import Sequence

from exframe.commands import flags
from exframe.commands.parser import parser_for


def main(arguments: Sequence[str]) -> None:
    parser = parser_for("sweep", "Other flags, such as --trainer.max_epochs 5, go to every trial.")
    parser.add_argument("file", metavar="SWEEP.yaml", help="a sweep file in W&B's format, or a shipped sweep's name")
    parser.add_argument("--count", type=int, metavar="N", help="trials in all; by default run_cap, the grid, or 20")
    parser.add_argument("--out", metavar="DIR", help="the folder; an interrupted sweep in it goes on")
    parser.add_argument("-c", "--config", action="append", default=[], help="instead of the config that it names")
    given, overrides = flags.split(parser, arguments)

    from exframe.workflows.sweep import sweep

    sweep(**vars(given), overrides=overrides)
