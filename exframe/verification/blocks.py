"""Scoring models whose cases are each read on their own, a block of issue times at a time."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import reduce
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from exframe.errors import ExframeError, some
from exframe.verification.case_store import CasePiece
from exframe.verification.cases import labels, same_cases, site_indices, stations, times
from exframe.verification.contingency import BETAS, COST_LOSS
from exframe.verification.cutoffs import tune_cutoffs
from exframe.verification.distribution import member_count
from exframe.verification.evaluation import Evaluation, evaluate_pieces
from exframe.verification.members import with_events, with_member_scores
from exframe.verification.power_mean import TuningSample, tuning_lead

Blocks = Iterator[xr.Dataset]


def evaluate_blocks(
    forecasts: Mapping[str, Iterable[xr.Dataset]],
    *,
    thresholds: Sequence[float] = (),
    quantiles: Sequence[float] = (),
    spaces: Sequence[str] = (),
    tune_end: np.datetime64 | None = None,
    betas: Sequence[float] = BETAS,
    cost_loss: Sequence[float] = COST_LOSS,
    **options: Any,
) -> Evaluation:
    """Score each model on the leads and the cases that all have. `options` go to `evaluate_pieces`.

    Args:
        forecasts: Each model's blocks of cases, with `members` or `probability`. They ascend in time and share
            their leads. They are read twice if a power mean must be tuned on the scored cases.
        thresholds: The events of the members.
        quantiles: The levels of the members' quantile score.
        spaces: `sqrt` or `log`, to score the members after that transform too.
        tune_end: Tune on the issue days up to this one, and score the later ones.
        betas: The F scores to give besides F2.
        cost_loss: The cost-loss ratios at which to give the economic value.
    """
    suffixes = [f"_{space}" for space in spaces if space != "none"]
    models = {name: _BlockReader(name, blocks, thresholds, quantiles, suffixes) for name, blocks in forecasts.items()}
    notes, cutoffs, scored = _share_leads(models), {}, {}
    for name, model in models.items():
        if tune_end is None:
            scored[name] = model.in_sample()
        else:
            cutoffs[name] = [tune_cutoffs(model.up_to(tune_end), betas=betas, cost_loss=cost_loss)]
            scored[name] = model.rest()
    if tune_end is not None:
        notes.append(f"The days up to {tune_end} are the validation data, and are not scored.")
    pieces = (CasePiece(blocks, cutoffs) for blocks in _side_by_side(scored))
    evaluation = evaluate_pieces(pieces, betas=betas, cost_loss=cost_loss, **options)
    evaluation.notes[:0] = [*(note for model in models.values() for note in model.notes()), *notes]
    return evaluation


class _BlockReader:
    """Reads one model's blocks, and tunes its power mean on the way."""

    def __init__(
        self,
        name: str,
        source: Iterable[xr.Dataset],
        thresholds: Sequence[float],
        quantiles: Sequence[float],
        spaces: Sequence[str],
    ) -> None:
        self.name, self._source, self._thresholds = name, source, thresholds
        self._scores = (thresholds, sorted(set(quantiles)), spaces)
        self._blocks, self._sample = self._read(), TuningSample()
        if (first := next(self._blocks, None)) is None:
            raise ExframeError(f"{name} has no case to score. Check the period.")
        self.leads, self._members = labels(first, "lead", "lead"), first.sizes.get("member", 0)
        self._blocks = chain([first], self._blocks)

    def in_sample(self) -> Blocks:
        """All the cases, with a power mean that is tuned on them."""
        if self._members > 1:
            for cases in self._blocks:
                self._offer(self._at_leads(cases))
            self._blocks = self._read()
        return self.rest()

    def up_to(self, day: np.datetime64) -> Blocks:
        """The cases to tune on, without the observations after `day`. The later cases are left for `rest`."""
        after, days, found = day + np.timedelta64(1, "D"), [], False
        for cases in self._blocks:
            if (time := times(cases)) is None:
                raise ExframeError(
                    "The forecasts have no times for --tune-end. Name their column with --columns.time NAME."
                )
            days += [time.min(), time.max()]
            if (early := time < after).any():
                tuning, found = self._at_leads(cases.isel(case=early)), True
                hours_left = (after - time[early, None]) / np.timedelta64(1, "h")
                late = xr.Variable(("case", "lead"), hours_left <= np.nan_to_num(self.leads))
                self._offer(tuning := tuning.assign(observed=tuning["observed"].where(~late)))
                yield with_member_scores(tuning, self._thresholds, (), ()) if self._members else tuning
            if found and not early.all():
                self._blocks = chain([cases.isel(case=~early)], self._blocks)
                return
        first, last = np.array([min(days), max(days)], dtype="datetime64[D]")
        raise ExframeError(f"No case is left by --tune-end: the forecasts run from {first} to {last}.")

    def rest(self) -> Blocks:
        """The cases that have not been read, with the scores of their members in place of the members."""
        tuned = self._sample.tuned()
        self._sample = TuningSample()
        for cases in map(self._at_leads, self._blocks):
            if self._members:
                cases = with_member_scores(cases, *self._scores).assign_attrs(members=cases.sizes["member"])
                cases = (tuned.add_to(cases) if tuned else cases).drop_dims("member")
            yield cases

    def notes(self) -> list[str]:
        """How many members there are, once all blocks have been read."""
        if not self._members:
            return []
        size = max(self._present)
        short = sum(count for present, count in self._present.items() if 0 < present < size)
        gaps = f" In {short:,} forecasts some are missing, and the others count." if short else ""
        return [f"{self.name} has {size} member{'s' * (size > 1)}.{gaps}"]

    def _read(self) -> Blocks:
        # How many forecasts have each number of members.
        self._present, latest = Counter[int](), None
        for cases in self._source:
            if not cases.sizes["case"]:
                continue
            if (time := times(cases)) is not None:
                if latest is not None and time.min() < latest:
                    raise ValueError(f"The blocks of {self.name} must ascend in time.")
                latest = time.max()
            if "members" in cases:
                present = member_count(cases["members"].transpose(..., "member").values).ravel()
                self._present.update(dict(enumerate(np.bincount(present, minlength=cases.sizes["member"] + 1))))
            yield cases

    def _at_leads(self, cases: xr.Dataset) -> xr.Dataset:
        own = labels(cases, "lead", "lead")
        return cases if np.array_equal(own, self.leads, equal_nan=True) else cases.sel(lead=self.leads)

    def _offer(self, cases: xr.Dataset) -> None:
        if self._members > 1:
            self._sample.add(with_events(cases.isel(lead=[tuning_lead(len(self.leads))]), self._thresholds))


def _share_leads(models: Mapping[str, _BlockReader]) -> list[str]:
    """Cut the models down to the leads that all have."""
    leads = [model.leads for model in models.values()]
    if all(np.array_equal(leads[0], other, equal_nan=True) for other in leads):
        return []
    if not len(shared := reduce(np.intersect1d, leads)):
        raise ExframeError(f"{some(models)} have no lead in common. Score them one at a time.")
    for model in models.values():
        model.leads = shared
    return [f"Only the leads that all models have are scored: {some((f'{lead:g}' for lead in shared), 12)} h."]


def _side_by_side(streams: Mapping[str, Blocks]) -> Iterator[dict[str, xr.Dataset]]:
    """Each model's cases of the same span of time. Without times, the same number of rows."""
    held, unread = {name: next(blocks) for name, blocks in streams.items()}, dict(streams)
    while unread:
        order: dict[str, Any] = {name: times(cases) for name, cases in held.items()}
        if any(time is None for time in order.values()):
            order = {name: np.arange(cases.sizes["case"]) for name, cases in held.items()}
        if all(same_cases(next(iter(held.values())), cases) for cases in held.values()):
            yield held
            held, behind = {name: cases.isel(case=[]) for name, cases in held.items()}, list(unread)
        else:
            # A model's next block may hold more of its last time.
            end = min(order[name].max() for name in unread)
            yield {name: cases.isel(case=order[name] < end) for name, cases in held.items()}
            held = {name: cases.isel(case=order[name] >= end) for name, cases in held.items()}
            behind = [name for name in unread if order[name].max() == end]
        for name in behind:
            if (block := next(unread[name], None)) is None:
                del unread[name]
            else:
                held[name] = _joined(held[name], block) if held[name].sizes["case"] else block
    yield held


def _joined(one: xr.Dataset, other: xr.Dataset) -> xr.Dataset:
    """The cases of both, with one table of their sites."""
    pair, how = (one, other), {"data_vars": "minimal", "coords": "minimal", "compat": "override", "join": "override"}
    cases = xr.concat([part.drop_dims("site", errors="ignore") for part in pair], "case", **how)  # type: ignore[call-overload]
    if "site" not in one.dims:
        return cases
    tables = [part.drop_dims(set(part.dims) - {"site"}) for part in pair]
    codes = pd.factorize(np.concatenate([stations(one), stations(other)]))[0]
    sites = xr.concat(tables, "site").isel(site=np.unique(codes, return_index=True)[1])
    index = np.concatenate([site_indices(one), one.sizes["site"] + site_indices(other)])
    return cases.assign_coords(sites.coords).assign_coords(site_index=("case", codes[index]))
