"""`exframe fit`."""

from collections.abc import Sequence

from exframe.commands import flags


def main(arguments: Sequence[str]) -> None:
    parser = flags.config_parser("fit")
    parser.add_argument("--out", metavar="RUN", help="the run folder; by default a new one under runs/")
    parser.add_argument("--resume", action="store_true", help="go on from the run's last checkpoint, if it has one")
    parser.add_argument("--from", dest="start_from", metavar="RUN", help="fine-tune this run's or checkpoint's model")
    refit = "after folds, train the model on all days too, with the cut-offs from the folds"
    parser.add_argument("--refit", action="store_true", help=refit)
    given, overrides = flags.split(parser, arguments)
    own_config = given.start_from or (given.resume and given.out)
    configs = [] if own_config and not given.config else flags.configs(given, overrides)

    from exframe.workflows.fit import fit

    fit(configs, given.out, overrides=overrides, resume=given.resume, start_from=given.start_from, refit=given.refit)
