"""Run folders: choosing one, and knowing whether it holds the run that is asked for."""

import hashlib
import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from exframe import plugins
from exframe.config.layers import PLUGINS, Config, interpolate, layers
from exframe.config.signatures import parameters
from exframe.config.yaml_files import read_config
from exframe.errors import ExframeError
from exframe.files import write_text

FORMAT = 1
CONFIG, LOG = "config.yaml", "log.csv"
# How long a run trains, where, and what it shows may change between its stretches. Nothing else may.
_FREE_TRAINER = (
    "max_epochs max_steps max_time accelerator devices num_nodes strategy "
    "logger log_every_n_steps enable_progress_bar enable_model_summary profiler"
)
_FREE = (
    *("compare", "scoring", "wandb", "data.init_args.num_workers", "data.init_args.cache"),
    *(f"trainer.{key}" for key in _FREE_TRAINER.split()),
)


def default_folder(config: Config, *contents: Any) -> Path:
    """`runs/NAME-DIGEST`: the same for the same contents, and another for others."""
    files = [Path(layer).stem for layer in layers(config) if isinstance(layer, str | Path) and "{" not in str(layer)]
    return Path("runs") / f"{files[0] if files else 'run'}-{digest(contents)[:8]}"


def numbered(base: Path, resume: bool) -> Path:
    """A new folder called `base`, `base-2` and so on; or, to resume, the latest of them."""
    latest = base
    for number in itertools.count(1):
        folder = base if number == 1 else base.with_name(f"{base.name}-{number}")
        if resume and number > 1 and not folder.exists():
            return latest
        try:
            # Making it is the claim, so that two agents in one folder never share a run.
            folder.mkdir(parents=True)
        except FileExistsError:
            latest = folder
        except OSError as error:
            raise ExframeError(f"Cannot make {folder}: {error.strerror}. Choose another place with --out.") from error
        else:
            break
    return folder


def occupied(folder: Path) -> bool:
    """Whether the folder holds anything but hidden files."""
    if folder.is_file():
        raise ExframeError(f"{folder} is a file. Give --out a folder.")
    return folder.is_dir() and any(not path.name.startswith(".") for path in folder.iterdir())


def write_config(folder: Path, text: str) -> None:
    """Record the resolved config, with the folder's format version."""
    write_text(folder / CONFIG, f"# exframe run, format {FORMAT}\n{text}")


def stored_config(folder: Path) -> dict[str, Any]:
    """The config of an existing run."""
    path = folder / CONFIG
    if not path.is_file():
        raise ExframeError(f"{folder} has no {CONFIG}, so it is not a run. Choose another folder.")
    with path.open(errors="replace") as file:
        version = file.readline().removeprefix("# exframe run, format ").strip()
    if version.isdigit() and int(version) > FORMAT:
        raise ExframeError(f"{folder} has format {version}, and this version reads {FORMAT}. Upgrade exframe.")
    return interpolate(read_config(path))


def require_same(folder: Path, settings: dict[str, Any]) -> None:
    """Refuse to go on with a run under settings that would make it another run."""
    stored, asked = former_defaults(settings) | essentials(stored_config(folder)), essentials(settings)
    for key in stored | asked:
        # A setting that only one side has is new in this version, unless a whole section came or went.
        if stored.get(key) != asked.get(key) and ((key in stored and key in asked) or key.endswith("class_path")):
            raise ExframeError(
                f"{folder} was made with {key}: {stored.get(key)}, not {asked.get(key)}. "
                "Use its settings to go on with it, or choose another --out."
            )


def former_defaults(settings: dict[str, Any]) -> dict[str, Any]:
    """By dotted key, what the settings' plug-ins did before they had an argument for it."""
    found: dict[str, Any] = {}
    given = essentials(settings)
    for place, kind in PLUGINS.items():
        if name := given.get(f"{place}.class_path"):
            cls = plugins.resolve(kind, name)
            known = parameters(cls)
            found |= {f"{place}.init_args.{key}": old for key, old in cls.former_defaults.items() if key in known}
    return found


def essentials(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings that make a run what it is, by dotted key."""
    return dict(_flatten(settings, ""))


def digest(value: Any) -> str:
    """A fingerprint of plain values and arrays."""
    text = json.dumps(value, sort_keys=True, default=lambda x: hashlib.sha256(np.asarray(x).tobytes()).hexdigest())
    return hashlib.sha256(text.encode()).hexdigest()


def alike(first: Any, second: Any) -> bool:
    """Whether nested values and arrays are equal, but for the rounding in which two machines can differ."""
    if isinstance(first, dict):
        return (
            isinstance(second, dict)
            and first.keys() == second.keys()
            and all(alike(first[k], second[k]) for k in first)
        )
    if isinstance(first, list | tuple):
        return isinstance(second, list | tuple) and len(first) == len(second) and all(map(alike, first, second))
    first, second = np.asarray(first), np.asarray(second)
    if first.dtype.kind == second.dtype.kind == "f" and first.shape == second.shape:
        return np.allclose(first, second, rtol=1e-5, atol=1e-7, equal_nan=True)
    return np.array_equal(first, second)


def _flatten(settings: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in settings.items():
        if (key := f"{prefix}{name}") in _FREE:
            continue
        if isinstance(value, dict) and not prefix.endswith("init_args."):
            yield from _flatten(value, f"{key}.")
        else:
            yield key, value
