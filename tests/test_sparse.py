from itertools import islice

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from sklearn.linear_model import orthogonal_mp

from lerag_torch.model.priors.omp import dense_codes, omp, reconstruct
from lerag_torch.model.priors.patches import PatchGrid
from lerag_torch.training.ksvd import ksvd


def problem(count=40, size=20, atoms=50):
    return torch.randn(count, size).double(), F.normalize(torch.randn(size, atoms).double(), dim=0)


def dense(codes, atoms):
    empty = codes.coefficients.new_zeros(len(codes.support), atoms)
    return empty.scatter_add(1, codes.support, codes.coefficients).cpu().numpy()


@pytest.mark.parametrize("fixed_steps", [False, True])
@pytest.mark.parametrize("penalty", [0.0, 1.5, 1e6])
def test_omp_follows_scikit_learn_until_an_atom_costs_more_than_it_gains(
    penalty, fixed_steps, double_device
):
    signals, dictionary = problem()
    moved = (signals.to(double_device), dictionary.to(double_device))
    found = dense(omp(*moved, penalty, 8, fixed_steps=fixed_steps), 50)
    for signal, code in zip(signals.numpy(), found, strict=True):
        path = orthogonal_mp(dictionary.numpy(), signal, n_nonzero_coefs=8, return_path=True)
        path = np.column_stack([np.zeros(50), path])
        gains = -np.diff(((signal[:, None] - dictionary.numpy() @ path) ** 2).sum(0))
        assert code == pytest.approx(path[:, np.cumprod(gains > penalty).sum()], abs=1e-9)


@pytest.mark.parametrize("fixed_steps", [False, True])
def test_ties_go_to_the_lowest_index_and_repeated_atoms_do_no_harm(fixed_steps, device):
    dictionary = torch.eye(3, device=device).repeat(1, 2)
    signals = torch.tensor([[0.0, 2.0, -2.0], [0.0, 0.0, 0.0]], device=device)
    codes = omp(signals, dictionary, 0.0, 3, fixed_steps=fixed_steps)
    assert codes.support[0, :2].tolist() == [1, 2]
    assert codes.used.sum(1).tolist() == [2, 0]
    assert torch.equal(reconstruct(codes, signals, dictionary), signals)


def test_gradient_of_the_sparse_approximation():
    def approximate(signals, atoms):
        dictionary = F.normalize(atoms, dim=0)
        return reconstruct(omp(signals, dictionary, 0.5, 3), signals, dictionary)

    assert torch.autograd.gradcheck(approximate, [x.requires_grad_() for x in problem(4, 6, 9)])


def test_dense_codes_are_the_least_squares_fit_and_have_its_gradient():
    def coded(signals, atoms):
        dictionary = F.normalize(atoms, dim=0)
        codes = omp(signals, dictionary, 0.5, 3)
        return dense_codes(codes, signals, dictionary, (dictionary.T @ dictionary).detach())

    signals, atoms = problem(4, 6, 9)
    found = coded(signals, atoms)
    assert 0 < found.count_nonzero() < 12
    for signal, row in zip(signals, found, strict=True):
        chosen = F.normalize(atoms, dim=0)[:, row != 0]
        np.testing.assert_allclose(row[row != 0], np.linalg.lstsq(chosen, signal)[0])
    assert torch.autograd.gradcheck(coded, [signals.requires_grad_(), atoms.requires_grad_()])


def test_overlaps_are_averaged_by_their_weights():
    grid, expected = PatchGrid(8, 16, 6, 1), np.zeros((2, 10, 22))
    patches, weights = torch.rand(2, 1, 3, 100, generator=torch.manual_seed(0)).double()
    for number, (patch, weight) in enumerate(zip(patches[0], weights[0], strict=True)):
        both = np.stack([patch * weight, weight]).reshape(2, 10, 10)
        expected[..., 6 * number : 6 * number + 10] += both
    np.testing.assert_allclose(grid.average(patches, weights)[0], np.divide(*expected)[1:9, 1:17])


@pytest.mark.parametrize(("stride", "lead"), [(1, 5), (3, 6), (7, 9), (8, 1)])
def test_averaging_the_patches_gives_the_image_back(stride, lead, device):
    planes, grid = torch.rand(2, 1, 16, 24, device=device), PatchGrid(16, 24, stride, lead)
    torch.testing.assert_close(grid.average(grid.extract(planes)), planes[:, 0])


def test_ksvd_finds_planted_atoms(device):
    planted = F.normalize(torch.randn(20, 30), dim=0)
    support = torch.rand(1500, 30).argsort(1)[:, :2]
    signals = (planted.T[support] * torch.randn(1500, 2, 1)).sum(1).to(device)
    sweeps = list(islice(ksvd(signals, signals[:30].T, 2), 25))
    matches = (sweeps[-1][0].cpu().T @ planted).abs().amax(0)
    assert (matches > 0.99).sum() >= 20
    assert sweeps[-1][1] < 0.7 * sweeps[0][1]
