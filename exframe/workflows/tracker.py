"""Logging to Weights & Biases, in such a way that its failure never costs a run."""

import logging
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from http.client import HTTPException
from pathlib import Path
from typing import Any, Self
from urllib.error import HTTPError
from urllib.request import Request, urlopen

import pandas as pd
from lightning.pytorch.loggers import Logger

from exframe import distributed
from exframe.config.sections import Tracking

log = logging.getLogger(__name__)

# W&B would retry for ever. What it has not sent by then stays in its folder, for `wandb sync`.
_PROBE_SECONDS, _TIMEOUTS = 5, {"init_timeout": 30.0, "finish_timeout": 60.0}


class Tracker(Logger):
    """One W&B run, on rank 0, for the length of a `with` block. When W&B is off or has failed it does nothing."""

    def __init__(
        self, tracking: Tracking, config: Mapping[str, Any], folder: Path, name: str, group: str | None = None
    ) -> None:
        super().__init__()
        self.tracking, self.config, self.folder = tracking, config, folder
        self.run_name, self.group = name, tracking.group or group
        self.run: Any = None

    @property
    def name(self) -> str:
        return "wandb"

    @property
    def version(self) -> str:
        return self.run_name

    def __enter__(self) -> Self:
        if self.tracking.enabled and distributed.rank() == 0:
            with self._guarded():
                self.run = self._start()
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        if self.run:
            with self._guarded():
                self.run.finish(exit_code=int(kind is not None))
        self.run = None

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """The whole config is logged at the start."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        if self.run:
            with self._guarded():
                self.run.log({**metrics, "step": step})

    def log_model(self, path: Path, validation: Mapping[str, float]) -> None:
        """The checkpoint as an artifact. Its scores are logged last, so that a sweep ranks the epoch that was kept."""
        if self.run:
            with self._guarded():
                self.run.log({name: value for name, value in validation.items() if name.startswith("val_")})
                name = re.sub(r"[^\w.-]", "-", f"model-{self.run.id}", flags=re.ASCII)
                self.run.log_artifact(str(path), name=name, type="model")

    def log_scores(self, part: str, scores: pd.DataFrame, folder: Path) -> None:
        """The score table, and the report in `folder` with its figures."""
        if self.run:
            with self._guarded():
                import wandb

                figures = {f"{part}/{path.stem}": wandb.Image(str(path)) for path in folder.glob("figures/*.png")}
                table = wandb.Table(dataframe=scores.astype(object).where(scores.notna(), None))
                self.run.log({f"{part}/scores": table, **figures})

    def _start(self) -> Any:
        import wandb

        mode = self.tracking.mode or os.environ.get("WANDB_MODE")
        if mode not in (None, "online"):
            return self._open(mode)
        try:
            if not wandb.login(prompt=False, verify=False):
                reason = "has no login"
            elif not _answers(wandb.setup().settings.base_url):
                reason = "does not answer"
            else:
                return self._open("online")
        except wandb.Error as error:
            reason = f"failed ({error})"
        log.warning("W&B %s, so this run is logged offline. Upload it with wandb sync.", reason)
        return self._open("offline")

    def _open(self, mode: Any) -> Any:
        import wandb

        tracking = self.tracking
        limits: dict[str, Any] = {key: s for key, s in _TIMEOUTS.items() if f"WANDB_{key.upper()}" not in os.environ}
        return wandb.init(
            project=tracking.project or os.environ.get("WANDB_PROJECT", "exframe"),
            entity=tracking.entity,
            group=self.group,
            tags=tracking.tags or None,
            name=self.run_name,
            mode=mode,
            config=dict(self.config),
            reinit="create_new",
            settings=wandb.Settings(**limits),
        )

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            log.warning("W&B failed (%s). The run goes on without it, and its files go to %s.", error, self.folder)
            self.run = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "run": None}


def _answers(address: str) -> bool:
    """Whether a server is there, and not out of order."""
    try:
        with urlopen(Request(f"{address}/graphql"), timeout=_PROBE_SECONDS):
            return True
    except HTTPError as error:
        return error.code < 500
    except (OSError, HTTPException):
        return False
