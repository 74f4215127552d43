import torch
from scipy import stats

from exframe.model import noise


def test_noise_is_standard_normal_and_unrelated_between_neighbouring_seeds():
    draws = noise.normal(noise.reseed(torch.arange(200), 0), (500,))
    assert stats.kstest(draws.flatten(), "norm").pvalue > 0.01
    assert (torch.corrcoef(draws) - torch.eye(200)).abs().max() < 5 / 500**0.5


def test_a_seed_gives_the_same_noise_in_any_batch():
    seeds = torch.tensor([5, -7, 2**62])
    assert torch.equal(noise.uniform(seeds, (2, 3))[1:], noise.uniform(seeds[1:], (2, 3)))
    assert not torch.equal(noise.reseed(seeds, 0), noise.reseed(seeds, 1))
