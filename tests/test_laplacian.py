import numpy as np
import pytest
import torch
from scipy import integrate, optimize, stats

from lerag_torch.model.priors.laplacian import estimate_rates, mmse_offsets


@pytest.mark.parametrize("rate", [1e-4, 0.09, 0.11, 1.0, 8.0, 50.0])
@pytest.mark.parametrize("index", [-3, 0, 1, 200])
def test_mmse_is_the_mean_of_the_bin(rate, index, device):
    def density(offset):
        return np.exp(-rate * (abs(index + offset) - abs(index)))

    mass = integrate.quad(density, -0.5, 0.5, points=[0])[0]
    mean = integrate.quad(lambda offset: offset * density(offset), -0.5, 0.5, points=[0])[0] / mass
    indices, rates = (torch.full((64,), float(each), device=device) for each in (index, rate))
    offsets = mmse_offsets(indices, rates).cpu()
    assert offsets[0] == 0
    assert offsets[1:].numpy() == pytest.approx(mean, abs=1e-5)


@pytest.mark.parametrize("scale", [0.2, 1.0, 7.0])
def test_rates_maximise_the_likelihood(scale):
    indices = np.random.default_rng(0).laplace(0, scale, (30, 30, 1)).round()

    def cost(rate):
        tail, size = stats.laplace(scale=1 / rate).sf, np.abs(indices)
        return -np.log(tail(size - 0.5) - tail(size + 0.5)).sum()

    best = optimize.minimize_scalar(cost, bounds=(0.05, 10), method="bounded").x
    assert estimate_rates(torch.from_numpy(indices)).item() == pytest.approx(best, rel=1e-3)


def test_empty_frequencies_stay_at_zero():
    indices = torch.zeros(2, 2, 64)
    assert mmse_offsets(indices, estimate_rates(indices)).abs().max() == 0


def test_the_pull_fades_near_zero_and_takes_no_gradient_from_a_rounded_index():
    indices = torch.tensor([-2, -1, -0.25, 0, 0.5, 1, 3])[:, None].repeat(1, 64).requires_grad_()
    offsets = mmse_offsets(indices, torch.full((64,), 4.0))[:, 1]
    pull = offsets[0].item()
    assert (offsets / pull).tolist() == pytest.approx([1, 1, 0.25, 0, -0.5, -1, -1])
    offsets.sum().backward()
    assert (indices.grad[:, 1] / pull).tolist() == pytest.approx([0, 0, -1, 0, -1, 0, 0])


@pytest.mark.parametrize("gradients", [False, True])
def test_indices_broadcast_against_rates(gradients):
    indices, rates = torch.arange(-3.0, 4.0)[:, None], torch.linspace(0.5, 8, 128).view(2, 1, 64)
    with torch.set_grad_enabled(gradients):
        offsets = mmse_offsets(indices, rates)
    assert torch.equal(offsets, mmse_offsets(indices.repeat(2, 1, 64), rates))
