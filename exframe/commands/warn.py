"""`exframe warn tune`, `exframe warn issue` and `exframe warn case`."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from exframe.commands.named_flags import NAMED_FLAGS, add_field_flags, add_named_flags, keywords
from exframe.commands.parser import parser_for

_EXAMPLE = """example:
  exframe warn tune archive/*.nc --members forecast --observed analysis --threshold 30 --radius 30 --out rule.json
  exframe warn issue rule.json today.nc --out map.nc"""
_BOTH = "NetCDF, Zarr, GRIB or tables, with forecasts, observations or both"
_APART = "the observations, if their variable has the forecast's name"
_LISTS = ("thresholds", "radii", "forecast_radii", "accumulations", "dressings", "by", "seasons", "qq")


def main(arguments: Sequence[str]) -> None:
    parser = parser_for("warn", _EXAMPLE)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    steps = parser.add_subparsers(required=True, metavar="tune|issue|case", prog="exframe warn")
    for name, run, add_flags, summary in (
        ("tune", _tune, _tune_flags, "find the best cut-off on an archive of forecasts and analyses"),
        ("issue", _issue, _issue_flags, "apply a rule to new forecasts"),
        ("case", _case, _case_flags, "draw one past case: the observation, each rule's quantile and the raw ensemble"),
    ):
        step = steps.add_parser(name, help=summary, description=summary, epilog=NAMED_FLAGS, allow_abbrev=False)
        step.formatter_class = argparse.RawDescriptionHelpFormatter
        add_flags(step)
        add_named_flags(step, arguments)
        step.set_defaults(run=run)
    given = keywords(parser.parse_args(arguments))
    given.pop("run")(given)


def _tune(given: dict[str, Any]) -> None:
    from exframe.warn import tune
    from exframe.warn.summary import summarise

    if any(key in given for key in _LISTS):
        given.setdefault("report", given["out"].with_suffix(".html"))
    tuning = tune(**{**given, "accumulations": dict(given.get("accumulations", ()))})
    print(*summarise(tuning.rule), *tuning.limits, sep="\n")
    print("Wrote", " and ".join(str(given[key]) for key in ("out", "report") if key in given))


def _issue(given: dict[str, Any]) -> None:
    from exframe.warn import issue

    given.setdefault("picture", given["out"].with_suffix(".png"))
    if given.pop("no_picture"):
        del given["picture"]
    maps = issue(**given)
    warning = maps["warning"]
    print(
        f"{maps.attrs['title']}: {int((warning == 1).sum()):,} of {int(warning.count()):,} forecast cells are warned."
    )
    print("Wrote", " and ".join(str(given[key]) for key in ("out", "picture") if key in given))


def _case(given: dict[str, Any]) -> None:
    from exframe.warn import case

    print(f"{case(**given)['observed'].attrs['comment']}.\nWrote {given['out']}")


def _tune_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sources", nargs="+", metavar="FILE", help=_BOTH)
    parser.add_argument(
        "--members", required=True, metavar="NAME", help="the forecast's variable, or a pattern of several"
    )
    parser.add_argument("--observed", required=True, metavar="NAME", help="the analysis's variable")
    parser.add_argument("--out", type=Path, default=Path("rule.json"), help="default: %(default)s")
    parser.add_argument("--report", type=Path, help="an HTML report; with a list of values, beside the rule by default")

    add = parser.add_argument_group("the rule").add_argument
    add("--user", metavar="L|H", help="the paper's presets: L is 4 mm, 0 km and ets; H is 30 mm, 30 km and f2")
    add("--threshold", type=float, metavar="T", help="in the analysis's units")
    add("--radius", type=float, metavar="KM", help="of the disc in which the event may happen anywhere")
    add("--observed-radius", type=float, metavar="KM", help="the analysis's own; default: --radius")
    add("--score", help="f2 (the default), any other F score such as f0.5, ets, csi, hss, pss or sedi")
    add("--cost-loss", type=float, metavar="RATIO", help="optimise the economic value at this ratio instead")
    add("--dressing", type=float, metavar="SHARE", help="the kernel's spread; default: 0.2, or 0.4 for one member")
    add("--strict", action="store_true", help="the event is > rather than >=")
    add("--below", action="store_true", help="the event is <= or, with --strict, <")
    add("--accumulation", type=float, metavar="HOURS", help="the period of the event; default: the observations' own")

    add = _reading_flags(parser)
    add("--observed-files", nargs="+", metavar="FILE", help=_APART)
    add("--thin", type=int, metavar="N", help="score every N-th row and column of the analysis")

    add = parser.add_argument_group("sensitivity, for the report").add_argument
    add("--thresholds", nargs="+", type=float, metavar="T")
    add("--radii", nargs="+", type=float, metavar="KM", help="for forecast and analysis together")
    add("--forecast-radii", nargs="+", type=float, metavar="KM", help="for the forecast alone")
    add(
        "--accumulations",
        nargs="+",
        type=_hours,
        metavar="HOURS[:T]",
        help="each with a threshold of its own, if given",
    )
    add("--dressings", nargs="+", type=float, metavar="SHARE", help="spreads of the kernel")
    add("--seasons", nargs="+", metavar="FIRST:LAST", help="months or days; show every list for each, side by side")
    add("--qq", action="store_true", default=None, help="plot the forecasts' quantiles against the observed ones")
    add("--by", nargs="+", metavar="lead|month", help="tune each lead or month apart")
    add("--skill", type=float, metavar="VALUE", help="name the finest radius and highest threshold with this score")
    add("--control", metavar="MEMBER", help="the member to show beside the ensemble; default: the first")
    add("--seed", type=int, help="of the bootstrap; default: 0")


def _issue_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("rule", metavar="RULE", help="the rule.json that tune wrote")
    parser.add_argument("sources", nargs="+", metavar="FILE", help="forecasts in NetCDF, Zarr, GRIB or tables")
    parser.add_argument("--members", metavar="NAME", help="the forecast's variable; default: as in tuning")
    parser.add_argument("--out", type=Path, default=Path("map.nc"), help="CF NetCDF; default: %(default)s")
    parser.add_argument("--picture", type=Path, help="default: a PNG file beside --out")
    parser.add_argument("--no-picture", action="store_true")
    _reading_flags(parser)


def _case_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("sources", nargs="+", metavar="FILE", help=_BOTH)
    add("--rules", nargs="+", required=True, metavar="RULE", help="one for each user, as tune wrote them")
    add("--observed", required=True, metavar="NAME", help="the analysis's variable")
    add("--members", metavar="NAME", help="the forecast's variable; default: as in tuning")
    add("--time", help="the end of the period, in UTC; default: that of the most extreme observation")
    add("--threshold", type=float, metavar="T", help="of the map of raw probabilities; default: the last rule's")
    add("--control", metavar="MEMBER", help="the member to show alone; default: the first")
    add("--area", nargs=4, type=float, metavar=("SOUTH", "NORTH", "WEST", "EAST"), help="default: the whole grid")
    add("--out", type=Path, default=Path("case.png"), help="default: %(default)s")
    _reading_flags(parser)("--observed-files", nargs="+", metavar="FILE", help=_APART)


def _reading_flags(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("reading")
    add_field_flags(group)
    add = group.add_argument
    add("--leads", nargs="+", type=float, metavar="HOURS", help="use only the periods that end at these leads")
    add("--cumulative", action=argparse.BooleanOptionalAction, help="whether forecasts are totals since their start")
    add("--field-hours", type=float, metavar="HOURS", help="the time a forecast field covers; default: their step")
    add("--member-dimension", metavar="NAME", help="if its name is not a usual one")
    add("--missing-values", nargs="+", type=float, metavar="VALUE", help="numbers that mark a gap")
    add("--valid-range", nargs=2, type=float, metavar=("LOW", "HIGH"), help="values outside it are gaps")
    return add


def _hours(text: str) -> tuple[float, float | None]:
    hours, _, threshold = text.partition(":")
    try:
        return float(hours), float(threshold) if threshold else None
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is not HOURS or HOURS:THRESHOLD, such as 6:60") from None
