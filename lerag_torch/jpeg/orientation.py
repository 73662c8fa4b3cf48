"""EXIF orientation."""

from torch import Tensor

# Whether to swap rows and columns, then which axes to reverse.
_ORIENTATIONS = {
    2: (False, (-1,)),
    3: (False, (-2, -1)),
    4: (False, (-2,)),
    5: (True, ()),
    6: (True, (-1,)),
    7: (True, (-2, -1)),
    8: (True, (-2,)),
}


def orient(images: Tensor, orientation: int) -> Tensor:
    """Turn (..., H, W) upright according to an EXIF orientation."""
    swap, reversed_axes = _ORIENTATIONS.get(orientation, (False, ()))
    images = images.transpose(-2, -1) if swap else images
    return images.flip(reversed_axes) if reversed_axes else images


def unorient(images: Tensor, orientation: int) -> Tensor:
    """The inverse of `orient`."""
    return orient(images, {6: 8, 8: 6}.get(orientation, orientation))
