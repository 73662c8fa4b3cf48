"""From a folder of images to a dictionary file."""

from itertools import islice
from pathlib import Path

import torch
from torch import Tensor
from tqdm import tqdm

from ..model.priors.patches import PATCH
from ..model.storage.files import write_tensors
from ..support.files import check_destination
from ..support.images import find_images, load_image
from .ksvd import ksvd

# Flatter patches hold little but noise, and the decoder gives them no atom.
_SMALLEST_DEVIATION = 4.0


def sample_patches(folder: Path, count: int, generator: torch.Generator) -> Tensor:
    """Up to `count` mean-removed patches in gray levels, (N, 100), drawn evenly from the images."""
    paths, patches = find_images(folder), [torch.empty(0, PATCH**2)]
    for path in paths:
        image = load_image(path, gray=True)[0]
        if min(image.shape) >= PATCH:
            windows = image.unfold(0, PATCH, 1).unfold(1, PATCH, 1)
            draws = (3 * count // len(paths) + 1,)
            rows, columns = (
                torch.randint(n, draws, generator=generator) for n in windows.shape[:2]
            )
            drawn = windows[rows, columns].flatten(1).float()
            drawn -= drawn.mean(1, keepdim=True)
            patches.append(drawn[drawn.std(1) > _SMALLEST_DEVIATION])
    pool = torch.cat(patches)
    return pool[torch.randperm(len(pool), generator=generator)[:count]]


def train_dictionary(
    folder: Path,
    output: Path,
    *,
    atoms: int,
    patches: int,
    sparsity: int,
    iterations: int,
    seed: int,
    device: torch.device,
    overwrite: bool,
    quiet: bool,
) -> None:
    """Run K-SVD from randomly chosen patches, and store the result."""
    check_destination(output, overwrite)
    signals = sample_patches(folder, patches, torch.Generator().manual_seed(seed)).to(device)
    if len(signals) < atoms:
        raise ValueError(f"{folder}: {len(signals)} textured patches are too few for {atoms} atoms")
    output.parent.mkdir(parents=True, exist_ok=True)
    sweeps = islice(ksvd(signals, signals[:atoms].T, sparsity), iterations)
    bar = tqdm(sweeps, total=iterations, unit="sweep", disable=quiet or None)
    for sweep in bar:
        dictionary, residual = sweep
        bar.set_postfix_str(f"RMS residual {residual:.3f}", refresh=False)
    recipe = {"patches": patches, "sparsity": sparsity, "iterations": iterations, "seed": seed}
    write_tensors(output, "dictionary", {"dictionary": dictionary}, recipe, overwrite)
