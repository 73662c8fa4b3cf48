import numpy as np
import pytest
import scipy.linalg
import torch
from scipy import optimize
from scipy.sparse import csgraph

from lerag_torch.model.priors import graph
from lerag_torch.model.priors.grid_graph import (
    DIRECTIONS,
    edge_weights,
    lerag_step,
    lerag_step_in_place,
)
from lerag_torch.model.qp import solve_qp


def weights_of(signals, sigma_1=0.5):
    side = int(signals.shape[-1] ** 0.5)
    return graph.gaussian_weights(signals, graph.grid_distances(side, signals), sigma_1, 2.0)


def test_weights_follow_the_formula(device):
    signal = torch.rand(9)
    weights = weights_of(signal.to(device)).cpu()
    expected = torch.exp(-((signal[0] - signal[5]) ** 2) / 0.25 - (1 + 4) / 4)
    torch.testing.assert_close(weights[0, 5], expected)
    assert torch.equal(weights, weights.T)
    assert weights.diagonal().eq(1).all()


@pytest.mark.parametrize("name", graph.REGULARISERS)
def test_regularisers_are_symmetric_and_never_negative(name, device):
    matrices = graph.REGULARISERS[name](weights_of(torch.rand(3, 16, device=device))).cpu()
    torch.testing.assert_close(matrices, matrices.mT)
    assert torch.linalg.eigvalsh(matrices).min() > -1e-5
    # The paper's objection to the normalised Laplacian: it alone penalises a constant.
    assert (matrices.sum(-1).abs().max() < 1e-5) == (name != "normalised")


def test_laplacians_match_scipy_and_sinkhorn():
    weights = weights_of(torch.rand(16).double())
    assert graph.combinatorial(weights).numpy() == pytest.approx(csgraph.laplacian(weights.numpy()))
    scale = optimize.fsolve(lambda c: c * (weights.numpy() @ c) - 1, np.full(16, 0.5))
    expected = np.eye(16) - scale[:, None] * weights.numpy() * scale
    assert graph.doubly_stochastic(weights).numpy() == pytest.approx(expected, abs=1e-5)


def test_lerag_is_zero_on_constant_and_two_piece_signals_only():
    def energy(signal):
        return signal @ graph.lerag(weights_of(signal, 0.1)) @ signal

    assert abs(energy(torch.full((16,), 0.7).double())) < 1e-12
    assert abs(energy((torch.arange(16) < 6).double())) < 1e-12
    assert energy(torch.rand(16).double()) > 1e-4


def test_lerag_equals_its_spectral_form():
    signal = torch.rand(16).double()
    weights = weights_of(signal)
    degrees = weights.sum(1).numpy()
    # The generalised eigenvectors are D^-1/2 V, so beta = V' D^1/2 x is their product with D x.
    eigenvalues, vectors = scipy.linalg.eigh(np.diag(degrees) - weights.numpy(), np.diag(degrees))
    beta = vectors.T @ (degrees * signal.numpy())
    expected = (eigenvalues**2 * beta**2).sum() / degrees.min()
    assert float(signal @ graph.lerag(weights) @ signal) == pytest.approx(expected)


def test_qp_matches_scipy_and_never_rises(double_device):
    target = torch.randn(3, 16).double()
    regulariser = graph.lerag(weights_of(target, 2.0))
    weight = torch.tensor([[0.0], [1.0], [20.0]]).double()
    moved = [each.to(double_device) for each in (target, regulariser, weight)]

    def solve(steps):
        return [each.cpu() for each in solve_qp(*moved, lambda x: x.clamp(-0.3, 0.5), steps)]

    for found, goal, matrix, factor in zip(solve(300)[0], target, regulariser, weight, strict=True):
        root = scipy.linalg.cholesky(np.eye(16) + (factor * matrix).numpy())
        expected = optimize.lsq_linear(root, np.linalg.solve(root.T, goal), (-0.3, 0.5), "bvls").x
        assert found.numpy() == pytest.approx(expected, abs=1e-6)
    assert (torch.stack([solve(steps)[1] for steps in range(25)]).diff(dim=0) <= 0).all()


def grid_step(planes, cutoffs, strength, hard=False):
    return lerag_step(planes, edge_weights(planes, cutoffs, hard), strength)


def grid_step_in_place(planes, cutoffs, strength, hard):
    return lerag_step_in_place(planes, planes, cutoffs, strength, hard)


@pytest.mark.parametrize("step", [grid_step, grid_step_in_place])
@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.parametrize("directions", [2, 4])
def test_grid_step_matches_dense_matrices(device, directions, hard, step):
    height, width = 4, 5
    planes, cutoffs, strength = (torch.rand(1, n, height, width) for n in (2, directions, 1))
    cutoffs = 10 * cutoffs - 5
    pixels, weights = planes[0].flatten(1).T, torch.eye(height * width)
    for number, row, column in np.ndindex(directions, height, width):
        down, across = np.add((row, column), DIRECTIONS[number])
        if down < height and 0 <= across < width:
            i, j = row * width + column, down * width + across
            logit = cutoffs[0, number, row, column] - (pixels[i] - pixels[j]).square().sum()
            weights[i, j] = weights[j, i] = (
                (logit / 6 + 0.5).clamp(0, 1) if hard else logit.sigmoid()
            )
    laplacian = graph.combinatorial(weights)
    expected = (
        pixels - laplacian @ (strength.flatten() / weights.sum(1)).diag() @ laplacian @ pixels
    )
    found = step(planes.to(device), cutoffs.to(device), strength.to(device), hard)
    torch.testing.assert_close(found[0].flatten(1).T.cpu(), expected)


@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.parametrize("directions", [2, 4])
def test_gradient_of_the_grid_step(directions, hard):
    inputs = [torch.rand(2, count, 3, 4).double().requires_grad_() for count in (2, directions, 1)]
    assert torch.autograd.gradcheck(grid_step, [*inputs, hard])
