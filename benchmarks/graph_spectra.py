"""A 1-D piecewise smooth signal from two graph eigenvectors and from two DCT vectors, and how
the normalised cut and the Fiedler number follow the height of its jump."""

import numpy as np
import scipy.fft
import torch
from matplotlib.figure import Figure
from study import parser_for, report, save_figure
from torch import Tensor

from lerag_torch.model.priors.graph import gaussian_weights, lerag, normalised

LENGTH, FIRST_PIECE = 16, 6
RIPPLE = 0.2  # The paper's delta.


def signal_with(jump: float) -> Tensor:
    position = torch.arange(LENGTH, dtype=torch.float64)
    return RIPPLE / 2 * position.sin() + jump * (position >= FIRST_PIECE)


def analyse(signal: Tensor) -> tuple[dict[str, Tensor], dict[str, float]]:
    """The two approximations, and the figures that describe them."""
    position = torch.arange(LENGTH, dtype=torch.float64)
    weights = gaussian_weights(signal, (position[:, None] - position).square(), 1.0, LENGTH)
    degrees = weights.sum(1)
    eigenvalues, vectors = torch.linalg.eigh(normalised(weights))
    # D^-1/2 V are the right eigenvectors of the random-walk Laplacian.
    low, root = vectors[:, :2], degrees.sqrt()
    spectrum = scipy.fft.dct(signal.numpy(), norm="ortho") * (np.arange(LENGTH) < 2)
    fits = {
        "graph": low @ (low.T @ (root * signal)) / root,
        "DCT": torch.from_numpy(scipy.fft.idct(spectrum, norm="ortho")),
    }
    left = position < FIRST_PIECE
    cut = weights[left][:, ~left].sum()
    side = vectors[:, 1] > 0
    figures = {
        f"{name}_rms_error": (fit - signal).square().mean().sqrt() for name, fit in fits.items()
    }
    figures["fiedler_number"] = eigenvalues[1]
    figures["normalised_cut"] = cut * (1 / degrees[left].sum() + 1 / degrees[~left].sum())
    figures["samples_split_wrongly"] = (side != left).sum().minimum((side == left).sum())
    figures["lerag"] = signal @ lerag(weights) @ signal
    return fits, {name: float(value) for name, value in figures.items()}


def main() -> None:
    options = parser_for(__doc__).parse_args()
    jumps = [0.25, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0]
    rows = [{"jump": jump} | analyse(signal_with(jump))[1] for jump in jumps]
    report(options.output, "graph_spectra", rows)

    figure = Figure(figsize=(10, 4))
    left, right = figure.subplots(1, 2)
    signal = signal_with(jumps[-1])
    left.plot(signal, "ko", label="signal")
    for name, fit in analyse(signal)[0].items():
        left.plot(fit, label=f"two {name} vectors")
    for name, style in (("normalised_cut", "o-"), ("fiedler_number", "kx")):
        right.semilogy(jumps, [row[name] for row in rows], style, label=name.replace("_", " "))
    right.set_xlabel("jump")
    for axes in (left, right):
        axes.legend()
    save_figure(figure, options.output, "graph_spectra")


if __name__ == "__main__":
    main()
