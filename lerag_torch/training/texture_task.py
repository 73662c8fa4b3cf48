"""Training the network that knows what a decoder leaves out, by likelihood."""

import random

import torch
import torch.nn.functional as F
from torch import Tensor

from ..jpeg.colour import to_components
from ..jpeg.dct import BLOCK, block_dct
from ..jpeg.sampling import repeat_edges
from ..model.decoder import LERaG
from ..model.texture import Texture
from ..support.images import from_pillow
from .crops import Crops
from .encoders import random_compress
from .graphics import draw_sparse
from .lessons import SingleUseTask, Validation
from .pages import page_crop

# Far from a lone edge, a decoder leaves faint ripples that look like those of a photo's sky.
_PAGE_SHARE, _SPARSE_SHARE = 0.12, 0.12
# Of Student's t. Heavy tails, so that a few large errors do not set the grain of a smooth place.
_FREEDOM = 4
# In gray levels: what rounding to 8 bits leaves.
_ROUNDING = 0.3
# A block counts as flat from this share of pixels that equal their eight neighbours.
_FLAT_SHARE = 0.1


class TextureTask(SingleUseTask):
    """The loss and the validation score, on the errors of a frozen `decoder`."""

    validation = Validation(batches=8, crops=16, side=128, graphics_share=0.1)

    def __init__(self, model: Texture, decoder: LERaG) -> None:
        self.model, self.decoder = model, decoder

    def loss(self, crops: Crops, count: int, side: int, rng: random.Random) -> Tensor:
        """The errors' negative log-likelihood, and the cross-entropy of telling flat blocks."""
        side += -side % BLOCK
        images = crops.batch(count, side, side, rng)
        for image in images:
            if (kind := rng.random()) < _PAGE_SHARE + _SPARSE_SHARE:
                draw = page_crop if kind < _PAGE_SHARE else draw_sparse
                image.copy_(from_pillow(draw(side, rng).convert("L")) / 255)
        images = images.to(self.decoder.device)
        jpeg, truth = random_compress(images, "4:4:4", rng), to_components(images).round()
        with torch.no_grad():
            restored = self.decoder.components(jpeg)[0][:, None]
        steps = jpeg.tables[0].flatten(1)
        in_steps = block_dct(restored[:, 0], steps[:, None, None])
        log_spread, grainy = self.model(restored, in_steps, steps)

        squares = block_dct(truth - restored)[:, 0].square() + _ROUNDING**2
        misses = (squares * (-2 * log_spread).exp() / _FREEDOM).log1p() * (_FREEDOM + 1) / 2
        framed = repeat_edges(truth, (1, 1, 1, 1))
        is_flat = F.max_pool2d(framed, 3, 1) == -F.max_pool2d(-framed, 3, 1)
        labels = (F.avg_pool2d(is_flat.float(), BLOCK) < _FLAT_SHARE).float().movedim(1, 3)
        likelihood = ((misses + log_spread) * labels).mean()
        return likelihood + 0.5 * F.binary_cross_entropy_with_logits(grainy, labels)
