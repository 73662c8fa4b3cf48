"""A batch of equally laid out images, as they were read."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from .jpeg.coefficients import (
    JpegCoefficients,
    concatenate,
    cositing_of,
    crop,
    kind_of,
    largest_factors,
    padded,
    ratio_of,
)
from .jpeg.dct import BLOCK
from .jpeg.hard_decoder import hard_decode
from .metadata.record import Metadata
from .support.windows import largest


@dataclass(frozen=True, eq=False)
class Picture:
    """It always has `pixels`, before orientation. A JPEG's are made from its coefficients.

    Attributes:
        samples: gray, RGB or CMYK (B, C, H, W) in the type that they came in; None for a JPEG.
        alpha: (B, 1, H, W), likewise.
        name: for messages.
        losses: if the samples were compressed with loss, the level of damage that each image's
            file states, or 0 where it states none.
    """

    samples: Tensor | None = None
    alpha: Tensor | None = None
    metadata: Metadata = field(default_factory=Metadata)
    name: str | None = None
    jpeg: JpegCoefficients | None = None
    losses: tuple[float, ...] = ()

    @classmethod
    def of_channels(cls, images: Tensor) -> "Picture":
        """From (B, C, H, W), where 2 or 4 channels end with alpha."""
        return cls(images) if images.shape[1] % 2 else cls(images[:, :-1], images[:, -1:])

    @classmethod
    def stacked(cls, pictures: Sequence["Picture"]) -> "Picture":
        """One batch of pictures of one `kind`, each padded to the largest."""
        if len(pictures) == 1:
            return pictures[0]
        samples, alphas, jpegs = (
            [value for each in pictures if (value := getattr(each, name)) is not None]
            for name in ("samples", "alpha", "jpeg")
        )
        sizes = [each.size for each in pictures]
        is_even, size = len(set(sizes)) == 1, largest(sizes)
        tensors = [_stacked(each, is_even, size) if each else None for each in (samples, alphas)]
        jpeg = (concatenate if is_even else padded)(jpegs) if jpegs else None
        losses = tuple(loss for each in pictures for loss in each.losses)
        return cls(tensors[0], tensors[1], jpeg=jpeg, losses=losses)

    def __len__(self) -> int:
        return len(self._stored)

    @property
    def _stored(self) -> Tensor:
        return self.jpeg.indices[0] if self.jpeg else self.samples  # type: ignore[return-value]

    @property
    def size(self) -> tuple[int, int]:
        """(height, width)."""
        return self.jpeg.size if self.jpeg else (self._stored.shape[2], self._stored.shape[3])

    @property
    def channels(self) -> int:
        """1, 3 or 4."""
        return len(self.jpeg.indices) if self.jpeg else self._stored.shape[1]

    @property
    def device(self) -> torch.device:
        """Where its tensors are."""
        return self._stored.device

    @property
    def bits(self) -> int:
        """The depth that keeps what the file held."""
        return 16 if self._stored.dtype == torch.uint16 else 8

    @property
    def unit(self) -> tuple[int, int]:
        """What the corner of a part must divide by."""
        rows, columns = largest_factors(self.jpeg) if self.jpeg else (1, 1)
        return BLOCK * rows, BLOCK * columns

    @property
    def can_be_padded(self) -> bool:
        """Whether its blocks are whole numbers of pixels, and so end where a padding begins."""
        if (jpeg := self.jpeg) is None:
            return True
        ratios = (side for n in range(len(jpeg.indices)) for side in ratio_of(jpeg, n))
        return all(float(side).is_integer() for side in ratios) and not any(cositing_of(jpeg))

    @property
    def kind(self) -> tuple[object, ...]:
        """What the pictures of one batch have in common, beside their size."""
        stored = kind_of(self.jpeg) if self.jpeg else self.channels
        alpha = None if self.alpha is None else self.alpha.dtype
        return stored, self._stored.dtype, self.device, alpha, bool(self.losses)

    def pixels(self) -> Tensor:
        """What an ordinary viewer starts from: (B, C, H, W) in [0, 1]."""
        return hard_decode(self.jpeg) if self.jpeg else to_unit_range(self._stored)

    def hidden(self) -> Tensor | None:
        """Where alpha is 0, if there is any alpha."""
        return None if self.alpha is None else self.alpha == 0

    def shown(self) -> Tensor:
        """`pixels`, with gray where they are hidden: what lies there is no evidence."""
        hidden = self.hidden()
        return self.pixels() if hidden is None else self.pixels().masked_fill(hidden, 128 / 255)

    def part(self, rows: slice, columns: slice) -> "Picture":
        """The part that covers some pixels."""
        samples, alpha = (
            None if each is None else each[..., rows, columns]
            for each in (self.samples, self.alpha)
        )
        jpeg = self.jpeg and crop(self.jpeg, rows, columns)
        return replace(self, samples=samples, alpha=alpha, jpeg=jpeg)

    def copy(self) -> "Picture":
        """One that shares no pixels with what it was read from."""
        samples, alpha = (None if t is None else t.clone() for t in (self.samples, self.alpha))
        return replace(self, samples=samples, alpha=alpha)

    def to(self, device: torch.device) -> "Picture":
        """The same on another device."""
        samples, alpha = (None if t is None else t.to(device) for t in (self.samples, self.alpha))
        return replace(self, samples=samples, alpha=alpha, jpeg=self.jpeg and self.jpeg.to(device))


def _stacked(images: Sequence[Tensor], is_even: bool, size: tuple[int, int]) -> Tensor:
    if is_even:
        return torch.cat(list(images))
    whole = images[0].new_zeros(len(images), images[0].shape[1], *size)
    for number, image in enumerate(images):
        whole[number : number + 1, :, : image.shape[2], : image.shape[3]] = image
    return whole


def to_unit_range(pixels: Tensor) -> Tensor:
    """Unsigned integers or floats, as floats of at least 32 bits in [0, 1]."""
    if pixels.is_floating_point():
        return pixels.to(torch.promote_types(pixels.dtype, torch.float32))
    return pixels.to(torch.float32) / torch.iinfo(pixels.dtype).max


def check_layout(images: Tensor) -> None:
    """Refuse anything but (..., C, H, W) of gray or RGB, with or without alpha."""
    if images.ndim < 3 or not 1 <= images.shape[-3] <= 4 or 0 in images.shape:
        raise ValueError(
            f"expected an image of shape (1 to 4, H, W), not {tuple(images.shape[-3:])}"
        )
    if not images.is_floating_point() and images.dtype not in (torch.uint8, torch.uint16):
        raise ValueError(f"expected uint8, uint16 or floating-point pixels, not {images.dtype}")


def check_range(images: Tensor) -> None:
    """Refuse floats that are not pixels in [0, 1]."""
    # Resizing overshoots a little; normalised images and 0 to 255 lie far outside.
    if images.is_floating_point() and not (images.detach() - 0.5).abs().max() <= 0.8:
        raise ValueError("expected pixels in [0, 1]; restore images before normalising them")
