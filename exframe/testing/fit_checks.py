"""Checks that a head can be trained, stored and moved."""

import itertools

import torch
from torch import Tensor

from exframe.data.datamodule import Batch
from exframe.model.distribution_head import DistributionHead
from exframe.model.forecast import DistributionalForecast
from exframe.model.head import Head
from exframe.model.projection import Projection
from exframe.settings import plain
from exframe.testing.checklist import reloaded, require, require_close
from exframe.testing.trial import FEATURES, Trial

_STEPS = 80


def gradients_are_finite(trial: Trial) -> None:
    """For raw outputs up to ±30, and targets that are usual, zero, huge or missing."""
    head, largest = trial.copy().train(), trial.description.target.maximum
    values = torch.tensor([float(trial.usual(torch.tensor(0.8))), 0.0, largest, 1e6 * largest, torch.nan])
    count = 48

    def extreme(_: object, __: object, raw: Tensor) -> Tensor:
        wanted = torch.empty(count, raw[0].numel()).uniform_(-30, 30)
        corners = list(itertools.islice(itertools.product((-30.0, 30.0), repeat=wanted.shape[1]), count // 3))
        wanted[: len(corners)] = torch.tensor(corners)
        wanted[-count // 3 :] = 30 * torch.randint(-1, 2, (count // 3, wanted.shape[1]))
        return raw - raw.detach() + wanted.repeat(len(values), 1).reshape(raw.shape)

    projections = [module for module in head.modules() if isinstance(module, Projection)]
    for projection in projections:
        projection.register_forward_hook(extreme)
    features = torch.empty(count * len(values), 1, FEATURES).uniform_(-1, 1) * (1 if projections else 30)
    target = values.repeat_interleave(count)
    loss, gradient = _loss_and_gradient(head, features, trial.batch_of(target))
    broken = values[~gradient.isfinite().reshape(len(values), -1).all(1)].tolist()
    require(not broken, f"the gradient is not finite for the targets {broken}")
    require(loss.isfinite(), f"the loss is {loss}")
    require(gradient[target.isnan()] == 0, "a missing target has a gradient")
    loss, gradient = _loss_and_gradient(head, features, trial.batch_of(torch.full_like(target, torch.nan)))
    require((loss == 0) & (gradient == 0), "a batch without targets must have a loss and gradient of 0")


def gradients_match_finite_differences(trial: Trial) -> None:
    """Each case's loss changes with its features as its gradient says. At a kink, either side's slope will do."""
    if isinstance(trial.head, DistributionHead) and (abilities := trial.head._foreign):
        # Training would pass, on finite differences, but more slowly and with the fault hidden.
        require(not abilities.wrong, f"the law's {' and '.join(abilities.wrong)} has a wrong gradient. Is it detached?")
    head, features, step = trial.copy().double(), trial.features.double().requires_grad_(), 1e-3
    loss = head.case_loss(features, trial.batch)
    gradient = torch.autograd.grad(loss.sum(), features)[0]
    with torch.no_grad():
        moves = step * torch.eye(FEATURES, dtype=torch.float64)
        ahead, behind = (
            torch.cat([head.case_loss(features + side * move, trial.batch) - loss for move in moves], -1) * side / step
            for side in (1, -1)
        )
    nearest = gradient.clamp(ahead.minimum(behind), ahead.maximum(behind))
    tolerance = 0.01 * nearest.abs().amax(-1, keepdim=True) + 1e-4 * loss.detach().abs() + 1e-6
    require_close(gradient, nearest, tolerance, "a derivative of the loss")


def known_parameters_are_recovered(trial: Trial) -> None:
    """Trained on targets from another head of its kind, it gives that head's probabilities, in two groups of cases."""
    size = 200
    levels = (torch.arange(size) + 0.5) / size
    groups = torch.eye(FEATURES)[:2, None]
    student, asked = trial.copy(), trial.batch_of(torch.zeros(2))
    thresholds = asked["threshold"]
    with torch.no_grad():
        teacher = trial.copy()
        for parameter in teacher.parameters():
            if parameter.dim() > 1:
                parameter.add_(torch.tensor([0.4, -0.4, 0, 0]) if parameter.shape[-1] == FEATURES else 0)
        truth = teacher.forecast(groups, asked)
        if isinstance(truth, DistributionalForecast):
            target = truth.quantile(levels).reshape(2, size)
        else:
            target = torch.stack([trial.usual(levels**0.4), trial.usual(levels**1.5)])
    expected = (target[:, None, None, :, None] >= thresholds[..., None, :]).float().mean(-2)
    features, batch = groups.repeat_interleave(size, 0), trial.batch_of(target.flatten())
    optimiser = torch.optim.Adam(student.train().parameters(), betas=(0.8, 0.95))
    for step in range(_STEPS):
        optimiser.param_groups[0]["lr"] = 0.1 * (1 - step / _STEPS)
        optimiser.zero_grad()
        student.loss(features, {**batch, "seed": batch["seed"] + step * len(features)}).backward()
        optimiser.step()
    with torch.no_grad():
        found = student.eval().forecast(features, batch).exceedance(batch["threshold"]).unflatten(0, (2, -1)).mean(1)
    known = ~found.isnan()
    require(known.any(), "training made the forecasts NaN")
    require_close(found[known], expected[known], 0.02, "an event's probability after training")


def checkpoint_changes_nothing(trial: Trial) -> None:
    """Settings, description and weights, stored as plain values, give the same head again."""
    head = trial.copy()
    with torch.no_grad():
        for parameter in head.parameters():
            parameter.add_(0.05 * torch.randn_like(parameter))
    stored = reloaded({"settings": plain(head.init_args), "weights": head.state_dict()})
    loaded = type(head)(**stored["settings"])
    loaded.build(FEATURES, type(trial.description).from_dict(trial.description.to_dict()))
    loaded.load_state_dict(stored["weights"])
    before, after = (_probability(each.eval(), trial.features, trial.batch) for each in (head, loaded))
    require_close(after.nan_to_num(-1), before.nan_to_num(-1), 0, "a probability after loading")


def works_in_mixed_precision(trial: Trial) -> None:
    """Under bfloat16 autocast, the same features give the same loss and probabilities."""
    head, features = trial.copy(), trial.features.bfloat16()
    expected = _loss_and_gradient(head, features.float(), trial.batch)[0]
    with torch.autocast("cpu", dtype=torch.bfloat16):
        loss, gradient = _loss_and_gradient(head, features, trial.batch)
        probability = _probability(head, features, trial.batch)
    require(gradient.isfinite(), "the gradient is not finite")
    require_close(loss, expected, 0.02 * expected.abs() + 1e-3, "the loss")
    exact = _probability(head, features.float(), trial.batch).nan_to_num()
    require_close(probability.nan_to_num(), exact, 0.02 * exact + 1e-6, "a probability")


def makes_no_tensor_on_a_fixed_device(trial: Trial) -> None:
    """On the meta device, which mixes with no other, it still trains and forecasts."""
    head, features = trial.copy().to("meta"), trial.features.to("meta")
    batch = {name: tensor.to("meta") for name, tensor in trial.batch.items()}
    results = [*_loss_and_gradient(head, features, batch), _probability(head, features, batch)]
    if isinstance(forecast := head.forecast(features, batch), DistributionalForecast):
        results += [forecast.quantile(torch.tensor([0.5], device="meta")), forecast.crps(batch["target"])]
    require(all(result.is_meta for result in results), "a result is on another device")


def _loss_and_gradient(head: Head, features: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
    features = features.clone().requires_grad_()
    loss = head.loss(features, batch)
    return loss.detach(), torch.autograd.grad(loss, features)[0]


@torch.no_grad()
def _probability(head: Head, features: Tensor, batch: Batch) -> Tensor:
    return head.forecast(features, batch).exceedance(batch["threshold"])
