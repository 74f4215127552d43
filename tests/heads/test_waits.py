"""No head's training step looks at a tensor's values, which would make the host wait for a GPU."""

import pytest
import torch
from own_heads import DryGamma, OwnGEV, head_of
from torch import distributions
from torch.utils._python_dispatch import TorchDispatchMode

from exframe import heads, plugins
from exframe.testing.climates import batch_of, climate

OURS = [getattr(heads, name) for name in plugins.registered("head") if name in heads.__all__]
HEADS = [kind() for kind in OURS] + [kind(loss="twcrps", transform="sqrt") for kind in OURS if kind != heads.BCEHead]
HEADS += [
    heads.MRiceHead(loss="crps"),
    heads.QuantileHead(loss="nll", upper=40),
    head_of(DryGamma, 3),
    head_of(lambda raw: OwnGEV(raw, -0.2), loss="crps"),
    head_of(lambda raw: distributions.Poisson(raw[..., 0].exp()), 1, loss="crps"),
    head_of(lambda raw: distributions.StudentT(2 + raw[..., 2].exp(), raw[..., 0], raw[..., 1].exp()), 3),
]


class Looks(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.found = []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation.overloadpacket in (torch.ops.aten.index, torch.ops.aten.index_put, torch.ops.aten.index_put_):
            looks = any(index is not None and index.dtype == torch.bool for index in args[1])
        else:
            looks = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(operation.tags)
        self.found += [operation] * bool(looks)
        return operation(*args, **kwargs or {})


@pytest.mark.parametrize("head", HEADS, ids=lambda head: f"{type(head).__name__}-{getattr(head, 'objective', '')}")
def test_a_step_on_a_device_waits_for_nothing_and_gives_the_same_gradient(head, monkeypatch):
    torch.manual_seed(0)
    description = climate("rounded wind")
    head.build(3, description)
    features, batch = torch.randn(5, 1, 3, requires_grad=True), batch_of(description, torch.tensor([0.0, 2, 5, 9, 17]))

    def step():
        loss = head.loss(features, batch)
        return loss, torch.autograd.grad(loss, features)[0]

    on_the_host = step()
    # The laws then take the path that they take off the CPU.
    monkeypatch.setattr(torch.compiler, "is_compiling", lambda: True)
    with Looks() as looks:
        on_a_device = step()
        assert not looks.found
        features.sum().item()
    assert len(looks.found) == 1
    torch.testing.assert_close(on_a_device, on_the_host, rtol=1e-4, atol=1e-7)
