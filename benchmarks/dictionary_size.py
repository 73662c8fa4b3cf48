"""Dictionary size against the atoms' mean frequency and against PSNR, with the sparse prior alone.

Dictionaries are kept in the output folder, and used again if they are there.
"""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from study import paper_variant, parser_for, plot_lines, report, save_figure
from torch import Tensor

from lerag_torch.evaluation.scoring import evaluate, means
from lerag_torch.jpeg.dct import dct_matrix
from lerag_torch.model.priors.patches import PATCH
from lerag_torch.model.storage.files import read_tensors
from lerag_torch.support.images import encode_jpeg, find_images, load_image
from lerag_torch.training.dictionary import train_dictionary

QUALITY = 10


def mean_frequency(dictionary: Tensor) -> float:
    """The paper's MF. It does not define f_i; here it is u + v."""
    index = torch.arange(PATCH)
    energy = (dct_matrix(PATCH, dictionary) @ dictionary).square().mean(1)
    return float(((index[:, None] + index).flatten() * energy).sum())


def main() -> None:
    parser = parser_for(__doc__, "the images to report on; the first gives the difference picture")
    parser.add_argument("training", type=Path, help="the images to learn atoms from")
    parser.add_argument("--sizes", type=int, nargs="+", default=[400, 1000, 2000, 4000, 7000])
    parser.add_argument("--patches", type=int, default=80000)
    parser.add_argument("--iterations", type=int, default=6)
    options = parser.parse_args()
    paths, rows, pictures = find_images(options.folder), [], []
    for size in options.sizes:
        path = (
            options.output / f"dictionary_{size}_{options.patches}_{options.iterations}.safetensors"
        )
        if not path.exists():
            train_dictionary(
                options.training,
                path,
                atoms=size,
                patches=options.patches,
                sparsity=2,
                iterations=options.iterations,
                seed=0,
                device=options.device,
                overwrite=False,
                quiet=False,
            )
        dictionary = read_tensors(path, "dictionary")[1]["dictionary"]
        restore = paper_variant(options.device, graph=False, dictionary=dictionary)
        (scores,) = means(evaluate(paths, [QUALITY], {"sparse alone": restore}, gray=True))
        rows.append({"atoms": size, "mean_frequency": mean_frequency(dictionary)} | scores)
        if size in (options.sizes[0], options.sizes[-1]):
            data = encode_jpeg(load_image(paths[0], gray=True), QUALITY)
            pictures.append((f"{size} atoms", restore(data).image[0]))
    report(options.output, "dictionary_size", rows)

    figure = Figure(figsize=(11, 7))
    halves = figure.add_gridspec(2, 1)
    top, bottom = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    for axes, measure in zip(top.subplots(1, 2), ("mean_frequency", "psnr"), strict=True):
        plot_lines(axes, rows, "atoms", measure)
    difference = (pictures[-1][1] - pictures[0][1]).abs()
    caption = f"difference; white is {255 * float(difference.max()):.0f} gray levels"
    panels = [pictures[0], pictures[-1], (caption, difference)]
    for axes, (title, image) in zip(bottom.subplots(1, 3), panels, strict=True):
        axes.imshow(image.numpy(), cmap="gray")
        axes.set(title=title, xticks=[], yticks=[])
    save_figure(figure, options.output, "dictionary_size")


if __name__ == "__main__":
    main()
