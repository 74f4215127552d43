from types import SimpleNamespace

import numpy as np
import pytest
import synthetic
import torch

from exframe.data.batches import Batches


@pytest.mark.parametrize("seed", [None, 1])
@pytest.mark.parametrize("count", [1, 13, 24, 25])
def test_ranks_take_equally_many_steps_and_each_sample_once(seed, count):
    shares = [list(Batches(count, 4, rank, 3, seed)) for rank in range(3)]
    assert {len(share) for share in shares} == {len(Batches(count, 4, 0, 3))}
    assert sorted(np.concatenate([batch for share in shares for batch in share])) == list(range(count))


def test_a_step_of_two_ranks_is_a_step_of_one_with_twice_the_batch():
    for whole, *halves in zip(Batches(21, 8, seed=0), *(Batches(21, 4, rank, 2, 0) for rank in range(2)), strict=True):
        assert sorted(np.concatenate(halves)) == list(whole)


def test_each_epoch_has_its_own_order():
    batches = Batches(50, 10, seed=0)
    first = next(iter(batches))
    batches.set_epoch(1)
    assert list(first) != list(next(iter(batches)))


def test_batches_for_a_gpu_hold_no_expanded_tensor_which_could_not_be_pinned():
    data = synthetic.Synthetic()
    data.trainer = SimpleNamespace(strategy=SimpleNamespace(root_device=torch.device("cuda")))
    loader, expanded = data.loader(data.samples("val")), torch.arange(3.0).expand(2, 3)
    assert loader.pin_memory
    assert expanded.equal(ready := loader.collate_fn({"x": expanded})["x"])
    assert ready.stride() == (3, 1)
