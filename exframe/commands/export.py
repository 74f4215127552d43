"""`exframe export`."""

from collections.abc import Sequence

from exframe.commands import flags


def main(arguments: Sequence[str]) -> None:
    parser = flags.run_parser("export")
    parser.add_argument("run", metavar="RUN", help="a run folder or a checkpoint")
    parser.add_argument("--out", required=True, metavar="F.pt2|F.onnx", help="the program")
    parser.add_argument("--input", nargs="+", metavar="FILE", help="an example; by default the validation part")
    given, overrides = flags.split(parser, arguments)

    from exframe.workflows.export import export

    export(**vars(given), overrides=overrides)
