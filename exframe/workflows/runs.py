"""Run folders: choosing one, and knowing whether it holds the run that is asked for."""

import itertools
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from exframe import distributed
from exframe.config.experiment import Experiment
from exframe.config.layers import Config, interpolate, layers
from exframe.config.run_config import FORMAT, HEADER, format_of, upgraded
from exframe.config.yaml_files import read_config
from exframe.errors import ExframeError, some
from exframe.files import write_text
from exframe.fingerprint import digest
from exframe.model.stored import alike as alike

log = logging.getLogger(__name__)

CONFIG, LOG, LOCK = "config.yaml", "log.csv", ".lock"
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


def has_folds(folder: Path) -> bool:
    """Whether the folder holds a cross-validation."""
    return (folder / "fold-1").is_dir()


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out of a folder. The lock ends with its process, however that ends."""
    lock = FileLock(folder / LOCK, timeout=0)

    def acquire() -> None:
        occupied(folder)
        try:
            lock.acquire()
        except Timeout:
            raise ExframeError(f"Another run is writing to {folder}. Wait for it, or choose another --out.") from None
        except OSError as error:
            raise ExframeError(f"Cannot write to {folder}: {error.strerror}. Choose another --out.") from error

    distributed.on_first(acquire)
    try:
        yield
    finally:
        if lock.is_locked:
            with suppress(OSError):
                (folder / LOCK).unlink()
            lock.release()


def write_config(folder: Path, text: str) -> None:
    """Record the resolved config. A folder keeps the format version that it was begun with."""
    write_text(folder / CONFIG, f"{HEADER}{format_of(folder / CONFIG) or FORMAT}\n{text}")


def stored_config(folder: Path) -> dict[str, Any]:
    """The config of an existing run, as it was written."""
    path = folder / CONFIG
    if not path.is_file():
        raise ExframeError(f"{folder} has no {CONFIG}, so it is not a run. Choose another folder.")
    format_of(path)
    return interpolate(read_config(path))


def as_begun(experiment: Experiment, folder: Path) -> Experiment:
    """The experiment to go on with in a folder. In an older one, what the config leaves open has the value it had."""
    if format_of(folder / CONFIG) in (None, FORMAT):
        return experiment
    stored = upgraded(stored_config(folder))
    then = {"data": stored["data"], "model": stored["model"], "trainer.max_epochs": stored["trainer"]["max_epochs"]}
    begun = Experiment([then, experiment.given])
    now = essentials(experiment.settings)
    if distributed.rank() == 0 and (
        kept := {k: v for k, v in essentials(begun.settings).items() if now.get(k, v) != v}
    ):
        log.info("%s keeps the settings it began with: %s.", folder, some(f"{k}: {v}" for k, v in kept.items()))
    return begun


def require_same(folder: Path, settings: dict[str, Any]) -> None:
    """Refuse to go on with a run under settings that would make it another run."""
    stored, asked = essentials(upgraded(stored_config(folder))), essentials(settings)
    for key in stored | asked:
        # A setting that only one side has is new in this version, unless a whole section came or went.
        whole = key.endswith(("class_path", "start_from"))
        if stored.get(key) != asked.get(key) and ((key in stored and key in asked) or whole):
            raise ExframeError(
                f"{folder} was made with {key}: {stored.get(key)}, not {asked.get(key)}. "
                "Use its settings to go on with it, or choose another --out."
            )


def essentials(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings that make a run what it is, by dotted key."""
    return dict(_flatten(settings, ""))


def _flatten(settings: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in settings.items():
        if (key := f"{prefix}{name}") in _FREE:
            continue
        if isinstance(value, dict) and not prefix.endswith("init_args."):
            yield from _flatten(value, f"{key}.")
        else:
            yield key, None if prefix == "trainer." and value == [] else value
