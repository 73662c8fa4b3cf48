"""DnCNN-3 (Zhang et al.) from its published MatConvNet weights, as a yardstick."""

from pathlib import Path

import h5py
import torch
from torch import Tensor, nn


class DnCNN3(nn.Module):
    """Gray (B, 1, H, W) in [0, 1] to the same."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        with h5py.File(path) as file:
            for reference in file["net/layers"][()].flatten():
                if "weights" not in file[reference]:
                    continue
                kernel, bias = (
                    torch.from_numpy(file[each][()]) for each in file[reference]["weights"][()].flat
                )
                # MATLAB drops the last layer's trailing axis of length 1.
                kernel = kernel.reshape(bias.numel(), -1, 3, 3).transpose(2, 3)
                layer = nn.Conv2d(kernel.shape[1], len(kernel), 3, padding=1)
                layer.load_state_dict({"weight": kernel, "bias": bias.flatten()})
                layers += [layer, nn.ReLU(inplace=True)]
        self.residual = nn.Sequential(*layers[:-1])
        self.requires_grad_(False)

    def forward(self, images: Tensor) -> Tensor:
        return images - self.residual(images)
