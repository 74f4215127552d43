"""Gradient-boosted trees for the mean and for the size of its error, and a law around the two."""

import logging
from typing import Any

import numpy as np
import torch
from torch import Tensor

from exframe.baselines.base import Baseline
from exframe.baselines.calendar import DAY, YEAR, cycles_seen, valid_seconds
from exframe.baselines.predictors import Cases, Predictors
from exframe.baselines.regression import LAWS, Form, Regression
from exframe.data.datamodule import Batch, DataModule
from exframe.data.rain import usual_space
from exframe.errors import ExframeError
from exframe.model.law_forecast import LawForecast
from exframe.model.linear import drawn_batches, member_moments, runs_over_leads
from exframe.model.spaces import to_space

_MOST_ROWS, _MOST_VALUES, _LAW_CASES = 300_000, 30_000_000, 40_000
# The leads on either side whose forecasts a lead's trees see.
_BESIDE = (-3, -2, -1, 1, 2, 3)
# Training is cut into this many spans, and every fifth is held out beside the validation part.
_SPANS = 50
_COMMON = {"verbosity": -1, "deterministic": True, "force_col_wise": True, "max_bin": 127, "feature_fraction": 0.6}
_PATIENCE = 20
log = logging.getLogger(__name__)


class Trees(Baseline):
    """LightGBM learns what a ridge regression misses of the mean, for all leads and stations together.

    Smaller trees learn the size of the errors that remain on cases held out. As in `emos`, a normal or logistic law is
    then fitted to that mean and size, so that the forecast is a whole distribution.

    Args:
        rounds: The most trees for the mean. Their number is chosen on the cases held out.
        leaves: The leaves of each of them.
        learning_rate: The share of each tree that counts.
        seed: For the draw of the inputs that each tree may use.
    """

    def __init__(self, rounds: int = 400, leaves: int = 48, learning_rate: float = 0.07, seed: int = 0) -> None:
        if rounds < 1 or leaves < 2 or not learning_rate > 0:
            raise ExframeError("trees needs rounds >= 1, leaves >= 2 and a learning_rate above 0.")
        try:
            import lightgbm
        except ImportError as error:
            raise ExframeError("The baseline trees needs LightGBM: pip install 'exframe[trees]'.") from error
        self.lightgbm, self.rounds = lightgbm, rounds
        self.options = {**_COMMON, "num_leaves": leaves, "learning_rate": learning_rate, "seed": seed}

    def fit(self, data: DataModule) -> None:
        self.description, self.seasonal = data.description, cycles_seen(data)["season"]
        space = usual_space(self.description.target)
        self.linear = Predictors(data, "regression", space)
        width = self._table(next(data.samples("train").batches(1))).shape[-1]
        most = min(_MOST_ROWS, _MOST_VALUES // width) // len(self.description.leads)
        train, val = (self._cases(data, part, count) for part, count in (("train", most), ("val", most // 4)))
        cases, issued = Cases.joined([train, val]), train.time[:, 0].double()
        spans = ((issued - issued.min()) / (issued.max() - issued.min() + 1) * _SPANS).long()
        held = torch.cat([spans % 5 == 2, torch.ones(len(val.y), dtype=torch.bool)])
        errors = to_space(cases.y, space) - cases.x[..., 1]
        # In units of each lead's usual error, so that the short leads count as much as the long ones.
        self.unit = errors.abs().nanmean(0).nan_to_num(1).clamp_min(1e-9)
        errors = errors / self.unit

        unseen = self._dataset(cases.x[held], errors[held])
        stop = self.lightgbm.early_stopping(_PATIENCE, verbose=False)
        self.mean = self._grow(self._dataset(cases.x[~held], errors[~held]), self.rounds, [unseen], [stop])
        rounds, left = self.mean.best_iteration, (errors[held] - _predict(self.mean, cases.x[held])).abs()
        small = {"objective": "gamma", "num_leaves": 8, "min_data_in_leaf": 200, "learning_rate": 0.1}
        self.size = self._grow(
            self._dataset(cases.x[held], left + 0.02), int(np.clip(left.numel() // 200, 5, 100)), **small
        )
        chosen = held.nonzero()[:, 0][:: 1 + left.numel() // _LAW_CASES]
        tried = cases.taken(chosen, self._moments(cases.x[chosen]))
        laws = [Regression(self.description, space, True, Form(law, "crps")).fit(tried) for law in LAWS]
        self.model = min(laws, key=lambda law: law.mean_crps(tried))
        self.mean = self._grow(self._dataset(train.x, errors[: len(train.x)]), round(1.2 * rounds))
        log.info("trees: %d trees, transform %s, law %s", self.mean.num_trees(), space, self.model.form.law)

    def forecast(self, batch: Batch) -> LawForecast:
        moments = self._moments(self._table(batch))
        if "issued" in batch:
            moments = moments.where(batch["issued"].cpu().unsqueeze(-1), torch.nan)
        return self.model.forecast(moments, valid_seconds(batch, self.description.leads), batch)

    def _cases(self, data: DataModule, part: str, most: int) -> Cases:
        return Cases.joined([Cases.of(b, self._table(b), self.description) for b in drawn_batches(data, part, most)])

    def _table(self, batch: Batch) -> Tensor:
        """What the trees see, (batch, site, lead, column). The first columns are the site and the linear forecast."""
        batch, leads = {key: values.cpu() for key, values in batch.items()}, self.description.leads
        seconds, shape = valid_seconds(batch, leads), batch["target"].shape
        own = [batch["trained_as"].unsqueeze(-1), self.linear(batch)[..., 0], torch.arange(len(leads))]
        own += [seconds % DAY / DAY, seconds % YEAR / YEAR * self.seasonal]
        by_lead, common = [column.float().expand(shape).unsqueeze(-1) for column in own], []
        regressors = self.linear.model.regressors
        for name, one in self.description.inputs.items():
            if one.dims == ("member", "channel") and runs_over_leads(one, leads):
                mean, spread = (part.view(*shape[:2], -1, shape[2]).mT for part in member_moments(batch[name], 2))
                beside = [(torch.arange(shape[2]) + step).clamp(0, shape[2] - 1) for step in _BESIDE]
                by_lead += [mean, spread, *(mean[:, :, index] for index in beside)]
                by_lead.append(mean[:, :, beside[3]] - mean[:, :, beside[2]])
            else:
                common += regressors.of(name, batch)
                # Trees can tell the neighbours apart, which the regression sees as one.
                if "neighbour" in one.dims and (series := regressors.centre_of(name)):
                    common.append((batch[name][:, :, :, -1] - batch[series][:, :, None, -1]).flatten(2))
        return torch.cat([*by_lead, *(part.unsqueeze(2).expand(*shape, -1) for part in common)], -1)

    def _moments(self, table: Tensor) -> Tensor:
        """The mean and the size of its error, (..., lead, 2), in the transformed target's units."""
        mean, size = (_predict(trees, table) * self.unit for trees in (self.mean, self.size))
        return torch.stack([table[..., 1] + mean, size], -1)

    def _dataset(self, table: Tensor, target: Tensor) -> Any:
        known = target.isfinite()
        return self.lightgbm.Dataset(table[known].numpy(), target[known].numpy(), categorical_feature=[0])

    def _grow(self, cases: Any, rounds: int, held: Any = None, callbacks: Any = None, **options: Any) -> Any:
        options = {**self.options, "min_data_in_leaf": 40, "num_threads": torch.get_num_threads(), **options}
        return self.lightgbm.train(options, cases, max(1, rounds), valid_sets=held, callbacks=callbacks)


def _predict(trees: Any, table: Tensor) -> Tensor:
    found = trees.predict(table.flatten(0, -2).numpy(), num_threads=torch.get_num_threads())
    return torch.from_numpy(found).view(table.shape[:-1])
