"""A W&B sweep file's method, metric and command, read as W&B reads them."""

import argparse
import logging
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from exframe.config.flags import split_flags
from exframe.config.layers import Config, layers, merge
from exframe.errors import ExframeError, refuse_unknown
from exframe.model.scorecard import SCORES

log = logging.getLogger(__name__)

_KEYS = "method metric parameters command run_cap early_terminate"
# These say where W&B runs and shows a sweep.
_FOR_WANDB = "program name description project entity controller job image_uri scheduler apiVersion kind"
_METHODS = ("grid", "random", "bayes")


@dataclass(frozen=True)
class Goal:
    """The score to rank by. `sign` is 1 if more of it is better, and -1 if less. At `target` the sweep ends."""

    metric: str
    sign: int
    target: float | None

    @classmethod
    def of(cls, spec: Mapping[str, Any]) -> Self:
        """Check a sweep file, and take its metric."""
        refuse_unknown(spec, f"{_KEYS} {_FOR_WANDB}".split(), "The sweep file")
        if spec.get("method") not in _METHODS:
            raise ExframeError(f"The sweep's method is {spec.get('method')}. Choose from: {', '.join(_METHODS)}.")
        if "early_terminate" in spec:
            log.warning("early_terminate is for W&B's servers. Here each trial stops by model.patience.")
        metric = spec.get("metric") or {"name": "val_bss", "goal": "maximize"}
        name = metric.get("name") if isinstance(metric, dict) else metric
        if not isinstance(metric, dict) or name not in SCORES:
            raise ExframeError(
                f"metric.name is {name}, which does not compare heads. Choose from: {', '.join(SCORES)}."
            )
        refuse_unknown(metric, ("name", "goal", "target", "impute", "impute_while_running"), "metric")
        if not isinstance(target := metric.get("target"), int | float | None):
            raise ExframeError(f"metric.target is {target}. Give a number.")
        right = "maximize" if SCORES[name].higher_is_better else "minimize"
        if (goal := metric.get("goal", "minimize")) != right:
            told = f"metric.goal is {goal}" if "goal" in metric else f"Without metric.goal, W&B takes {goal}"
            # Elsewhere the goal does not change which trials W&B runs.
            if "goal" in metric or spec["method"] == "bayes" or target is not None:
                raise ExframeError(f"{told}, which would pick the worst {name}. Write goal: {right}.")
            log.warning("%s, and would show the worst %s as the best. Write goal: %s.", told, name, right)
        return cls(name, 1 if right == "maximize" else -1, target)

    def reached(self, trial: Mapping[str, Any]) -> bool:
        """Whether a trial has met the target."""
        return self.target is not None and self.metric in trial and self.sign * (trial[self.metric] - self.target) >= 0


def read_command(
    spec: Mapping[str, Any], config: Config, overrides: Mapping[str, Any] | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """All that the file's command passes to `fit`, and the part of it that comes after a trial's values and so wins.

    W&B itself stays off unless a flag or the config asks for it.
    """
    words = [re.sub(r"\$\{envvar:(\w*)\}", _variable, str(word)) for word in spec.get("command") or []]
    words = words[words.index("fit") + 1 :] if "fit" in words else []
    place = next((index for index, word in enumerate(words) if word.startswith("${args")), len(words))
    as_config = 0 < place < len(words) and words[place - 1] in ("-c", "--config")
    (files, flags), (later_files, later_flags) = _parse(words[: place - as_config]), _parse(words[place + 1 :])
    if not (configs := layers(config) or files + later_files):
        raise ExframeError(
            "The sweep names no config. Add --config, or command: [exframe, fit, --config, C, '${args}']."
        )
    # `fit` puts its flags after all of its configs.
    after: list[Any] = [*([] if layers(config) else later_files), flags, later_flags] if as_config else [later_flags]
    # The caller's overrides change the command's own values, but not a trial's.
    after = [
        {key: value for key, value in layer.items() if key not in (overrides or {})}
        if isinstance(layer, dict)
        else layer
        for layer in after
    ]
    return merge([*configs, flags, later_flags], overrides), merge(after)


def _parse(words: list[str]) -> tuple[list[str], dict[str, Any]]:
    own, flags = split_flags(words, ("--config", "--out", "--resume"), "exframe fit")
    parser = argparse.ArgumentParser(exit_on_error=False, add_help=False)
    parser.add_argument("-c", "--config", action="append", default=[])
    try:
        files = parser.parse_known_args(own)[0].config
    except argparse.ArgumentError as error:
        raise ExframeError(f"The sweep's command: {error}.") from error
    flags.pop("wandb", None)
    return files, {"start_from" if key == "from" else key: value for key, value in flags.items()}


def _variable(match: re.Match[str]) -> str:
    if match[1] not in os.environ:
        log.warning("The variable %s is not set. As in W&B, its name stands in its place.", match[1])
    return os.environ.get(match[1], match[1])
