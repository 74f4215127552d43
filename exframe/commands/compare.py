"""`exframe compare`."""

from collections.abc import Sequence

from exframe.commands import flags


def main(arguments: Sequence[str]) -> None:
    parser = flags.config_parser("compare")
    parser.add_argument("--out", metavar="DIR", help="the folder; an interrupted comparison in it goes on")
    refit = "after folds, train this head, or the best, on all days, with the cut-offs from the folds"
    parser.add_argument("--refit", nargs="?", const=True, default=False, metavar="NAME", help=refit)
    given, overrides = flags.split(parser, arguments)
    configs = flags.configs(given, overrides)

    from exframe.workflows.compare import compare

    compare(configs, given.out, overrides=overrides, refit=given.refit)
