"""Ways to lay the planes before a loop. Each acts exactly on the indices, and errs differently."""

from typing import NamedTuple

from torch import Tensor

from ..jpeg.bins import Bins
from ..jpeg.sampling import Ratio


class View(NamedTuple):
    """(B, P, H, W) flipped along `axes`, and then perhaps transposed."""

    axes: tuple[int, ...] = ()
    transposed: bool = False

    def bins(self, bins: Bins) -> Bins:
        """The bins of `planes(bins.pixels())`."""
        bins = bins.flipped(self.axes) if self.axes else bins
        return bins.transposed() if self.transposed else bins

    def planes(self, planes: Tensor) -> Tensor:
        """The planes in this view."""
        planes = planes.flip(self.axes) if self.axes else planes
        return planes.mT.contiguous() if self.transposed else planes

    def undone(self, planes: Tensor) -> Tensor:
        """The inverse of `planes`."""
        planes = planes.mT.contiguous() if self.transposed else planes
        return planes.flip(self.axes) if self.axes else planes

    def after_flip(self, axes: tuple[int, ...]) -> "View":
        """This view of planes that were first flipped along `axes`."""
        return self._replace(axes=tuple(sorted(set(axes) ^ set(self.axes))))

    def ratio(self, ratio: Ratio) -> Ratio:
        """A component's subsampling in this view."""
        return (ratio[1], ratio[0]) if self.transposed else ratio


FLIPS = View(), View((2, 3)), View((2,)), View((3,))
# Their errors agree less than those of flips, since each frequency meets other weights.
QUARTER_TURNS = View(), View((2,), True), View((2, 3)), View((3,), True)
