"""Write a small simulated archive, with a known signal, in a published dataset's real layout.

A file in scripts/simulators is offered if it has a function `write(folder, ...)`, whose integer keywords become flags.
"""

import argparse
import importlib
import inspect
from pathlib import Path

NAMES = sorted(path.stem for path in (Path(__file__).parent / "simulators").glob("[a-z]*.py"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    datasets = parser.add_subparsers(required=True, metavar="DATASET")
    for name in NAMES:
        if not (write := getattr(importlib.import_module(f"simulators.{name}"), "write", None)):
            continue
        dataset = datasets.add_parser(name, help=inspect.cleandoc(write.__doc__).splitlines()[0])
        dataset.add_argument("folder", type=Path)
        dataset.set_defaults(write=write)
        for key, parameter in inspect.signature(write).parameters.items():
            if type(parameter.default) is int:
                dataset.add_argument(f"--{key}", type=int, default=parameter.default, help="default: %(default)s")
    arguments = vars(parser.parse_args())
    arguments.pop("write")(arguments.pop("folder"), **arguments)


if __name__ == "__main__":
    main()
