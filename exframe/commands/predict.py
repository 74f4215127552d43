"""`exframe predict`."""

from collections.abc import Sequence

from exframe.commands import flags
from exframe.errors import ExframeError


def main(arguments: Sequence[str]) -> None:
    parser = flags.run_parser("predict")
    parser.add_argument("run", nargs="+", metavar="RUN", help="a run folder or a checkpoint; several are averaged")
    parser.add_argument("--input", nargs="+", required=True, metavar="FILE", help="the latest data")
    parser.add_argument("--out", metavar="F.nc|F.csv", help="the forecasts")
    parser.add_argument("--report", metavar="F.html", help="a page of the latest forecast, for the forecaster on duty")
    parser.add_argument("--thresholds", nargs="+", type=float, metavar="T", help="instead of those trained with")
    parser.add_argument("--quantiles", nargs="+", type=float, default=[], metavar="Q", help="levels, such as 0.99")
    parser.add_argument("--score", default="f2", help="the score whose cut-off gives the warning (default: f2)")
    given, overrides = flags.split(parser, arguments)
    if not given.out and not given.report:
        raise ExframeError("--out is missing. Give --out F.nc or F.csv, --report F.html, or both.")

    from exframe.workflows.predict import predict

    predict(**vars(given), overrides=overrides)
