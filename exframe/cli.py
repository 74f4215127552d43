"""The `exframe` command. It imports only the chosen command's module, so that `--help` answers at once."""

import importlib
import logging
import os
import sys
from collections.abc import Sequence

from exframe.errors import ExframeError, suggest

COMMANDS = {
    "inspect": "show what a config reads, before any training",
    "fit": "train one model into a run folder",
    "test": "score a run on the test part, and write its report",
    "predict": "forecast from new files with a run or checkpoint",
    "export": "write a model as a program for torch.export or ONNX",
    "compare": "train several heads and baselines, and say which is better",
    "verify": "score anyone's forecasts",
    "warn": "tune a warning rule on gridded ensembles, or issue warnings with one",
    "sweep": "search over settings with a W&B sweep file, without an account",
    "study": "reproduce a theory paper: toy or minimax",
    "list": "name the heads, backbones, datamodules, baselines and presets",
}
USAGE = "\n".join(
    [
        "usage: exframe COMMAND [--help] ...\n",
        "Forecast whether wind, rain or heat will exceed a threshold.\n",
        *(f"  {name:<9}{summary}" for name, summary in COMMANDS.items()),
        "\nTry: exframe compare --config demo",
    ]
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status: 2 for a user's mistake."""
    command, *rest = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help"):
        print(USAGE)
        return 0
    if command == "--version":
        from importlib.metadata import version

        print(f"exframe {version('exframe')}")
        return 0
    log, handler = logging.getLogger("exframe"), logging.StreamHandler()
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        if command not in COMMANDS:
            raise ExframeError(f"There is no command '{command}'. {suggest(command, COMMANDS)}")
        importlib.import_module(f"exframe.commands.{command}").main(rest)
    except ExframeError as error:
        if os.environ.get("EXFRAME_TRACEBACK"):
            raise
        print(f"exframe: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    finally:
        log.removeHandler(handler)
    return 0
