import copy
import importlib

import pytest
import torch

from exframe.model import overhead

optimizers = importlib.import_module("torch.optim.optimizer")


def train(model, optimizer, clip, steps):
    for step in steps:
        x = torch.randn(16, 3, generator=torch.Generator().manual_seed(step))
        optimizer.param_groups[0].update(lr=0.1 / (1 + step), betas=(0.9 - step / 100, 0.99))
        optimizer.zero_grad()
        # In odd steps the second layer has no gradient. The first steps are not clipped.
        ((model[0] if step % 2 else model)(x).square().mean() * step).backward()
        clip()
        optimizer.step()


def stock(model):
    groups = [{"params": model[0].parameters(), "weight_decay": 0.1}, {"params": model[1].parameters()}]
    return torch.optim.AdamW(groups, fused=True)


@pytest.mark.parametrize("resumed_at", [0, 3])
def test_the_short_ways_give_pytorchs_weights_to_the_last_bit(resumed_at):
    torch.manual_seed(0)
    theirs = torch.nn.Sequential(torch.nn.Linear(3, 5), torch.nn.Linear(5, 1))
    reference = stock(theirs)
    norms = []

    def clip():
        norms.append(torch.nn.utils.clip_grad_norm_(theirs.parameters(), 1.0))

    train(theirs, reference, clip, range(resumed_at))
    ours = copy.deepcopy(theirs)
    optimizer = overhead.AdamW(stock(ours).param_groups, fused=True)
    optimizer.load_state_dict(copy.deepcopy(reference.state_dict()))
    train(theirs, reference, clip, range(resumed_at, 12))
    train(ours, optimizer, lambda: overhead.clip_on_cpu(optimizer, 1.0), range(resumed_at, 12))
    assert min(norms) < 1 < max(norms)
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), rtol=0, atol=0)
    torch.testing.assert_close(optimizer.state_dict()["state"], reference.state_dict()["state"], rtol=0, atol=0)


@pytest.mark.parametrize("when", ["pre", "post"])
@pytest.mark.parametrize("everywhere", [False, True])
def test_the_optimizer_runs_a_users_hook_once_a_step(when, everywhere):
    model = torch.nn.Sequential(torch.nn.Linear(3, 5), torch.nn.Linear(5, 1))
    optimizer, seen = overhead.AdamW(model.parameters(), fused=True), []
    owner, name = (optimizers, "register_optimizer_step") if everywhere else (optimizer, "register_step")
    with getattr(owner, f"{name}_{when}_hook")(lambda found, *_: seen.append(len(found.state))):
        train(model, optimizer, lambda: None, range(2))
    train(model, optimizer, lambda: None, range(2))
    assert seen == [4 * (when == "post"), 4]


def test_a_profiler_sees_the_optimizers_step():
    model = torch.nn.Sequential(torch.nn.Linear(3, 5), torch.nn.Linear(5, 1))
    with torch.autograd.profiler.profile() as profile:
        train(model, overhead.AdamW(model.parameters(), fused=True), lambda: None, range(2))
    assert [event.name for event in profile.function_events].count("Optimizer.step#AdamW.step") == 2
