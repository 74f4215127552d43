"""Measure speed and memory, as ratios to a peer in the same run.

Each file in scripts/benchmarks has a function `run()` that yields (what, measured, target) as text.
"""

import argparse
import importlib
import subprocess
import sys
from pathlib import Path

NAMES = sorted(path.stem for path in (Path(__file__).parent / "benchmarks").glob("[a-z]*.py"))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}; by default all")
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"no benchmark is called {', '.join(sorted(unknown))}")
    if len(names) > 1:
        # A process for each, so that none inherits another's memory or threads.
        return max(subprocess.call([sys.executable, __file__, name]) for name in names)
    for what, measured, target in importlib.import_module(f"benchmarks.{names[0]}").run():
        print(f"{names[0]}: {what}: {measured}" + (f" (target: {target})" if target else ""), flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
