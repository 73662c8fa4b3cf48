"""The parts of `paper` that are fitted by gradient."""

import pytest
import torch
import torch.nn.functional as F
from samples import photo, tensor

import lerag_torch as lerag
from lerag_torch.jpeg.bins import HALF_WIDTH
from lerag_torch.model.presets.paper_atoms import FittedAtoms
from lerag_torch.model.presets.paper_fit import PaperFit
from lerag_torch.model.priors.omp import omp, reconstruct
from lerag_torch.model.priors.patches import PatchGrid


@pytest.mark.parametrize(("stride", "lead"), [(3, 5), (3, 7), (2, 6), (8, 1)])
def test_a_patch_knows_where_in_a_block_it_begins(stride, lead):
    grid = PatchGrid(32, 48, stride, lead)
    pixels = torch.stack(torch.meshgrid(torch.arange(32.0), torch.arange(48.0), indexing="ij"))
    corners = grid.extract(pixels[None])[:, :, 0].T
    found = grid.places(pixels).unflatten(1, (2, 8)).argmax(2)
    inside = corners > 0
    assert inside.any() and torch.equal(found[inside], corners[inside].long() % 8)


def coded_patches():
    torch.manual_seed(0)
    signals, dictionary = torch.randn(5, 100), F.normalize(torch.randn(100, 7), dim=0)
    settings = torch.rand(5, 1) + 1, torch.rand(5, 16), torch.randn(5, 1)
    codes = omp(signals, dictionary, 0.5, 6)
    assert codes.used.any() and not codes.used.all()
    return codes, signals, dictionary, dictionary.T @ dictionary, *settings


def test_new_atoms_leave_the_patches_as_omp_gives_them():
    arguments = coded_patches()
    patches, weights = FittedAtoms(7)(*arguments)
    torch.testing.assert_close(patches, reconstruct(*arguments[:3]))
    assert (weights == 1).all()


def test_inference_on_the_support_alone_gives_what_training_does():
    arguments, atoms = coded_patches(), FittedAtoms(7)
    for parameter in atoms.parameters():
        torch.nn.init.normal_(parameter, std=0.02)
    expected = atoms(*arguments)
    with torch.no_grad():
        torch.testing.assert_close(atoms(*arguments), expected)


def test_landing_begins_as_a_clamp_and_keeps_the_bins_for_any_weights():
    torch.manual_seed(0)
    fit = PaperFit()
    fit.hold_atoms(4)
    offsets, indices = torch.randn(2, 1, 3, 3, 64), torch.randint(-2, 3, (2, 1, 3, 3, 64)).float()
    below, above = torch.rand(2, *offsets.shape) * HALF_WIDTH
    arguments = 2, torch.rand(2, 1, 1, 1) * 4, offsets, indices, below, above
    assert torch.equal(fit.land(*arguments), offsets.clamp(-below, above))
    torch.nn.init.normal_(fit.landings[2])
    landed = fit.land(*arguments)
    assert landed.abs().max() <= HALF_WIDTH and (landed > above).any()


def test_weights_without_the_landings_and_spectrum_shares_load_with_those_switched_off():
    model, expected = (lerag.LERaG.from_preset("paper") for _ in range(2))
    state = dict(model.state_dict())
    for name, parameter in expected.named_parameters():
        if any(part in name for part in ("landings", "spectrum", "circumstances")):
            torch.nn.init.zeros_(parameter)
            del state[name]
    jpeg = lerag.compress(tensor(photo(32, 32, "L"))[None], 10)
    assert not torch.equal(model(jpeg), expected(jpeg))
    model.load_state_dict(state)
    assert torch.equal(model(jpeg), expected(jpeg))
