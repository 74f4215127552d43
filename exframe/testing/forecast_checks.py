"""Checks that a head's probabilities, quantiles, density and CRPS all describe one law."""

from dataclasses import replace

import torch
from torch import Tensor

from exframe.events import boundary
from exframe.model.distribution_head import DistributionHead
from exframe.model.forecast import DistributionalForecast, event_probability, survival_of
from exframe.model.law import Law
from exframe.testing.checklist import require, require_close
from exframe.testing.trial import FEATURES, Trial


def total_mass_is_one(trial: Trial) -> None:
    """The survival function runs from 1 to 0, and the density and any point mass add up to it."""
    if not isinstance(forecast := trial.forecast(), DistributionalForecast):
        return
    ends = forecast.exceedance(torch.tensor([-1e300, 1e300], dtype=torch.float64))
    require_close(ends, torch.tensor([1.0, 0.0]), 1e-3, "the chance of exceeding an extreme threshold")
    if not isinstance(head := trial.copy().double(), DistributionHead):
        return
    with torch.no_grad():
        law = head._issued_law(head.projection(trial.features.double()))
        mass = _sum_of_counts(law) if law._discrete else _integral_of_density(law, capped=head._ceiling is not None)
    require_close(mass, 1.0, 2e-3, "the integral of the density")


def survival_never_rises(trial: Trial) -> None:
    """Probabilities lie in [0, 1] and fall with the threshold."""
    forecast = trial.forecast()
    probability = forecast.exceedance(trial.batch["threshold"])
    require(probability.isfinite().any(-1), "a case has no probability for any event")
    if isinstance(forecast, DistributionalForecast):
        target = trial.description.target
        span = target.maximum - target.minimum
        grid = torch.linspace(target.minimum - span, target.maximum + 2 * span, 300, dtype=torch.float64)
        # `exceedance` irons out rounding noise, and with it would hide a fault.
        probability = survival_of(forecast, grid)
        require(probability.isfinite(), "a probability is NaN")
    require(~((probability - 0.5).abs() > 0.5 + 1e-12), "a probability lies outside [0, 1]")
    rise = probability.diff(dim=-1).nan_to_num()
    require(rise <= 1e-7, f"the probability rises by {rise.max():.3g} with the threshold")


def quantiles_invert_the_cdf(trial: Trial) -> None:
    """Each level lies between the chances of less than its quantile and of no more than it."""
    forecast = trial.forecast()
    if not trial.is_unrounded() or not isinstance(forecast, DistributionalForecast):
        return
    levels = torch.tensor([0.001, 0.05, 0.3, 0.5, 0.7, 0.95, 0.999], dtype=torch.float64)
    for level, quantile in zip(levels, forecast.quantile(levels).unbind(-1), strict=True):
        low, high = forecast.pit(quantile)
        require_close(level.clamp(low, high), level, 1e-5, "the CDF at a quantile")
        step = trial.description.target.resolution / 2 + 1e-29
        beyond = forecast.exceedance(boundary(boundary(quantile, strict=True), strict=True)[..., None] + step)
        cdf = 1 - beyond[..., 0]
        require_close(cdf, cdf.clamp(level.expand_as(high), high), 1e-4, "1 - exceedance, which should be the CDF,")


def crps_agrees_with_quadrature(trial: Trial) -> None:
    """The CRPS and its threshold-weighted form equal sums of Brier scores over a fine grid of thresholds."""
    forecast = trial.forecast()
    if not trial.is_unrounded() or not isinstance(forecast, DistributionalForecast):
        return
    observed, threshold = trial.batch["target"].double(), trial.batch["threshold"][..., :1].double()
    coarse = torch.cat([forecast.quantile(_levels(300, 6.0)), observed[..., None], threshold], -1).sort(-1).values
    widths = coarse.diff(dim=-1).repeat_interleave(4, -1) / 4
    x = coarse[..., :1] + widths.cumsum(-1) - widths / 2
    pieces = (survival_of(forecast, x) - (observed[..., None] > x).double()).square() * widths
    crps, mean = forecast.crps(observed), forecast.mean()
    exists = crps.isfinite() if mean is None else mean.isfinite()
    require(crps.isfinite() == exists, "the CRPS must be finite exactly where the mean is")
    if getattr(trial.head, "transform", "none") != "log":
        median, far, further = forecast.quantile(1 - torch.tensor([0.5, 1e-6, 1e-9], dtype=torch.float64)).unbind(-1)
        # Without a mean, the distance from the median grows a thousandfold over this stretch.
        require(exists | (further - median > 30 * (far - median)), "the CRPS is infinite, though the tail is light")
    for name, found, expected in [
        ("the CRPS", crps, pieces.sum(-1)),
        (
            "the threshold-weighted CRPS",
            forecast.twcrps(observed, threshold)[..., 0],
            (pieces * (x > threshold)).sum(-1),
        ),
    ]:
        if exists.any():
            require_close(found[exists], expected[exists], 1e-3 * crps[exists] + 1e-6, name)


def lower_events_include_their_threshold(trial: Trial) -> None:
    """Under rounding, `<= t` is the complement of `>= t + step`, and so takes in the reports of exactly t."""
    description, batch, step = trial.description, trial.batch, trial.description.target.resolution
    if not step:
        return
    lower = replace(description, events=replace(description.events, below=True, strict=True))
    head, threshold = type(trial.head)(**trial.head.init_args), batch["threshold"]
    head.build(FEATURES, lower)
    head.load_state_dict(trial.head.state_dict())
    with torch.no_grad():
        forecast = head.eval().forecast(trial.features, batch)
        found = event_probability(forecast, threshold, lower.events)
        require_close(found.nan_to_num(), (1 - forecast.exceedance(threshold)).nan_to_num(), 1e-4, "non_exceedance")
        if isinstance(forecast, DistributionalForecast):
            above = trial.head.forecast(trial.features, batch).exceedance(threshold + step)
            require_close(found, 1 - above, 1e-4, "the chance of a report at or below the threshold")
            return
        for level in threshold.unbind(-1):
            at = [{**batch, "target": level + move} for move in (-step, 0, step)]
            under, on, over = (head.case_loss(trial.features, each) for each in at)
            require(
                (on - under).abs() <= (on - over).abs(),
                "a target on the threshold is learned as one above it, though description.events.strict is true",
            )


def _integral_of_density(law: Law, capped: bool) -> Tensor:
    (low, high), none = law._ends(), torch.zeros_like(law._like)
    first, last = none if law._atom() is None else law.log_prob(low).exp(), law.log_prob(high).exp() if capped else none
    # Evenly through the part between the point masses, however small it is.
    x = law.icdf(first + (1 - first - last) * _levels(800, 5.0).reshape(-1, 1, 1, 1))
    widths = x.diff(dim=0)
    nodes = x[:-1] + (torch.arange(4.0) + 0.5).reshape(4, 1, 1, 1, 1) / 4 * widths
    return first + last + (law.log_prob(nodes).exp().mean(0) * widths).masked_fill(widths == 0, 0).sum(0)


def _sum_of_counts(law: Law) -> Tensor:
    counts = torch.arange(float(law.icdf(1 - 1e-5).max()) + 1, dtype=torch.float64)
    return law.log_prob(counts.reshape(-1, 1, 1, 1)).exp().sum(0)


def _levels(count: int, reach: float) -> Tensor:
    """Probabilities that crowd into both tails."""
    return 0.5 * torch.erfc(torch.linspace(reach, -reach, count, dtype=torch.float64) / 2**0.5)
