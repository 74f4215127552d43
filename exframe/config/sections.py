"""The config's sections that are not Lightning's."""

from dataclasses import dataclass, field
from datetime import date
from typing import Any, Literal

import numpy as np

from exframe.errors import ExframeError
from exframe.verification.contingency import BETAS, COST_LOSS, tuned_scores
from exframe.verification.evaluation import RESAMPLES, check_levels, check_resampling


@dataclass
class Comparison:
    """What `compare` trains and scores. `fit` ignores it.

    Args:
        heads: Names, or `class_path` with any of `init_args`, `name`, and its own `backbone` and other settings of
            `model`. By default model.head.
        baselines: Names, or `class_path` with `init_args` and `name`. By default those that the data can serve.
        seeds: How many seeds, counting up from seed_everything, or a list of them.
        average_seeds: Score the average of the seeds' forecasts, instead of averaging their scores.
    """

    heads: list[Any] = field(default_factory=list)
    baselines: list[Any] | None = None
    seeds: int | list[int] = 1
    average_seeds: bool = False

    def __post_init__(self) -> None:
        if (self.seeds < 1) if isinstance(self.seeds, int) else not 0 < len(self.seeds) == len(set(self.seeds)):
            raise ExframeError(f"compare.seeds is {self.seeds}. Give a count above 0, or a list of different seeds.")


@dataclass
class Scoring:
    """How `test` and `compare` score.

    Args:
        spaces: Where to take the CRPS: in the data's units (none), of square roots, or of ln(y + 0.01).
        quantiles: The levels of the quantile score.
        by_station: Also score each station.
        resamples: Bootstrap samples for the intervals.
        block_days: Days in a bootstrap block. By default it follows from how long the errors persist.
        betas: The F scores to give besides F2.
        cost_loss: The cost-loss ratios at which to give the economic value.
        importance: Also measure which inputs matter, by shuffling each in turn.
        case: Also show one case in full: with true the most extreme, and with a date the most extreme of that day.
    """

    spaces: list[Literal["none", "sqrt", "log"]] = field(default_factory=lambda: ["none"])
    quantiles: list[float] = field(default_factory=lambda: [0.99])
    by_station: bool = False
    resamples: int = RESAMPLES
    block_days: int | None = None
    betas: list[float] = field(default_factory=lambda: list(BETAS))
    cost_loss: list[float] = field(default_factory=lambda: list(COST_LOSS))
    importance: bool = False
    case: bool | str = False

    def __post_init__(self) -> None:
        check_levels(self.quantiles, "scoring.quantiles")
        check_resampling(self.resamples, self.block_days)
        self.yes_no_scores()
        self.case_day()

    def case_day(self) -> np.datetime64 | None:
        """The day that `case` names, if it names one."""
        try:
            return None if isinstance(self.case, bool) else np.datetime64(date.fromisoformat(self.case))
        except ValueError:
            raise ExframeError(f"scoring.case is '{self.case}'. Give true, or a day such as 2018-04-29.") from None

    def yes_no_scores(self) -> list[str]:
        """The names of the scores that need a cut-off."""
        return list(tuned_scores(self.betas, self.cost_loss))


@dataclass
class Tracking:
    """Weights & Biases. `wandb: true` is enough, and so is setting any of these.

    Args:
        enabled: Whether to log.
        project: The W&B project.
        entity: The W&B user or team.
        group: The group of runs. A comparison has its own by default.
        tags: Tags for every run.
        mode: online or offline. By default as W&B is set up, and offline without a login.
    """

    enabled: bool = False
    project: str | None = None
    entity: str | None = None
    group: str | None = None
    tags: list[str] = field(default_factory=list)
    mode: Literal["online", "offline"] | None = None
