"""Training the network that knows what a decoder leaves out, by likelihood."""

import random
from collections.abc import Mapping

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
from .graphics import draw_sparse, draw_writing
from .lessons import SingleUseTask, Validation
from .pages import page_crop
from .teaching import one_view

# Far from a lone edge, a decoder leaves faint ripples that look like those of a photo's sky.
_DRAWN_SHARES = {page_crop: 0.12, draw_sparse: 0.12, draw_writing: 0.1, None: 0.66}
# One network serves them all. The dearest has errors much like those of the next.
PRESET_SHARES = {"fast": 0.45, "balanced": 0.4, "best": 0.15}
# Of Student's t. Heavy tails, so that a few large errors do not set the grain of a smooth place.
_FREEDOM = 4
# In gray levels: what rounding to 8 bits leaves.
_ROUNDING = 0.3
# A block counts as flat from this share of pixels that equal their eight neighbours.
_FLAT_SHARE = 0.1


class TextureTask(SingleUseTask):
    """The loss and the validation score, on the errors of frozen `decoders`, by preset."""

    validation = Validation(batches=8, crops=16, side=128, graphics_share=0.1)

    def __init__(self, model: Texture, decoders: Mapping[str, LERaG]) -> None:
        self.model, self.decoders = model, decoders

    def loss(self, crops: Crops, count: int, side: int, rng: random.Random) -> Tensor:
        """The errors' negative log-likelihood, and the cross-entropy of telling flat blocks."""
        side += -side % BLOCK
        images = crops.batch(count, side, side, rng)
        for image in images:
            if draw := rng.choices(list(_DRAWN_SHARES), list(_DRAWN_SHARES.values()))[0]:
                image.copy_(from_pillow(draw(side, rng).convert("L")) / 255)
        decoder = self.decoders[rng.choices(list(PRESET_SHARES), list(PRESET_SHARES.values()))[0]]
        images = images.to(decoder.device)
        jpeg, truth = random_compress(images, "4:4:4", rng), to_components(images).round()
        with one_view(decoder, rng):
            restored = decoder.components(jpeg)[0][:, None]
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
