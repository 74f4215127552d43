"""`exframe verify`."""

import argparse
import logging
import sys
from collections.abc import Sequence
from logging.handlers import BufferingHandler
from typing import Any

from exframe.commands.named_flags import NAMED_FLAGS, add_field_flags, add_named_flags, keywords
from exframe.commands.parser import Parser, parser_for
from exframe.errors import ExframeError

_EPILOG = f"""{NAMED_FLAGS}

examples:
  exframe verify rain.csv --observed rain --members 'rainfc.*' --thresholds 10 30 --report report.html
  exframe verify runs/*.grib2 gauges.csv --observed rain --members tp --thresholds 10 30
  exframe verify forecasts.nc stations.csv --observed wind --probability p15 p20 --thresholds 15 20
  exframe verify both.parquet --observed rain --members 'ifs_*' --members 'gefs_*' --names IFS GEFS --thresholds 20"""


def main(arguments: Sequence[str]) -> None:
    given = _given(arguments)

    from rich.console import Console

    from exframe.workflows.verify import verify

    # The readers log their notes as they go, and those need not be printed twice.
    log, logged = logging.getLogger("exframe"), BufferingHandler(sys.maxsize)
    log.addHandler(logged)
    try:
        evaluation = verify(**given)
    finally:
        log.removeHandler(logged)
    said = {record.getMessage() for record in logged.buffer}
    print(*(note for note in evaluation.notes if note not in said), "", sep="\n")
    Console().print(evaluation.table())
    if written := [given[key] for key in ("out", "report") if key in given]:
        print("\nWrote", " and ".join(written))
    print(f"\n{evaluation.verdict}")


def _given(arguments: Sequence[str]) -> dict[str, Any]:
    """The keywords of `verify`."""
    parser = _parser()
    add_named_flags(parser, arguments)
    given = keywords(parser.parse_args(arguments))
    kind = "members" if "members" in given else "probability"
    groups, names = given[kind], given.pop("names", None)
    if names is None and len(groups) == 1:
        return given | {kind: groups[0]}
    names = names or [" ".join(patterns) for patterns in groups]
    if len(set(names)) != len(groups) or len(names) != len(groups):
        raise ExframeError(f"--{kind} is given {len(groups)} time(s). Give as many different names after --names.")
    return given | {kind: dict(zip(names, groups, strict=True))}


def _parser() -> Parser:
    parser = parser_for("verify", _EPILOG)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    numbers: dict[str, Any] = {"nargs": "+", "type": float, "action": "extend"}
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help="CSV, Parquet, NetCDF, Zarr or GRIB: forecasts, observations or both")
    add("--observed", required=True, metavar="NAME", help="the observations' column or variable")
    either = parser.add_mutually_exclusive_group(required=True).add_argument
    either("--members", nargs="+", action="append", metavar="PATTERN", help="names or globs; again for each model")
    either("--probability", nargs="+", action="append", metavar="NAME", help="one for each threshold; again likewise")
    add("--names", nargs="+", metavar="NAME", help="the models' names")
    add("--thresholds", metavar="T", help="in the observations' units; optional if probabilities state them", **numbers)
    add("--strict", action="store_true", help="the event is > rather than >=")
    add("--below", action="store_true", help="the event is <= or, with --strict, <")
    add("--out", metavar="scores.csv", help="write the scores, and the other tables beside them")
    add("--report", metavar="report.html", help="write the report")

    add = parser.add_argument_group("cases").add_argument
    add("--observed-files", nargs="+", metavar="FILE", help="the observations, if they have the forecasts' name")
    add("--start", metavar="DAY", help="the first issue day to use, as YYYY-MM-DD")
    add("--end", metavar="DAY", help="the last one")
    add("--tune-end", metavar="DAY", help="tune cut-offs up to this day, and score only the later ones")
    add("--missing-values", metavar="VALUE", help="numbers that mark a gap", **numbers)
    add("--valid-range", nargs=2, type=float, metavar=("LOW", "HIGH"), help="values outside it are gaps")

    fields = parser.add_argument_group("fields")
    add_field_flags(fields)
    add = fields.add_argument
    add("--interpolation", help="from a grid to stations: nearest (the default), bilinear, mean or max")
    add("--radius", type=float, metavar="KM", help="of the neighbourhood, for mean and max")
    add = parser.add_argument_group("scores").add_argument
    add("--quantiles", metavar="Q", help="the quantile score's levels; default: 0.5 0.9 0.99", **numbers)
    add("--spaces", nargs="+", metavar="sqrt|log", help="give the CRPS after these transforms too")
    add("--betas", metavar="BETA", help="the F scores to give besides F2", **numbers)
    add("--cost-loss", metavar="RATIO", help="for the economic value; default: 0.01 0.1", **numbers)
    add("--area-weights", action="store_true", help="weigh each site by the cosine of its latitude")
    add("--by-station", action="store_true", help="also score each station alone")
    add("--resamples", type=int, metavar="N", help="of the bootstrap; default: 1000; 0 for no intervals")
    add("--block-days", type=int, metavar="N", help="the bootstrap's block; default: from how long errors persist")
    add("--seed", type=int, help="of the bootstrap; default: 0")
    return parser
