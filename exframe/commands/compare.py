"""`exframe compare`."""

from collections.abc import Sequence

from exframe.commands import flags
from exframe.config.flags import value_of


def main(arguments: Sequence[str]) -> None:
    parser = flags.config_parser("compare")
    parser.add_argument("--out", metavar="DIR", help="the folder; an interrupted comparison in it goes on")
    refit = "after folds, train this head, or the best, on all days, with the cut-offs from the folds"
    parser.add_argument("--refit", nargs="?", const=True, default=False, metavar="NAME", help=refit)
    each = "a comparison for each value of a setting, and one table of them, as in --each data.lead 24 72 120"
    parser.add_argument("--each", nargs="+", metavar=("KEY", "VALUE"), help=each)
    given, overrides = flags.split(parser, arguments)
    configs = flags.configs(given, overrides)

    from exframe.workflows.compare import compare
    from exframe.workflows.compare_each import compare_each

    if given.each:
        values = [value_of(text, "--each") for text in given.each[1:]]
        compare_each(configs, given.each[0], values, given.out, overrides, given.refit)
    else:
        compare(configs, given.out, overrides=overrides, refit=given.refit)
