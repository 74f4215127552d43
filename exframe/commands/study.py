"""`exframe study`."""

from collections.abc import Sequence

from exframe.commands.parser import parser_for


def main(arguments: Sequence[str]) -> None:
    parser = parser_for("study", "An interrupted study goes on where it stopped when it is run again.")
    add = parser.add_argument
    add("name", metavar="toy|minimax", help="toy: Baggio and Muzy (2026); minimax: Pic et al. (2023)")
    add("--quick", action="store_true", help="fewer training sets, and fewer base rates or sizes")
    add("--out", metavar="DIR", help="by default a folder under runs/")
    add("--replicates", type=int, metavar="N", help="the number of training sets")
    add("--choice", metavar="validation|corollary", help="minimax: how k and the bandwidth are chosen; default: both")
    add("--seed", type=int, default=0, help="of the simulated data; default: %(default)s")
    given = parser.parse_args(arguments)

    from exframe.studies.run import study

    study(**vars(given))
