"""LPIPS 0.1 on AlexNet (Zhang, Isola, Efros, Shechtman and Wang, 2018), for reporting alone."""

from collections.abc import Sequence
from pathlib import Path

import safetensors.torch
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchvision.models import alexnet

_MEAN, _SPREAD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)


class Lpips(nn.Module):
    """From files that together hold torchvision's `features.N` and the heads `lin0` to `lin4`."""

    def __init__(self, paths: Sequence[Path]) -> None:
        super().__init__()
        tensors: dict[str, Tensor] = {}
        for path in paths:
            is_safetensors = path.suffix == ".safetensors"
            tensors |= (
                safetensors.torch.load_file(path) if is_safetensors else torch.load(path, "cpu")
            )
        # The official heads are named like lin0.model.1.weight.
        self.heads = {
            name[:4]: t.view(-1, 1, 1) for name, t in tensors.items() if name[:3] == "lin"
        }
        with torch.device("meta"):
            self.features = alexnet().features[:-1]
        self.load_state_dict(
            {n: t for n, t in tensors.items() if n[:9] == "features."}, assign=True
        )

    @torch.no_grad()
    def forward(self, image: Tensor, truth: Tensor) -> float:
        """For two uint8 (C, H, W)."""
        pair = torch.stack([image, truth]).expand(-1, 3, -1, -1) / 255
        pair = (pair - pair.new_tensor(_MEAN)[:, None, None]) / pair.new_tensor(_SPREAD)[
            :, None, None
        ]
        distances: list[float] = []
        for layer in self.features:
            if isinstance(layer, nn.ReLU):
                one, other = F.normalize(pair := layer(pair), dim=1, eps=1e-10)
                head = self.heads[f"lin{len(distances)}"]
                distances.append(float(((one - other).square() * head).sum(0).mean()))
            else:
                pair = layer(pair)
        return sum(distances)
