"""Follow docs/tutorial.md in a new folder with the exframe that is installed, and make the page's pictures."""

import argparse
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def steps(folder: Path) -> Iterator[str]:
    """Save each file that the page shows, as the reader comes to it, and give the commands in between."""
    page = (DOCS / "tutorial.md").read_text(encoding="utf-8")
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", page, re.DOTALL | re.MULTILINE):
        if language == "sh":
            yield from code.splitlines()
        elif language != "text":
            (folder / code.split()[1]).write_text(code, encoding="utf-8")


def photograph(page: Path, picture: Path) -> None:
    flags = ["--headless", "--disable-gpu", "--disable-background-networking", "--hide-scrollbars"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    flags += [f"--user-data-dir={page.parent / 'browser'}", "--window-size=1100,1250", f"--screenshot={picture}"]
    subprocess.run(["chromium", *flags, page.as_uri()], check=True, capture_output=True)


def follow(folder: Path) -> None:
    folder.mkdir(parents=True)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for command in steps(folder):
        print(f"$ {command}", flush=True)
        subprocess.run(command, shell=True, check=True, cwd=folder, env=os.environ | {"PATH": path})
        if command.endswith("--out comparison"):
            for name in ("skill-lead", "reliability"):
                shutil.copy(folder / f"comparison/figures/{name}.png", DOCS / f"figures/tutorial-{name}.png")
    photograph(folder / "forecast.html", DOCS / "figures/tutorial-forecast.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    follow(parser.parse_args().folder.resolve())
