"""Ensemble model output statistics (Gneiting et al. 2005), with a logarithmic link for the scale."""

import logging
from dataclasses import asdict, replace
from typing import Any, Literal

from exframe.baselines.base import Baseline
from exframe.baselines.calendar import cycles_seen, valid_seconds
from exframe.baselines.predictors import Predictors
from exframe.baselines.regression import LAWS, Form, Regression
from exframe.data.datamodule import Batch, DataModule
from exframe.data.rain import usual_space
from exframe.errors import ExframeError
from exframe.model.law_forecast import LawForecast
from exframe.model.spaces import SPACES, choice, refuse_negative

_MOST_CASES = 60_000
log = logging.getLogger(__name__)


class EMOS(Baseline):
    """For each lead, a law with the location `a + b * mean` and the scale `exp(c + d * ln(spread + offset))`.

    The mean and spread are those of the transformed members. Without an ensemble, a ridge regression on all inputs
    stands in for both the mean and the log spread. Settings left at auto or null are chosen on validation CRPS.

    Args:
        law: normal or logistic. It is censored at 0 under a transform, or if 0 is the least value in training.
        transform: none, sqrt or log. With auto it is sqrt for rain and otherwise none.
        loss: Fit by likelihood (nll) or by CRPS.
        spread_offset: In standard deviations of the transformed target. With 0, an ensemble without any spread
            gets the smallest spread seen in training.
        local: Whether each station has its own `a`, shrunk towards the common one.
        season: Whether `a` and `c` follow two harmonics of the year. It is tried if training goes round the year,
            unless law, loss and spread_offset are all given, as for a published model.
        hour: The same for the day. It is tried if the issue times vary in the day.
    """

    def __init__(
        self,
        law: Literal["auto", "normal", "logistic"] = "auto",
        transform: Literal["auto", "none", "sqrt", "log"] = "auto",
        loss: Literal["auto", "nll", "crps"] = "auto",
        spread_offset: float | None = None,
        local: bool | None = None,
        season: bool | None = None,
        hour: bool | None = None,
    ) -> None:
        choice("law", law, ("auto", *LAWS))
        choice("transform", transform, ("auto", *SPACES))
        choice("loss", loss, ("auto", "nll", "crps"))
        if spread_offset is not None and spread_offset < 0:
            raise ExframeError(f"emos has the spread_offset {spread_offset}. Give 0 or more, or leave it out.")
        self.law, self.transform, self.loss, self.spread_offset, self.local = law, transform, loss, spread_offset, local
        self.season, self.hour = season, hour

    def fit(self, data: DataModule) -> None:
        description = data.description
        space = usual_space(description.target) if self.transform == "auto" else self.transform
        if space != "none":
            refuse_negative(f"emos with the transform {space}", description.target)
        self.description = description
        ensemble = "raw_members" in next(data.samples("train").batches(1))
        self.predictors = Predictors(data, "ensemble" if ensemble else "regression", space)
        train, val = (self.predictors.cases(part, _MOST_CASES // len(description.leads)) for part in ("train", "val"))

        def attempt(form: Form) -> tuple[float, Regression]:
            model = Regression(description, space, ensemble, form).fit(train)
            return model.mean_crps(val), model

        options = self._options(data, space, ensemble)
        best = attempt(Form(**{key: values[0] for key, values in options.items()}))
        # One setting at a time: they hardly interact.
        for key, values in options.items():
            others = (attempt(replace(best[1].form, **{key: value})) for value in values[1:])
            best = min([best, *others], key=lambda found: found[0])
        self.model, self.settings = best[1], asdict(best[1].form)
        log.info("emos: transform %s, %s", space, ", ".join(f"{key} {value}" for key, value in self.settings.items()))

    def forecast(self, batch: Batch) -> LawForecast:
        return self.model.forecast(self.predictors(batch), valid_seconds(batch, self.description.leads), batch)

    def _options(self, data: DataModule, space: str, ensemble: bool) -> dict[str, list[Any]]:
        censored = space != "none" or data.description.target.minimum == 0
        plain = "auto" not in (self.law, self.loss) and self.spread_offset is not None
        open_choices: dict[str, list[Any]] = {
            "spread_offset": [0.1, 0.5, 0.0] if ensemble else [0.0],
            "law": ["logistic", "normal"] if censored else ["normal", "logistic"],
            "loss": ["nll", "crps"],
            **{cycle: [False, True] if seen and not plain else [False] for cycle, seen in cycles_seen(data).items()},
            "local": [False, True] if len(data.description.sites) > 1 else [False],
        }
        given = {key: getattr(self, key) for key in open_choices}
        return {key: open_choices[key] if value in (None, "auto") else [value] for key, value in given.items()}
