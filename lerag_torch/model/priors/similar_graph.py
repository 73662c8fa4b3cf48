"""A dense graph in each window of cells, whose edges join the cells that look alike."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...support.buffers import reuse

WINDOW = 8
_FAR = 1e4


def random_walk_laplacian(signal: Tensor, features: Tensor, nearness: Tensor, lead: int) -> Tensor:
    """`(I - D^-1 W) signal`, where `W_ij = exp(nearness_ij - |f_i - f_j|^2 / 2)`, for G graphs.

    The first window begins `lead` cells before the corner.

    Shape:
        - signal: (B, h, w, G, C); features: (B, h, w, G, F); nearness: (G, 64, 64)
        - Output: like `signal`
    """
    rows, columns = signal.shape[1:3]
    margins = (0, 0, 0, 0, lead, -(columns + lead) % WINDOW, lead, -(rows + lead) % WINDOW)
    # |f_i|^2 cancels in D^-1 W, and |f_j|^2 joins the product as one more feature.
    lengths = F.pad(features.square().sum(-1, keepdim=True) / -2, margins, value=-_FAR)
    values, features = (F.pad(each, margins) for each in (signal, features))
    grid = (values.shape[1] // WINDOW, values.shape[2] // WINDOW)
    values, features, lengths = map(_to_windows, (values, features, lengths))
    affinities = F.pad(features, (0, 1), value=1) @ torch.cat([features, lengths], -1).mT
    weights = torch.softmax(torch.add(affinities, nearness, out=reuse(affinities)), -1)
    means = weights.to(values.dtype) @ values
    means = means.unflatten(3, (WINDOW, WINDOW)).unflatten(1, grid).permute(0, 1, 4, 2, 5, 3, 6)
    return signal - means.flatten(3, 4).flatten(1, 2)[:, lead : lead + rows, lead : lead + columns]


def _to_windows(cells: Tensor) -> Tensor:
    """(B, h, w, G, C) to (B, windows, G, 64, C)."""
    grid = cells.unflatten(2, (-1, WINDOW)).unflatten(1, (-1, WINDOW))
    return grid.permute(0, 1, 3, 5, 2, 4, 6).flatten(4, 5).flatten(1, 2)
