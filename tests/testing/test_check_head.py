"""Each check of the suite fails a head that is broken in its way."""

from dataclasses import replace

import pytest
import torch
from own_heads import head_of

from exframe import DistributionHead
from exframe.heads import BCEHead, NormalHead
from exframe.model.law import Law
from exframe.model.location_scale import Normal
from exframe.model.projection import positive
from exframe.testing import check_head


def with_law(**methods):
    kind = type("Broken", (Normal,), methods)

    class BrokenHead(DistributionHead):
        outputs = 2

        def law(self, raw):
            return kind(raw[..., 0], positive(raw[..., 1]))

    return BrokenHead


class UnsafeScale(NormalHead):
    def law(self, raw):
        return Normal(raw[..., 0], raw[..., 1].clamp_min(0).sqrt())


class Biased(NormalHead):
    def case_loss(self, features, batch):
        return super().case_loss(features, {**batch, "target": batch["target"] + 1})


class Forgetful(NormalHead):
    def build(self, features, description):
        self.offset = float(torch.rand(()))
        super().build(features, description)

    def law(self, raw):
        return super().law(raw + self.offset)


class FixedDevice(NormalHead):
    def law(self, raw):
        return super().law(raw * torch.ones(2))


class Detached(NormalHead):
    def case_loss(self, features, batch):
        return (super().case_loss(features, batch) + super().case_loss(features.detach(), batch)) / 2


class NeverStrict(BCEHead):
    def case_loss(self, features, batch):
        return super().case_loss(features, {**batch, "target": batch["target"] + 1e-3})


class Unrounded(NormalHead):
    def forecast(self, features, batch):
        forecast = super().forecast(features, batch)
        forecast.description = replace(self.description, target=replace(self.description.target, resolution=0.0))
        return forecast


class LowPrecision(NormalHead):
    def forecast(self, features, batch):
        return super().forecast(features * (2 if torch.is_autocast_enabled("cpu") else 1), batch)


@pytest.mark.parametrize(
    ("head", "failure"),
    [
        (with_law(_log_prob=lambda law, x: Normal._log_prob(law, x) + 0.05), "total mass is one"),
        (with_law(survival=lambda law, x: Normal.survival(law, x) * (1 - 0.1 * (9 * x).sin() ** 2)), "never rises"),
        (with_law(icdf=lambda law, level: Normal.icdf(law, level) + 0.01), "quantiles invert the cdf"),
        (with_law(crps=lambda law, y: 1.01 * Normal.crps(law, y)), "crps agrees with quadrature"),
        (UnsafeScale, "gradients are finite"),
        (Detached, "gradients match finite differences"),
        (head_of(lambda raw: torch.distributions.Normal(raw[..., 0], raw[..., 1].detach().exp())), "a wrong gradient"),
        (
            with_law(_tail_shape=lambda law, rate=None: torch.ones_like(law.mu), _crps=Law._crps, _mean=Law._mean),
            "the tail is light",
        ),
        (NeverStrict, "a target on the threshold is learned as one above it"),
        (Unrounded, "lower events include their threshold"),
        (Biased, "known parameters are recovered"),
        (Forgetful, "checkpoint changes nothing"),
        (FixedDevice, "makes no tensor on a fixed device"),
        (LowPrecision, "works in mixed precision"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_head_fails(head, failure):
    with pytest.raises(AssertionError, match=failure):
        check_head(head)


def test_the_head_and_the_random_state_are_left_alone():
    head, state = NormalHead(), torch.get_rng_state()
    check_head(head)
    assert not list(head.parameters())
    assert torch.get_rng_state().equal(state)
